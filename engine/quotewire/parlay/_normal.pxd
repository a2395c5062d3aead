cimport cython
from libc cimport math

cdef double _TWO_PI, _ROOT_HALF, _DENSITY_AT_ZERO, _NEAR_MEDIAN

cpdef double below(double h) except? -1

@cython.locals(
    angle=double, half_squares=double, product=double, total=double, t=double, weight=double,
    s=double, span=double, gap=double, rest=double,
)
cpdef double both_below(double h, double k, double rho) except? -1

@cython.locals(
    spare=double, shrink=double, determinant=double, least=double, squares12=double,
    squares13=double, h12=double, h13=double, total=double, t=double, weight=double, a=double,
    b=double, spare_a=double, spare_b=double, scale=double, root_a=double, root_b=double,
    cross=double, third=double, second=double,
)
cpdef tuple all_three_below(double h1, double h2, double h3, double r12, double r13, double r23)

@cython.locals(total=double, h=double, a=double, b=double, c=double, partial=double)
cdef tuple _near_the_medians(double h1, double h2, double h3, double r12, double r13, double r23)
