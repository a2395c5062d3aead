"""The compiled twin of `_scalars.py`. It calls coincurve's copy of libsecp256k1 by pointer."""

cimport cython
from cpython.bytes cimport PyBytes_AsString, PyBytes_FromStringAndSize, PyBytes_Size
from libc.stdint cimport uintptr_t
from libc.string cimport memcmp, memmove, memset

from quotewire.signing._deterministic import CURVE_ORDER

cdef unsigned int COMPRESSED = 258
cdef bytes HALF_ORDER = (CURVE_ORDER // 2).to_bytes(32, "big")


cdef void* address_of(ffi, pointer) except NULL:
    if not (address := int(ffi.cast("uintptr_t", pointer))):
        raise ValueError("a null pointer")
    return <void*><uintptr_t>address


@cython.final
cdef class Scalars:
    def __init__(self, memory, ffi, lib, context, operations):
        multiply, add, negate, make_point, serialize = [
            ffi.addressof(lib, name) for name in operations
        ]
        view = ffi.from_buffer("unsigned char[]", memory, require_writable=True)
        self._kept_alive = (view, lib, context)  # the view also keeps `memory` from closing
        self._context = address_of(ffi, context)
        self._multiply = <Binary>address_of(ffi, multiply)
        self._add = <Binary>address_of(ffi, add)
        self._negate = <Unary>address_of(ffi, negate)
        self._make_point = <Binary>address_of(ffi, make_point)
        self._serialize = <Serialize>address_of(ffi, serialize)
        self._base, self._size = <unsigned char*>address_of(ffi, view), len(view)

    cdef unsigned char* _place(self, Py_ssize_t at, Py_ssize_t size) except NULL:
        if not 0 <= at <= self._size - size:
            raise ValueError("out of range")
        return self._base + at

    cpdef bint add_point(self, Py_ssize_t at) except -1:
        cdef unsigned char* entry = self._place(at, 128)
        cdef unsigned char point[64]
        cdef size_t size = 33
        if not self._make_point(self._context, point, entry + 32):
            return False
        self._serialize(self._context, entry + 95, &size, point, COMPRESSED)
        memmove(entry, entry + 96, 32)
        entry[64] = 27 + (entry[95] & 1)
        return True

    cpdef copy(self, Py_ssize_t into, Py_ssize_t source):
        memmove(self._place(into, 32), self._place(source, 32), 32)

    cpdef bint multiply(self, Py_ssize_t into, Py_ssize_t first, Py_ssize_t second) except -1:
        cdef unsigned char* product = self._place(into, 32)
        memmove(product, self._place(first, 32), 32)
        return self._multiply(self._context, product, self._place(second, 32))

    cpdef bytes spend(self, Py_ssize_t at, digest):
        cdef unsigned char* entry = self._place(at, 128)
        cdef unsigned char* s = entry + 32
        try:
            if PyBytes_Size(digest) != 32 or not (
                self._multiply(self._context, s, <unsigned char*>PyBytes_AsString(digest))
                and self._add(self._context, s, s + 64)
            ):
                return None
            if memcmp(s, <const char*>HALF_ORDER, 32) > 0:  # s is public by now
                self._negate(self._context, s)
                entry[64] ^= 7
            return PyBytes_FromStringAndSize(<char*>entry, 65)
        finally:
            memset(entry, 0, 128)
