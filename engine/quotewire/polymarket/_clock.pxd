cimport cython

@cython.final
cdef class Certainty:
    cdef readonly object heard_ms
    cdef object _passed_ms, _lead_ms, _lead_before_ms
    cdef double _offset_ms
    cdef bint _has_heard

    cpdef note_deadline(self, deadline_ms, now)
