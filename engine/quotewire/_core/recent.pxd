cimport cython

@cython.final
cdef class RecentIds:
    cdef readonly Py_ssize_t _capacity
    cdef readonly set _members
    cdef readonly object _order

    cpdef bint add(self, member) except -1
