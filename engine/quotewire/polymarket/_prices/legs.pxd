cdef class Legs:
    cdef public dict entries, books, asked

    cpdef get(self, position_id, monotonic)
    cpdef tuple describe(self, ids)
    cpdef tuple asked_about(self, ids, monotonic)
