"""A byte kernel. Its twin is `_keccak.pyx`, and `fuzz/twins.py` holds the two together."""

from quotewire.signing._hashing import new_keccak


class PrefixedKeccak:
    """Keccak-256 of one prefix and then `size` bytes, which together are under 136."""

    def __init__(self, prefix: bytes, size: int) -> None:
        self._prefix = prefix

    def digest(self, message: bytes) -> bytes:
        return new_keccak(self._prefix + message).digest()


def keccak256(data: bytes) -> bytes:
    return new_keccak(data).digest()
