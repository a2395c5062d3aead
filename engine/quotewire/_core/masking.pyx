"""The compiled twin of `masking.py`."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.stdint cimport uint32_t
from libc.string cimport memcpy


cpdef bytes text_frame(text, bytes mask):
    cdef Py_ssize_t size, at
    cdef const char* payload = PyUnicode_AsUTF8AndSize(text, &size)
    if size >= 65_536:
        return None
    if len(mask) != 4:
        raise ValueError("a mask has 4 bytes")

    cdef Py_ssize_t head_size = 2 if size < 126 else 4
    cdef bytes frame = PyBytes_FromStringAndSize(NULL, head_size + 4 + size)
    cdef unsigned char* out = <unsigned char*>PyBytes_AS_STRING(frame)
    out[0] = 0x81
    if size < 126:
        out[1] = 128 + size
    else:
        out[1], out[2], out[3] = 254, size >> 8, size & 255

    cdef const char* key = PyBytes_AS_STRING(mask)
    cdef uint32_t word, key_word
    memcpy(&key_word, key, 4)
    memcpy(out + head_size, key, 4)
    out += head_size + 4
    for at in range(0, size - 3, 4):
        memcpy(&word, payload + at, 4)
        word ^= key_word
        memcpy(out + at, &word, 4)
    for at in range(size & ~3, size):
        out[at] = payload[at] ^ key[at & 3]
    return frame
