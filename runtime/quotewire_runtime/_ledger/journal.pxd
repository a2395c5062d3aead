cimport cython

@cython.final
cdef class Journal:
    cdef readonly object _map
    cdef readonly dict _slots
    cdef object _path, _format, _file, _size
    cdef list _free
