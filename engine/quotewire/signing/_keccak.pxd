cimport cython
from libc.stdint cimport uint64_t

@cython.final
cdef class PrefixedKeccak:
    cdef uint64_t _block[17]
    cdef Py_ssize_t _start, _size

    cpdef bytes digest(self, bytes message)

cpdef bytes keccak256(bytes data)
