"""The compiled twin of `_keccak.py`. It hashes only public bytes.

The libraries that have Keccak spend longer on a call than on the permutation.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

cdef enum:
    RATE = 136

cdef uint64_t ROUND_CONSTANTS[24]


cdef void derive_round_constants() noexcept:
    """From the shift register of FIPS 202, section 3.2.5."""
    cdef unsigned int register = 1
    cdef int number, bit
    for number in range(24):
        ROUND_CONSTANTS[number] = 0
        for bit in range(7):
            ROUND_CONSTANTS[number] |= <uint64_t>(register & 1) << ((1 << bit) - 1)
            register = (register << 1) ^ (0x171 if register & 0x80 else 0)


derive_round_constants()


cdef inline uint64_t left(uint64_t lane, int bits) noexcept:
    return (lane << bits) | (lane >> (64 - bits))


cdef inline void chi(
    uint64_t* row, uint64_t a, uint64_t b, uint64_t c, uint64_t d, uint64_t e
) noexcept:
    row[0] = a ^ (~b & c)
    row[1] = b ^ (~c & d)
    row[2] = c ^ (~d & e)
    row[3] = d ^ (~e & a)
    row[4] = e ^ (~a & b)


cdef void one_round(const uint64_t* s, uint64_t* out, uint64_t constant) noexcept:
    cdef uint64_t c0 = s[0] ^ s[5] ^ s[10] ^ s[15] ^ s[20]
    cdef uint64_t c1 = s[1] ^ s[6] ^ s[11] ^ s[16] ^ s[21]
    cdef uint64_t c2 = s[2] ^ s[7] ^ s[12] ^ s[17] ^ s[22]
    cdef uint64_t c3 = s[3] ^ s[8] ^ s[13] ^ s[18] ^ s[23]
    cdef uint64_t c4 = s[4] ^ s[9] ^ s[14] ^ s[19] ^ s[24]
    cdef uint64_t d0 = c4 ^ left(c1, 1), d1 = c0 ^ left(c2, 1), d2 = c1 ^ left(c3, 1)
    cdef uint64_t d3 = c2 ^ left(c4, 1), d4 = c3 ^ left(c0, 1)
    # Theta ends, and rho and pi happen, as each row's lanes are gathered.
    chi(out, s[0] ^ d0, left(s[6] ^ d1, 44),
        left(s[12] ^ d2, 43), left(s[18] ^ d3, 21), left(s[24] ^ d4, 14))
    chi(out + 5, left(s[3] ^ d3, 28), left(s[9] ^ d4, 20),
        left(s[10] ^ d0, 3), left(s[16] ^ d1, 45), left(s[22] ^ d2, 61))
    chi(out + 10, left(s[1] ^ d1, 1), left(s[7] ^ d2, 6),
        left(s[13] ^ d3, 25), left(s[19] ^ d4, 8), left(s[20] ^ d0, 18))
    chi(out + 15, left(s[4] ^ d4, 27), left(s[5] ^ d0, 36),
        left(s[11] ^ d1, 10), left(s[17] ^ d2, 15), left(s[23] ^ d3, 56))
    chi(out + 20, left(s[2] ^ d2, 62), left(s[8] ^ d3, 55),
        left(s[14] ^ d4, 39), left(s[15] ^ d0, 41), left(s[21] ^ d1, 2))
    out[0] ^= constant


cdef void permute(uint64_t* state) noexcept:
    cdef uint64_t other[25]
    cdef int number
    for number in range(0, 24, 2):
        one_round(state, other, ROUND_CONSTANTS[number])
        one_round(other, state, ROUND_CONSTANTS[number + 1])


cpdef bytes keccak256(bytes data):
    cdef uint64_t state[25]
    cdef uint64_t block[17]
    cdef Py_ssize_t at = 0, size = len(data), taken = RATE, lane
    memset(state, 0, sizeof(state))
    while taken == RATE:
        taken = min(size - at, <Py_ssize_t>RATE)
        memset(block, 0, RATE)
        memcpy(block, PyBytes_AS_STRING(data) + at, taken)
        if taken < RATE:
            (<unsigned char*>block)[taken] ^= 0x01
            (<unsigned char*>block)[RATE - 1] ^= 0x80
        for lane in range(17):
            state[lane] ^= block[lane]
        permute(state)
        at += taken
    return PyBytes_FromStringAndSize(<char*>state, 32)


@cython.final
cdef class PrefixedKeccak:
    def __init__(self, bytes prefix, Py_ssize_t size):
        if not 0 <= size < RATE - len(prefix):
            raise ValueError("the prefix and the message must fit one block")
        self._start, self._size = len(prefix), size
        cdef unsigned char* block = <unsigned char*>self._block
        memset(block, 0, RATE)
        memcpy(block, PyBytes_AS_STRING(prefix), self._start)
        block[self._start + size] ^= 0x01
        block[RATE - 1] ^= 0x80

    cpdef bytes digest(self, bytes message):
        if len(message) != self._size:
            raise ValueError("the message is not of the size that was laid out")
        cdef uint64_t state[25]
        memcpy(state, self._block, RATE)
        memset(<char*>state + RATE, 0, sizeof(state) - RATE)
        memcpy(<char*>state + self._start, PyBytes_AS_STRING(message), self._size)
        permute(state)
        return PyBytes_FromStringAndSize(<char*>state, 32)
