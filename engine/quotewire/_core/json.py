"""Reading a peer's JSON without trusting it."""

from decimal import Decimal
from itertools import accumulate
from typing import Any, TypeVar

import msgspec

from quotewire._core.errors import DecodeError
from quotewire._core.money import is_sane

T = TypeVar("T")

# ValueError covers bad UTF-8 and overlong integers, ArithmeticError absurd exponents.
UNREADABLE = (msgspec.DecodeError, ValueError, RecursionError, ArithmeticError)

MAX_DEPTH = 200
SURELY_SHALLOW = 2 * MAX_DEPTH  # characters

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_decoder = msgspec.json.Decoder(float_hook=Decimal)
_encoder = msgspec.json.Encoder()


def refuse_deep(data: str | bytes) -> None:
    """Call before parsing anything longer than `SURELY_SHALLOW`.

    Parsers count on the recursion limit to stop them. Some libraries (eth-account, through py_ecc)
    raise it so far that a deep frame overflows the C stack and kills the process.
    """
    raw = data.encode(errors="replace") if isinstance(data, str) else data
    if raw.count(b"[") + raw.count(b"{") <= MAX_DEPTH:
        return
    # Every step runs in C, as a list of positions can be megabytes long.
    marks = raw.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_STEPS, _NOT_STRUCTURE)
    outside_strings = b"".join(marks.replace(b'""', b"").split(b'"')[::2])
    if max(accumulate(memoryview(outside_strings).cast("b")), default=0) > MAX_DEPTH:
        raise DecodeError(f"nested more than {MAX_DEPTH} deep")


def load(data: str | bytes) -> Any:
    """Parse JSON, keeping every number exact."""
    try:
        refuse_deep(data)
        return _decoder.decode(data)
    except UNREADABLE as error:
        raise DecodeError(f"not readable JSON: {error}") from None


def convert(value: object, kind: type[T]) -> T:
    """Check parsed JSON against a type. A number may come as text."""
    try:
        return msgspec.convert(value, kind, strict=False)
    except UNREADABLE as error:
        raise DecodeError(str(error)) from None


def read(data: str | bytes, kind: type[T]) -> T:
    return convert(load(data), kind)


def number_in(value: object) -> Decimal | None:
    """A field of parsed JSON that may be a number or text, if it is a usable number."""
    if type(value) is int or (type(value) is str and len(value) < 100):
        try:
            value = Decimal(value)
        except ArithmeticError:
            return None
    if not isinstance(value, Decimal):
        return None
    return Decimal(0) if value.is_zero() else value if is_sane(value) else None


def dump(value: object) -> str:
    return _encoder.encode(value).decode()


class Checked(msgspec.Struct, frozen=True):
    """A record from a venue. It refuses NaN, infinities and absurd exponents in any field."""

    def __post_init__(self) -> None:
        for name in self.__struct_fields__:
            value = getattr(self, name)
            if isinstance(value, Decimal) and not is_sane(value):
                raise ValueError(f"{name} is not a usable number")
