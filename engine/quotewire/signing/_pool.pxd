cimport cython

from quotewire.signing._scalars cimport Scalars

cdef Py_ssize_t _R, _A, _C, _ENTRY_SIZE, _MARK, _KEY, _RUNNING, _INVERSE

@cython.final
cdef class Pool:
    cdef object _key, _draw
    cdef readonly object _memory
    cdef Scalars _scalars
    cdef list _free, _drawn, _half_made, _ready, _turn
    cdef long _pid

    cpdef bint is_inherited(self) except -1
    cpdef bytes sign(self, digest)
    @cython.locals(at=Py_ssize_t, number=Py_ssize_t)
    cdef _draw_batch(self)
    cdef _finish_batch(self)
    @cython.locals(scalars=Scalars, in_range=bint, at=Py_ssize_t)
    cdef bint _invert(self, list batch) except -1
    @cython.locals(scalars=Scalars, in_range=bint, at=Py_ssize_t)
    cdef bint _bind_to_key(self, list batch) except -1
    cdef _blank(self, Py_ssize_t at, Py_ssize_t size)

cdef _take_one(list entries)
cdef list _take(list entries, Py_ssize_t count)
