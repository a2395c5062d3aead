cdef class Legs:
    cdef public dict entries, books, asked
    cdef readonly object ended

    cpdef get(self, position_id, monotonic)
    cpdef tuple describe(self, ids)
    cpdef tuple asked_about(self, ids, monotonic)
