cimport cython
from libc cimport math

cdef double _REACH, _CELLS_PER_ROOT
cdef list _RATIOS

@cython.locals(place=double, ratio=double, cell=Py_ssize_t)
cpdef double as_normal(double deviations) except? -1
