cimport cython

@cython.final
cdef class QuoteTracker:
    cdef readonly list _fresh
    cdef readonly dict _unfiled, _awaited, _trails, _by_name
    cdef public object _signed_micros
    cdef object _book, _exposure, _scheduler, _clock, _clean, _largest_liability
    cdef Py_ssize_t _to_file_ahead

    cpdef add(self, quoted, liability)
    cpdef bint on_ack(self, ack) except -1
    cpdef bint on_result(self, result) except -1
    cpdef _forget(self, ours)
    cdef _named(self, name)
    cdef _track(self)
    cdef _file(self, ours)
    cdef _close(self, ours, reason)
    cdef _name(self, ours, str quote_id)

cdef str _text(value)
