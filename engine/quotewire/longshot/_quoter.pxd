cimport cython

from quotewire._core.bucket cimport TokenBucket
from quotewire.longshot cimport _kernels
from quotewire.longshot._quotes cimport QuoteTracker
from quotewire.signing._keccak cimport PrefixedKeccak

# Money has no C type, so it cannot overflow and both builds compute the same.
@cython.final
cdef class Quoter:
    cdef public object blocked
    cdef readonly double horizon
    cdef readonly long long expired_on_arrival
    cdef readonly dict seen
    cdef _kernels.RfqReader _reader
    cdef readonly object _caps
    cdef object _scheduler, _clock, _signer, _strategy, _min_odds, _max_odds, _exposure
    cdef object _clean, _ignore, _layout, _client_ids
    cdef QuoteTracker _tracker
    cdef TokenBucket _bucket
    cdef bint _live
    cdef bint _is_member
    cdef object _check_lease, _lease_ends, _lease_ends_ms, _latest_expiry_ms
    cdef long _part, _parts
    cdef dict _deferred
    cdef PrefixedKeccak _keccak

    cpdef bint on_frame(self, text) except -1
    cdef _on_rfq(self, rfq, bytes raw)
    cdef _quote(self, rfq, bytes raw, quote)
    cdef bint _suits_the_fleet(self, rfq, now) except -1
    cdef _vet(self, rfq, quote)
    cdef tuple _largest_fill(self, rfq, quote)
    cdef _on_other_answer(self, rfq, raw, answer)
    cdef _skip(self, request_id, reason, detail=*)
