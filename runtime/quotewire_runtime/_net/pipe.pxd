cimport cython

from quotewire_runtime._net.trio_wait cimport TrioWait

cdef double TIME_SLICE, LONGEST_SLEEP, IDLE_EVERY, GATHER_FOR, GATHER_SHARE, HELD_UP, NO_GATHERING_FOR

@cython.final
cdef class Pipe:
    cdef readonly object ended, backlog
    cdef readonly bint has_idle_work
    cdef object _socket, _framing, _listener, _on_backlog, _on_end, _poller, _descriptor
    cdef object _tls, _tls_owner, _tls_in, _tls_out
    cdef bytes _gathered
    cdef double _gather_until, _gathers_from, _read_at, _idle_at

    cpdef write(self, bytes data)
    @cython.locals(free=double, now=double, is_due=bint, ready=list)
    cpdef serve_alone(self, TrioWait loop, bint spin)
    cdef _do_idle_work(self)
    cdef bytes _take_gathered(self)
    cdef _read(self)
    cdef _take(self, bytes data)
    @cython.locals(now=double)
    cdef _write_now(self, bytes data)
