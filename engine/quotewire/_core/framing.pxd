cimport cython

from quotewire._core cimport masking

@cython.locals(size=Py_ssize_t, length=Py_ssize_t, end=Py_ssize_t)
cdef Py_ssize_t _end_of_plain_text(bytes data, Py_ssize_t at) except -1

cdef object _as_text(bytes data, Py_ssize_t start, Py_ssize_t end)
