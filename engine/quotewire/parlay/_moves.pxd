cimport cython
from libc cimport math

from quotewire.parlay cimport _tails

# Times come from the venue and may be any size, so they have no C type.
@cython.final
cdef class Moves:
    cdef list _series, _variances
    cdef double _least_variance, _warm_up_ms, _min_left_ms, _delay_ms
    cdef object _max_age_ms

    @cython.locals(
        span=double, variance=double, present_variance=double, way=int, lead=double, slack=double,
        unseen_ms=double, deviation=double, high=double,
    )
    cpdef of(self, leg, now, bint cautious)

    @cython.locals(slack=double, lead=double, this_gap=double)
    cdef tuple _lead(self, series, leg, int way)
