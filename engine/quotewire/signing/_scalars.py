"""A byte kernel. Its twin is `_scalars.pyx`, and `fuzz/twins.py` holds the two together.

It only points libsecp256k1 at the right bytes. All the arithmetic is that library's.
"""

import mmap
from typing import Any

from quotewire.signing._deterministic import CURVE_ORDER

_HALF_ORDER = (CURVE_ORDER // 2).to_bytes(32)
_COMPRESSED = 258
_BLANK = bytes(128)


class Scalars:
    """Numbers modulo the curve's order, 32 bytes each, named by their offsets in `memory`.

    `operations` names libsecp256k1's functions that multiply, add and negate, and that make and
    serialize a point.
    """

    def __init__(
        self, memory: mmap.mmap, ffi: Any, lib: Any, context: Any, operations: tuple[str, ...]
    ) -> None:
        self._memory, self._context, self._new = memory, context, ffi.new
        self._base = ffi.from_buffer("unsigned char[]", memory)
        functions = (getattr(lib, name) for name in operations)
        self._multiply, self._add, self._negate, self._make_point, self._serialize = functions

    def add_point(self, at: int) -> bool:
        """Give the entry with k at 32 its r at 0 and its v at 64. False if k is out of range."""
        point, compressed = self._new("secp256k1_pubkey *"), self._base + (at + 95)
        if not self._make_point(self._context, point, self._base + (at + 32)):
            return False
        self._serialize(self._context, compressed, self._new("size_t *", 33), point, _COMPRESSED)
        self._memory.move(at, at + 96, 32)
        self._memory[at + 64] = 27 + (self._memory[at + 95] & 1)
        return True

    def copy(self, into: int, source: int) -> None:
        self._memory.move(into, source, 32)

    def multiply(self, into: int, first: int, second: int) -> bool:
        """`into` may be `first`, but not `second`. False if a factor is out of range."""
        self._memory.move(into, first, 32)
        return bool(self._multiply(self._context, self._base + into, self._base + second))

    def spend(self, at: int, digest: bytes) -> bytes | None:
        """Sign with the entry that has r at 0, a at 32, v at 64 and c at 96, and wipe all 128.

        None if the digest is not one that it can sign.
        """
        memory, context, s = self._memory, self._context, self._base + (at + 32)
        try:
            if len(digest) != 32 or not (
                self._multiply(context, s, digest) and self._add(context, s, s + 64)
            ):
                return None
            if memory[at + 32 : at + 64] > _HALF_ORDER:
                self._negate(context, s)
                memory[at + 64] ^= 7  # 27 and 28 swap
            return memory[at : at + 65]
        finally:
            memory[at : at + 128] = _BLANK
