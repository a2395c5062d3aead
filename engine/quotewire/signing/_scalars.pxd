cimport cython

ctypedef int (*Binary)(const void*, unsigned char*, const unsigned char*) noexcept nogil
ctypedef int (*Unary)(const void*, unsigned char*) noexcept nogil
ctypedef int (*Serialize)(
    const void*, unsigned char*, size_t*, const unsigned char*, unsigned int
) noexcept nogil

@cython.final
cdef class Scalars:
    cdef object _kept_alive
    cdef unsigned char* _base
    cdef Py_ssize_t _size
    cdef const void* _context
    cdef Binary _multiply, _add, _make_point
    cdef Serialize _serialize
    cdef Unary _negate

    cdef unsigned char* _place(self, Py_ssize_t at, Py_ssize_t size) except NULL
    cpdef bint add_point(self, Py_ssize_t at) except -1
    cpdef copy(self, Py_ssize_t into, Py_ssize_t source)
    cpdef bint multiply(self, Py_ssize_t into, Py_ssize_t first, Py_ssize_t second) except -1
    cpdef bytes spend(self, Py_ssize_t at, digest)
