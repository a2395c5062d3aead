"""The compiled twin of `record.py`."""

from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

cdef enum:
    RFQ_AT = 22
    RFQ_ROOM = 280
    RECORD_SIZE = RFQ_AT + RFQ_ROOM + 1


cpdef write_record(
    slots, Py_ssize_t at, uint32_t odds, uint64_t fill_micros, uint64_t at_ms, bytes rfq
):
    cdef Py_buffer view
    cdef char* record
    cdef uint16_t size = min(len(rfq), RFQ_ROOM + 1)
    PyObject_GetBuffer(slots, &view, PyBUF_WRITABLE)
    try:
        if size > RFQ_ROOM or not 0 <= at <= view.len - RECORD_SIZE:
            raise ValueError("the record does not fit")
        record = <char*>view.buf + at
        memcpy(record, &odds, 4)
        memcpy(record + 4, &fill_micros, 8)
        memcpy(record + 12, &at_ms, 8)
        memcpy(record + 20, &size, 2)
        memcpy(record + RFQ_AT, PyBytes_AS_STRING(rfq), size)
        memset(record + RFQ_AT + size, 0, RECORD_SIZE - RFQ_AT - size)
    finally:
        PyBuffer_Release(&view)
