from libc.stdint cimport uint32_t, uint64_t

cpdef write_record(
    slots, Py_ssize_t at, uint32_t odds, uint64_t fill_micros, uint64_t at_ms, bytes rfq
)
