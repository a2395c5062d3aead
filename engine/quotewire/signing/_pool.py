"""Presignatures, side by side in one block of memory.

For a nonce `k`, an entry holds `r` and the parity of `R = kG`, `a = 1/k` and `c = a*r*d`. Signing a
hash `z` is then `s = a*z + c`. Inverting is slow, so entries wait half made until a batch of them
can share one inversion (Montgomery's trick).

**An entry used twice reveals the key.** So its offset is on one list at a time, and whoever works
on it pops it first, which is atomic. An interruption can lose an entry, and never repeat one.
"""

import mmap
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from coincurve.context import GLOBAL_CONTEXT

from quotewire._core.errors import UsageError
from quotewire.signing._deterministic import CURVE_ORDER
from quotewire.signing._scalars import Scalars

BATCH = 16
OPERATIONS = (
    "secp256k1_ec_seckey_tweak_mul",
    "secp256k1_ec_seckey_tweak_add",
    "secp256k1_ec_seckey_negate",
    "secp256k1_ec_pubkey_create",
    "secp256k1_ec_pubkey_serialize",
)
_MADV_WIPEONFORK, _MADV_DONTDUMP = 18, 16

# An entry. Until it is ready, k stands in a's place.
_R, _A, _C, _ENTRY_SIZE = 0, 32, 96, 128
# Before the first entry: a byte that a fork clears, and a batch's working numbers.
_MARK, _KEY, _RUNNING, _INVERSE = 0, 32, 64, 96


class Pool:
    """`draw` returns so many fresh, secret bytes. This raises if coincurve's bindings moved."""

    def __init__(self, size: int, key: bytes, draw: Callable[[int], bytes]) -> None:
        from coincurve._libsecp256k1 import ffi, lib

        self._key, self._draw = key, draw
        self._memory = mmap.mmap(-1, _ENTRY_SIZE * (1 + size), access=mmap.ACCESS_COPY)
        self._scalars = Scalars(self._memory, ffi, lib, GLOBAL_CONTEXT.ctx, OPERATIONS)
        self._free = list(range(_ENTRY_SIZE * size, 0, -_ENTRY_SIZE))
        self._drawn: list[int] = []  # these have k
        self._half_made: list[int] = []  # and these r too
        self._ready: list[int] = []
        self._turn = [1]  # whoever pops it may use the working numbers
        self._pid = 0 if _hide_from_copies(self._memory) else os.getpid()
        self._memory[_MARK] = 1

    @property
    def depth(self) -> int:
        return len(self._ready) + len(self._half_made)

    def is_inherited(self) -> bool:
        """Whether this process is a fork of the pool's. One made from C runs no Python hook."""
        return self._pid != os.getpid() if self._pid else not self._memory[_MARK]

    def sign(self, digest: bytes) -> bytes | None:
        """None if there is no entry to sign with, or the digest is out of range."""
        if self.is_inherited():
            return None
        if not self._ready and self._half_made:
            self._finish_batch()
        if not (at := _take_one(self._ready)):
            return None
        signature = self._scalars.spend(at, digest)
        self._free.append(at)
        return signature

    def add_one(self) -> bool:
        """True if there is room for another."""
        if self._free and not self._drawn:
            self._draw_batch()
        if at := _take_one(self._drawn):
            # A nonce is out of range about once in 2**128 draws.
            (self._half_made if self._scalars.add_point(at) else self._free).append(at)
        if len(self._half_made) >= BATCH:
            self._finish_batch()
        return bool(self._free or self._drawn)

    def wipe(self) -> None:
        """After this it is of no use."""
        self._free.clear()
        for entries in (self._ready, self._half_made, self._drawn):
            for at in _take(entries, len(entries)):
                self._blank(at, _ENTRY_SIZE)

    def _draw_batch(self) -> None:
        batch = _take(self._free, BATCH)
        nonces = memoryview(self._draw(32 * len(batch)))
        for number, at in enumerate(batch):
            self._memory[at + _A : at + _A + 32] = nonces[32 * number : 32 * number + 32]
        self._drawn += batch

    def _finish_batch(self) -> None:
        if not _take_one(self._turn):
            return
        try:
            batch = _take(self._half_made, BATCH)
            if self._invert(batch) and self._bind_to_key(batch):
                self._ready += batch
            else:
                for at in batch:
                    self._blank(at, _ENTRY_SIZE)
                self._free += batch
        finally:
            self._blank(_KEY, _ENTRY_SIZE - _KEY)
            self._turn.append(1)

    def _invert(self, batch: list[int]) -> bool:
        """Replace each k with 1/k."""
        memory, scalars, in_range = self._memory, self._scalars, True
        # Python's inversion is not constant-time, so the product starts from a random number.
        memory[_RUNNING : _RUNNING + 32] = self._draw(32)
        for at in batch:
            scalars.copy(at + _C, _RUNNING)  # the product of all before this one
            in_range &= scalars.multiply(_RUNNING, _RUNNING, at + _A)
        if not (batch and in_range):
            return False
        blinded = int.from_bytes(memory[_RUNNING : _RUNNING + 32], "big")
        memory[_RUNNING : _RUNNING + 32] = pow(blinded, -1, CURVE_ORDER).to_bytes(32, "big")
        for at in reversed(batch):
            in_range &= scalars.multiply(_INVERSE, _RUNNING, at + _C)
            in_range &= scalars.multiply(_RUNNING, _RUNNING, at + _A)
            scalars.copy(at + _A, _INVERSE)
        return in_range

    def _bind_to_key(self, batch: list[int]) -> bool:
        scalars, in_range = self._scalars, True
        self._memory[_KEY : _KEY + 32] = self._key
        for at in batch:
            in_range &= scalars.multiply(at + _C, at + _A, at + _R)
            in_range &= scalars.multiply(at + _C, at + _C, _KEY)
        return in_range

    def _blank(self, at: int, size: int) -> None:
        self._memory[at : at + size] = bytes(size)

    def __repr__(self) -> str:
        return f"<{self.depth} presignatures>"

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise UsageError("presignatures cannot be pickled or copied")


def _take_one(entries: list[int]) -> int:
    """0 if there is none."""
    try:
        return entries.pop() if entries else 0
    except IndexError:  # another thread took the last
        return 0


def _take(entries: list[int], count: int) -> list[int]:
    taken: list[int] = []
    while len(taken) < count and (at := _take_one(entries)):
        taken.append(at)
    return taken


def _hide_from_copies(memory: mmap.mmap) -> bool:
    """Ask Linux to leave it out of core dumps and forks. True if a fork will see only zeros."""
    if sys.platform == "linux":
        with suppress(OSError):
            memory.madvise(_MADV_DONTDUMP)
            memory.madvise(_MADV_WIPEONFORK)
            return True
    return False
