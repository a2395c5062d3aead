cimport cython

from quotewire.signing cimport _keccak

cdef dict _words
cdef list _HEADS
cdef bytes _PADDING

cpdef bytes leg_word(text)
@cython.locals(words=list, at=Py_ssize_t)
cpdef bytes condition_of(legs)
