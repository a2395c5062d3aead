"""Keccak-256 and the Ethereum conventions built on it."""

from collections.abc import Callable
from typing import Protocol

from Crypto.Hash import keccak as _pycryptodome


class _Hash(Protocol):
    def digest(self) -> bytes: ...


def portable_keccak(data: bytes) -> _Hash:
    return _pycryptodome.new(digest_bits=256, data=data)


new_keccak: Callable[[bytes], _Hash]
try:
    from sha3 import keccak_256

    new_keccak = keccak_256
except ImportError:  # it is several times faster, but has wheels for few platforms
    new_keccak = portable_keccak


def keccak(data: bytes) -> bytes:
    return new_keccak(data).digest()


def personal_prefix(length: int) -> bytes:
    return b"\x19Ethereum Signed Message:\n%d" % length


def personal_digest(message: bytes) -> bytes:
    """The EIP-191 digest that `personal_sign` signs."""
    return keccak(personal_prefix(len(message)) + message)


def checksum_address(address: bytes) -> str:
    """The EIP-55 spelling of a 20-byte address."""
    digits = address.hex()
    mask = keccak(digits.encode()).hex()
    return "0x" + "".join(d.upper() if m >= "8" else d for d, m in zip(digits, mask, strict=False))
