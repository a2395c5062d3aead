from typing import NoReturn

from coincurve import PrivateKey, PublicKey

from quotewire._core.errors import UsageError
from quotewire.signing._hashing import checksum_address, keccak, personal_digest

CURVE_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141
_RECOVERY_BYTES = (b"\x1b", b"\x1c")


class Signer:
    """Signs with RFC 6979 nonces: byte for byte what eth-account produces."""

    def __init__(self, key: str | bytes) -> None:
        """`key` is 32 bytes, or 64 hex digits with or without `0x`."""
        self._key = PrivateKey(_key_bytes(key))
        self.address = _address_of(self._key.public_key)

    def sign(self, digest: bytes) -> bytes:
        """65 bytes, `r || s || v`, with a low `s` and `v` 27 or 28."""
        if len(digest) != 32:
            raise UsageError(f"a digest has 32 bytes, not {len(digest)}")
        signature = self._key.sign_recoverable(digest, hasher=None)
        return signature[:64] + _RECOVERY_BYTES[signature[64]]

    def sign_message(self, message: bytes) -> bytes:
        """EIP-191 `personal_sign`."""
        return self.sign(personal_digest(message))

    @property
    def pool_depth(self) -> int:
        return 0

    def refill(self) -> bool:
        """Prepare one signature ahead of time. True if there is room for another."""
        return False

    def discard(self) -> None:
        """Forget everything prepared ahead of time."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.address})"

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise UsageError("a signer cannot be pickled or copied")


def recover(digest: bytes, signature: bytes) -> str | None:
    """The address that made a signature, or None if it is not a valid one."""
    try:
        recoverable = signature[:64] + bytes([signature[64] % 27])
        return _address_of(PublicKey.from_signature_and_message(recoverable, digest, hasher=None))
    except ValueError:
        return None


def _address_of(key: PublicKey) -> str:
    return checksum_address(keccak(key.format(compressed=False)[1:])[12:])


def _key_bytes(key: str | bytes) -> bytes:
    # No message here may repeat any part of the key.
    if isinstance(key, str):
        digits = key.strip().removeprefix("0x").removeprefix("0X")
        if len(digits) != 64:
            raise UsageError(
                f"a private key is 64 hex digits, with or without 0x; this has {len(digits)}"
            )
        if digits.strip("0123456789abcdefABCDEF"):
            raise UsageError("a private key is 64 hex digits; this has other characters")
        key = bytes.fromhex(digits)
    if len(key) != 32 or not 0 < int.from_bytes(key) < CURVE_ORDER:
        raise UsageError("a private key is 32 bytes, above zero and below the secp256k1 order")
    return key
