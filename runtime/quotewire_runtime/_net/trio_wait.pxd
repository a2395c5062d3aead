cimport cython

@cython.final
cdef class TrioWait:
    cdef readonly object descriptor, until_all_are_blocked
    cdef object _runner, _deadlines, _runnable
    cdef double _clock_offset

    cpdef double next_deadline(self) except? -1
