"""ECDSA with the expensive half done before the message is known.

**A presignature used twice reveals the key.** The guards here and in `_pool` prevent that.
"""

import hashlib
import itertools
import os
import time
import weakref
from functools import partial

from quotewire.signing._deterministic import Signer, recover
from quotewire.signing._hashing import keccak
from quotewire.signing._pool import Pool

DEFAULT_POOL_SIZE = 2048  # more than the largest burst that any Longshot tier allows
MAX_POOL_SIZE = 1 << 20
TRIAL_SIZE = 2  # the smallest batch that shares an inversion

_draws = itertools.count()  # shared, as two signers may hold one key


class PresignedSigner(Signer):
    """Signs from a pool that `refill` tops up, and with RFC 6979 when the pool is empty."""

    def __init__(self, key: str | bytes, pool_size: int = DEFAULT_POOL_SIZE) -> None:
        super().__init__(key)
        self._pool: Pool | None = None  # made by the first `refill`
        self.self_check_passed = self._trial_recovers()
        self._pool_size = int(min(pool_size, MAX_POOL_SIZE)) if self.self_check_passed else 0
        _signers.add(self)

    def sign(self, digest: bytes) -> bytes:
        pool = self._pool
        try:
            signature = None if pool is None else pool.sign(digest)
        except BaseException:  # an interruption loses entries, and the pool would dwindle
            self.discard()
            raise
        return signature or super().sign(digest)

    @property
    def pool_depth(self) -> int:
        pool = self._pool
        return 0 if pool is None or pool.is_inherited() else pool.depth

    def refill(self) -> bool:
        pool = self._pool
        if pool is None or pool.is_inherited():
            if self._pool_size <= 0:
                return False
            self.discard()
            pool = self._pool = self._new_pool(self._pool_size)
        try:
            return pool.add_one()
        except BaseException:
            self.discard()
            raise

    def discard(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.wipe()

    def _new_pool(self, size: int) -> Pool:
        return Pool(size, self._key.secret, partial(_draw, self._key.secret))

    def _trial_recovers(self) -> bool:
        digest = keccak(b"quotewire presigning self-check")
        try:
            pool = self._new_pool(TRIAL_SIZE)
            for _ in range(TRIAL_SIZE):
                pool.add_one()
            signatures = [pool.sign(digest) for _ in range(TRIAL_SIZE)]
            return all(each and recover(digest, each) == self.address for each in signatures)
        except Exception:  # the bindings are private; whatever broke, RFC 6979 still works
            return False


def _draw(key: bytes, size: int) -> bytes:
    """Bytes that stay secret and fresh even if the system's random source repeats itself."""
    hedge = b"quotewire presign %d %d %d " % (next(_draws), os.getpid(), time.time_ns())
    return hashlib.shake_256(key + hedge + os.urandom(32)).digest(size)


def _discard_all() -> None:
    for signer in _signers:
        signer.discard()


_signers: weakref.WeakSet[PresignedSigner] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_discard_all)
