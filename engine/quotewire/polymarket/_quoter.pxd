cimport cython

from quotewire._core.recent cimport RecentIds
from quotewire.polymarket cimport _checks, _ids
from quotewire.polymarket._clock cimport Certainty
from quotewire.polymarket._orders cimport OrderSigner
from quotewire.polymarket._prices.legs cimport Legs

cdef object _BUY, _is_plain_id

# Money has no C type, so it cannot overflow and both builds compute the same.
@cython.final
cdef class Quoter:
    cdef public object blocked, share, cash
    cdef readonly RecentIds seen
    cdef public bint needs_events
    cdef readonly long long mistimed
    cdef object _scheduler, _strategy, _exposure, _tracker, _salt, _check_lease, _clean
    cdef Certainty _certainty
    cdef OrderSigner _orders
    cdef Legs _legs
    cdef bint _live
    cdef dict _deferred

    @cython.locals(yes=str, no=str, condition=bytes, is_buy=bint)
    cdef tuple _read(self, request, monotonic)
    cdef _on_answer(self, tuple asked, answer)
    cdef _quote(self, tuple asked, quote)

cpdef ask(strategy, rfq)
