cimport cython

from quotewire.signing cimport _keccak

@cython.final
cdef class OrderSigner:
    cdef object _signer, _seconds
    cdef bytes _parties, _kinds, _wallets_domain, _tail
    cdef str _fixed_fields, _fixed_text

    cpdef str sign(self, salt, bytes token, str token_id, give, get, at)
