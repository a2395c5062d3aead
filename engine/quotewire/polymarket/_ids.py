"""Position ids. An order names only a token, so ours is always worked out from the legs."""

from collections.abc import Sequence

from quotewire._core.errors import DecodeError
from quotewire.polymarket._terms import NO
from quotewire.signing import _keccak

MAX_LEGS = 50
REMEMBERED_LEGS = 65_536
_MODULES = (1, 2)  # binary, and negative-risk
_PADDING = bytes(14)


def word(number: int) -> bytes:
    return number.to_bytes(32)


_HEADS = [
    b"".join(map(word, (3, 0x40, 64 + 32 * count, 0x20, count))) for count in range(MAX_LEGS + 1)
]


_words: dict[str, bytes] = {}  # of legs seen lately


def leg_word(text: str) -> bytes:
    if (data := _words.get(text)) is not None:
        return data
    is_number = text.isascii() and text.isdigit() and len(text) < 78 and text[0] != "0"
    data = word(int(text)) if is_number else bytes(32)
    if data[0] not in _MODULES or data[31] > 1:
        raise DecodeError("a leg is not the id of a market's outcome")
    if len(_words) >= REMEMBERED_LEGS:
        _words.clear()
    _words[text] = data
    return data


def condition_of(legs: Sequence[str]) -> bytes:
    """The combo's 31 bytes. With one more, 0 or 1, they are its YES or its NO token."""
    if not 0 < len(legs) <= MAX_LEGS:
        raise DecodeError(f"a combo has 1 to {MAX_LEGS} legs")
    words = [leg_word(leg) for leg in legs]
    words.sort()
    for at in range(1, len(words)):
        if words[at].startswith(words[at - 1][:31]):
            raise DecodeError("a market appears twice")
    return b"\x03" + _keccak.keccak256(_HEADS[len(words)] + b"".join(words))[16:] + _PADDING


def token_of(legs: Sequence[str], side: str) -> bytes:
    return condition_of(legs) + (b"\x01" if side == NO else b"\x00")


def token_named(text: object) -> bytes | None:
    """A combo's token, from its decimal id."""
    if not (type(text) is str and text.isascii() and text.isdigit() and len(text) < 78):
        return None
    data = word(int(text))
    return data if data[0] == 3 and data[17:31] == _PADDING and data[31] < 2 else None


def key_of(token: bytes) -> str:
    """A token without its constant bytes. Every fill's id has it, after the first colon."""
    return (token[1:17] + token[31:]).hex()


def fill_id(source: str, key: str, wallet: str) -> str:
    """The same in every process. Two of a fleet's wallets may fill in one transaction."""
    return f"{source}:{key}:{wallet[-8:].lower()}"


def key_in(any_id: str) -> str:
    return any_id.partition(":")[2].partition(":")[0]


def condition_id_of(key: str) -> str:
    return f"0x03{key[:32]}{_PADDING.hex()}"
