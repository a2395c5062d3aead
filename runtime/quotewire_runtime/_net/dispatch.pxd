cdef dict _ROLES

cdef class Dispatcher:
    cdef public object engine, check_in, on_latency, error, _send, _session, _switch
    cdef public list observers, inputs
    cdef public double input_at, _alarm_at
    cdef object _write_ahead, _send_quote, _mark, _waiting
    cdef readonly bint needs_pings
    cdef list _events, _latencies, _follow_ups, _routed
    cdef dict _routes
    cdef set _failed_observers
    cdef double _check_in_at
    cdef bint _quote_is_next, _unstored

    cpdef serve_waiting(self)
    cdef _deliver(self, message)
    cdef _tell_observers(self)
    cdef _begin_input(self)
    cdef _perform(self, list actions)
    cdef _catch_up(self)
