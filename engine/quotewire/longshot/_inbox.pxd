cimport cython

from quotewire.longshot._quoter cimport Quoter
from quotewire.longshot._quotes cimport QuoteTracker

@cython.final
cdef class Inbox:
    cdef object _maker, _ignore
    cdef Quoter _quoter
    cdef QuoteTracker _tracker
    cdef dict _handlers
