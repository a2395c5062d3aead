"""Keccak-256 and the Ethereum conventions built on it."""

from Crypto.Hash import keccak as _pycryptodome


def portable_keccak(data: bytes) -> bytes:
    return _pycryptodome.new(digest_bits=256, data=data).digest()


try:
    from sha3 import keccak_256 as _keccak_256
except ImportError:  # several times faster, but it has wheels for few platforms
    keccak = portable_keccak
else:

    def keccak(data: bytes) -> bytes:
        digest: bytes = _keccak_256(data).digest()
        return digest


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
