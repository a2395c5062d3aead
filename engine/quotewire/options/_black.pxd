cimport cython
from libc cimport math

cdef double _ROOT_HALF, _DENSITY_AT_ZERO

@cython.locals(
    way=double, gain=double, root=double, deviation=double, d1=double, delta=double,
    exercise=double, vega=double,
)
cpdef tuple black(bint is_call, double forward, double strike, double years, double volatility)
