cdef bytes _write(slots, at, tuple record)
