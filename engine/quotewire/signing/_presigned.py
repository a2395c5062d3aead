"""ECDSA with the expensive half done before the message is known.

While idle, draw a nonce `k` and keep `r`, the parity of `R = kG`, `a = 1/k` and `c = a*r*d`.
Signing a hash `z` is then `s = a*z + c`. All arithmetic on secrets is libsecp256k1's, which runs
in constant time.

**An entry used twice reveals the key.** Every guard in this file exists to prevent that.
"""

import hmac
import itertools
import mmap
import os
import sys
import time
import weakref
from contextlib import suppress
from typing import Any, NoReturn

from coincurve import PublicKey

from quotewire._core.errors import UsageError
from quotewire.signing._deterministic import CURVE_ORDER, Signer, recover
from quotewire.signing._hashing import keccak

DEFAULT_POOL_SIZE = 2048  # more than the largest burst that any Longshot tier allows

try:
    from coincurve._libsecp256k1 import ffi, lib
    from coincurve.context import GLOBAL_CONTEXT

    _CONTEXT = GLOBAL_CONTEXT.ctx
    _multiply = lib.secp256k1_ec_seckey_tweak_mul
    _add = lib.secp256k1_ec_seckey_tweak_add
    _negate = lib.secp256k1_ec_seckey_negate
    _HAS_BINDINGS = True
except (ImportError, AttributeError):  # they are private, so a release of coincurve may move them
    _HAS_BINDINGS = False

_draws = itertools.count()  # shared, as two signers may hold one key
_MADV_WIPEONFORK = 18
_HALF_ORDER = (CURVE_ORDER // 2).to_bytes(32)

# The signature in the making (r, a, v), a C pointer to its middle, and c. Each entry is its own
# scratch space, so threads share nothing.
_Entry = tuple[bytearray, Any, bytes]


class _Pool(list[_Entry]):
    def __repr__(self) -> str:
        return f"<{len(self)} presignatures>"

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise UsageError("presignatures cannot be pickled or copied")


class _PidMark:
    def __init__(self) -> None:
        self._pid = os.getpid()

    def __getitem__(self, _: int) -> bool:
        return self._pid == os.getpid()


def _new_fork_mark() -> mmap.mmap | _PidMark:
    """Its item 0 is true only in this process. Linux can do that without a system call."""
    if sys.platform == "linux":
        with suppress(OSError):
            page = mmap.mmap(-1, 1, mmap.MAP_PRIVATE)
            page.madvise(_MADV_WIPEONFORK)
            page[0] = 1
            return page
    return _PidMark()


class PresignedSigner(Signer):
    """Signs from a pool that `refill` tops up, and with RFC 6979 when the pool is empty."""

    def __init__(self, key: str | bytes, pool_size: int = DEFAULT_POOL_SIZE) -> None:
        super().__init__(key)
        self._pool = _Pool()
        self._same_process = _new_fork_mark()
        self._pool_size = pool_size
        _signers.add(self)
        self.self_check_passed = _HAS_BINDINGS and self._trial_recovers()
        if not self.self_check_passed:
            self._pool_size = 0

    def sign(self, digest: bytes) -> bytes:
        if not self._same_process[0]:  # a fork made from C runs no Python hook
            self.discard()
        try:
            signature, s, c = self._pool.pop()  # atomic, and gone before it is used
        except IndexError:
            return super().sign(digest)
        if len(digest) != 32 or not (_multiply(_CONTEXT, s, digest) and _add(_CONTEXT, s, c)):
            return super().sign(digest)
        if signature[32] > 0x7F or (signature[32] == 0x7F and signature[32:64] > _HALF_ORDER):
            _negate(_CONTEXT, s)
            signature[64] = 55 - signature[64]  # 27 and 28 swap
        return b"" + signature  # takes half the time of bytes()

    @property
    def pool_depth(self) -> int:
        return len(self._pool)

    def refill(self) -> bool:
        if len(self._pool) < self._pool_size and (entry := self._prepare()):
            self._pool.append(entry)
        return len(self._pool) < self._pool_size

    def discard(self) -> None:
        self._pool.clear()
        self._same_process = _new_fork_mark()

    def _prepare(self) -> _Entry | None:
        """None if a value falls out of range, which happens about once in 2**128 draws."""
        entropy = self._draw()
        k, blind = entropy[:32], entropy[32:]
        # Python's inversion is not constant-time, so it sees only k times a random number.
        blinded = _product(k, blind)
        if blinded is None:
            return None
        a = _product(blind, pow(int.from_bytes(blinded), -1, CURVE_ORDER).to_bytes(32))
        point = PublicKey.from_valid_secret(k).format()
        r = point[1:]
        c = a and _product(a, r, self._key.secret)
        if a is None or c is None:
            return None
        return pool_entry(r, a, point[0] & 1, c)

    def _draw(self) -> bytes:
        """64 bytes that stay secret and fresh even if the system's random source repeats itself."""
        hedge = f"quotewire presign {next(_draws)} {os.getpid()} {time.time_ns()} ".encode()
        return hmac.digest(self._key.secret, hedge + os.urandom(32), "sha512")

    def _trial_recovers(self) -> bool:
        digest = keccak(b"quotewire presigning self-check")
        try:
            entry = self._prepare()
            if entry is None:
                return False
            self._pool.append(entry)
            signature = self.sign(digest)
        except Exception:  # the bindings are private; whatever broke, RFC 6979 still works
            return False
        return signature == entry[0] and recover(digest, signature) == self.address


def pool_entry(r: bytes, a: bytes, parity: int, c: bytes) -> _Entry:
    signature = bytearray(r + a + bytes([27 + parity]))
    return signature, ffi.from_buffer("unsigned char[]", signature) + 32, c


def _product(first: bytes, *factors: bytes) -> bytes | None:
    result = ffi.new("unsigned char[32]", first)
    for factor in factors:
        if not _multiply(_CONTEXT, result, factor):
            return None
    return bytes(ffi.buffer(result))


def _discard_all() -> None:
    for signer in _signers:
        signer.discard()


_signers: weakref.WeakSet[PresignedSigner] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_discard_all)
