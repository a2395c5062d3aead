cimport cython
from libc cimport math

@cython.locals(
    count=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t, matrix=list, group_of=list, share=double,
    probability=double, upper=double, chance=double, error=double,
)
cpdef tuple joint_probability(list moves, list by_asset)

cdef tuple _group_probability(list members, list lows, list highs, list matrix)
