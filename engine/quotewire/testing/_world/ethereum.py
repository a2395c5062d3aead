"""Signature recovery, written apart from `quotewire.signing`."""

from coincurve import PublicKey
from Crypto.Hash import keccak as _keccak


def keccak(data: bytes) -> bytes:
    return _keccak.new(data=data, digest_bits=256).digest()


def recover(digest: bytes, signature: bytes) -> str | None:
    """The signer's address in lower case, or None."""
    if len(signature) != 65 or signature[64] not in (0, 1, 27, 28):
        return None
    try:
        recoverable = signature[:64] + bytes([signature[64] % 27])
        key = PublicKey.from_signature_and_message(recoverable, digest, hasher=None)
    except ValueError:
        return None
    return "0x" + keccak(key.format(compressed=False)[1:])[-20:].hex()


def recover_personal(message: bytes, signature: bytes) -> str | None:
    prefix = f"\x19Ethereum Signed Message:\n{len(message)}".encode()
    return recover(keccak(prefix + message), signature)


def checksummed(address: str) -> str:
    digits = address.lower().removeprefix("0x")
    hashed = keccak(digits.encode()).hex()
    return "0x" + "".join(c.upper() if int(hashed[i], 16) > 7 else c for i, c in enumerate(digits))
