# cython: boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True
"""The compiled twins of `_kernels.py`. Each checks its sizes once, before it reads or writes."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from cpython.object cimport PyObject_GenericSetAttr
from cpython.ref cimport Py_INCREF, Py_XDECREF, PyObject
from cpython.tuple cimport PyTuple_New, PyTuple_SET_ITEM
from cpython.type cimport PyType_GenericAlloc
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

import uuid

from quotewire.longshot import _model

cdef extern from "Python.h":
    bint PyUnicode_Check(object)
    bint PyUnicode_IS_COMPACT_ASCII(object)
    Py_ssize_t PyUnicode_GET_LENGTH(object)
    unsigned char* PyUnicode_1BYTE_DATA(object)
    str PyUnicode_New(Py_ssize_t, Py_UCS4)
    object _PyLong_FromByteArray(const unsigned char*, size_t, int little_endian, int is_signed)

cdef enum:
    HEADER_SIZE = 64
    LEG_SIZE = 24
    RFQ_OPENING_SIZE = 22
    QUOTE_OPENING_SIZE = 24
    NOT_BASE64 = 64
    TABLE_BITS = 12
    TABLE_SIZE = 1 << TABLE_BITS
    MAX_REMEMBERED = 3072

cdef const char* RFQ_OPENING = b'{"type":"rfq","data":"'
cdef const char* QUOTE_OPENING = b'{"type":"quote","data":"'
cdef const char* CLOSING = b'"}'
cdef const char* DIGITS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
cdef unsigned char VALUES[256]
memset(VALUES, NOT_BASE64, 256)
for value in range(64):
    VALUES[<unsigned char>DIGITS[value]] = value

cdef object Rfq = _model.Rfq
cdef type UUID = uuid.UUID
cdef object UNKNOWN_SAFETY = uuid.SafeUUID.unknown


@cython.final
cdef class Memo:
    """Keyed by up to 24 bytes where they lie, so that a look-up makes no object."""

    def __cinit__(self, read):
        self._read = read
        self._table = <Remembered*>PyMem_Calloc(TABLE_SIZE, sizeof(Remembered))
        if self._table == NULL:
            raise MemoryError

    def __dealloc__(self):
        self._clear()
        PyMem_Free(self._table)

    cdef object recall(self, const unsigned char* start, size_t size):
        cdef uint64_t key[3]
        key[0] = key[1] = key[2] = 0
        memcpy(key, start, size)
        cdef Remembered* place = self._place_of(key)
        if place.value != NULL:
            return <object>place.value
        value = self._read(bytes_at(<unsigned char*>key, size))
        if self._count >= MAX_REMEMBERED:
            self._clear()
        place = self._place_of(key)  # another thread may have run meanwhile
        if place.value == NULL:
            memcpy(place.key, key, sizeof(key))
            Py_INCREF(value)
            place.value = <PyObject*>value
            self._count += 1
        return value

    cdef Remembered* _place_of(self, const uint64_t* key) noexcept:
        """Its own, or a free one. The table is never full."""
        cdef uint64_t mixed = 0
        cdef int word
        for word in range(3):
            mixed = (mixed ^ mixed >> 32 ^ key[word]) * 0x9E3779B97F4A7C15ULL
        cdef size_t at = mixed >> (64 - TABLE_BITS)
        while self._table[at].value != NULL and memcmp(self._table[at].key, key, 24):
            at = (at + 1) % TABLE_SIZE
        return &self._table[at]

    cdef void _clear(self) noexcept:
        cdef size_t at
        cdef PyObject* value
        for at in range(TABLE_SIZE if self._count else 0):
            value, self._table[at].value = self._table[at].value, NULL
            Py_XDECREF(value)
        self._count = 0


@cython.final
cdef class RfqReader:
    def __cinit__(self, unsigned char slots, read_shape, read_taker, read_leg):
        self.raw = b""
        self._decoded = bytearray(HEADER_SIZE + LEG_SIZE * slots)
        self._shapes, self._takers, self._legs = Memo(read_shape), Memo(read_taker), Memo(read_leg)

    cpdef read_frame(self, text):
        cdef Py_ssize_t size = self._decoded.shape[0]
        cdef Py_ssize_t closing_at = RFQ_OPENING_SIZE + (4 * size + 2) // 3
        cdef const unsigned char* letters
        if not PyUnicode_Check(text) or PyUnicode_GET_LENGTH(text) != closing_at + 2:
            return None
        if not PyUnicode_IS_COMPACT_ASCII(text):
            return None
        letters = PyUnicode_1BYTE_DATA(text)
        if (
            memcmp(letters, RFQ_OPENING, RFQ_OPENING_SIZE)
            or memcmp(letters + closing_at, CLOSING, 2)
            or not from_base64(letters + RFQ_OPENING_SIZE, &self._decoded[0], size)
        ):
            return None
        self.raw = bytes_at(&self._decoded[0], size)
        return self._rfq_in(self._decoded)

    cpdef read(self, raw):
        cdef const unsigned char[::1] view = raw
        if view.shape[0] != self._decoded.shape[0]:
            raise ValueError("the RFQ is not of this size")
        return self._rfq_in(view)

    cdef _rfq_in(self, const unsigned char[::1] rfq):
        cdef Py_ssize_t count = min(rfq[57], (rfq.shape[0] - HEADER_SIZE) // LEG_SIZE), index
        cdef uint64_t wager, expires
        order_type = self._shapes.recall(&rfq[56], 3)
        cdef tuple legs = PyTuple_New(count)
        for index in range(count):
            leg = self._legs.recall(&rfq[HEADER_SIZE + LEG_SIZE * index], LEG_SIZE)
            Py_INCREF(leg)
            PyTuple_SET_ITEM(legs, index, leg)
        memcpy(&wager, &rfq[16], 8)
        memcpy(&expires, &rfq[24], 8)
        taker = self._takers.recall(&rfq[32], 24)
        return Rfq(uuid_at(&rfq[0]), wager, expires, taker, order_type, legs)


cdef inline bytes bytes_at(const unsigned char* start, Py_ssize_t size):
    return PyBytes_FromStringAndSize(<const char*>start, size)


cdef inline object uuid_at(const unsigned char* start):
    """As unpickling does, since `UUID.__init__` takes as long as the rest of a quote."""
    made = PyType_GenericAlloc(UUID, 0)
    PyObject_GenericSetAttr(made, "int", _PyLong_FromByteArray(start, 16, False, False))
    PyObject_GenericSetAttr(made, "is_safe", UNKNOWN_SAFETY)
    return made


cdef inline bint from_base64(
    const unsigned char* digits, unsigned char* out, Py_ssize_t size
) noexcept:
    """`size` is one more than a multiple of three."""
    cdef uint32_t a, b, c, d, bits, seen = 0
    cdef unsigned char* last = out + size - 1
    while out < last:
        a, b, c, d = VALUES[digits[0]], VALUES[digits[1]], VALUES[digits[2]], VALUES[digits[3]]
        seen |= a | b | c | d
        bits = a << 18 | b << 12 | c << 6 | d
        out[0], out[1], out[2] = bits >> 16, bits >> 8, bits
        digits += 4
        out += 3
    a, b = VALUES[digits[0]], VALUES[digits[1]]
    out[0] = a << 2 | b >> 4
    return not (seen | a | b) & NOT_BASE64


cpdef bytes pack_terms(bytes rfq, uint32_t odds, uint64_t fill_micros, bytes client_id):
    if len(rfq) < 16:
        raise ValueError("a request id has 16 bytes")
    cdef Py_ssize_t id_size = len(client_id)
    cdef bytes terms = PyBytes_FromStringAndSize(NULL, 32 + id_size)
    cdef char* out = PyBytes_AS_STRING(terms)
    memcpy(out, PyBytes_AS_STRING(rfq), 16)
    memcpy(out + 16, &odds, 4)
    memcpy(out + 20, &fill_micros, 8)
    memcpy(out + 28, PyBytes_AS_STRING(client_id), id_size)
    memset(out + 28 + id_size, 0, 4)
    return terms


cpdef str quote_frame(bytes quote):
    cdef Py_ssize_t left = len(quote)
    cdef const unsigned char* data = <const unsigned char*>PyBytes_AS_STRING(quote)
    cdef str frame = PyUnicode_New(QUOTE_OPENING_SIZE + (4 * left + 2) // 3 + 2, 127)
    cdef unsigned char* out = PyUnicode_1BYTE_DATA(frame)
    cdef uint32_t bits
    memcpy(out, QUOTE_OPENING, QUOTE_OPENING_SIZE)
    out += QUOTE_OPENING_SIZE
    while left >= 3:
        bits = data[0] << 16 | data[1] << 8 | data[2]
        out[0], out[1] = DIGITS[bits >> 18], DIGITS[bits >> 12 & 63]
        out[2], out[3] = DIGITS[bits >> 6 & 63], DIGITS[bits & 63]
        data, out, left = data + 3, out + 4, left - 3
    if left:
        bits = data[0] << 16 | (data[1] << 8 if left == 2 else 0)
        out[0], out[1] = DIGITS[bits >> 18], DIGITS[bits >> 12 & 63]
        if left == 2:
            out[2] = DIGITS[bits >> 6 & 63]
        out += left + 1
    memcpy(out, CLOSING, 2)
    return frame
