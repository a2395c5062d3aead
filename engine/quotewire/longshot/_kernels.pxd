cimport cython
from cpython.ref cimport PyObject
from libc.stdint cimport uint32_t, uint64_t

cdef struct Remembered:
    uint64_t key[3]
    PyObject* value

@cython.final
cdef class Memo:
    cdef object _read
    cdef Remembered* _table
    cdef Py_ssize_t _count

    cdef object recall(self, const unsigned char* start, size_t size)
    cdef Remembered* _place_of(self, const uint64_t* key) noexcept
    cdef void _clear(self) noexcept

@cython.final
cdef class RfqReader:
    cdef readonly bytes raw
    cdef unsigned char[::1] _decoded
    cdef Memo _shapes, _takers, _legs

    cpdef read_frame(self, text)
    cpdef read(self, raw)
    cdef _rfq_in(self, const unsigned char[::1] rfq)

cpdef bytes pack_terms(bytes rfq, uint32_t odds, uint64_t fill_micros, bytes client_id)
cpdef str quote_frame(bytes quote)
