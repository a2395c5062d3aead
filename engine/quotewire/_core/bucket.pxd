cimport cython

@cython.final
cdef class TokenBucket:
    cdef double _burst, _counted_at, _paused_until, _rate, _tokens

    @cython.locals(tokens=double)
    cpdef bint take(self, double now) except -1
