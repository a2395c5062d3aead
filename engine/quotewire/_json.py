"""Reading a peer's JSON without trusting it."""

from decimal import Decimal
from typing import Any, TypeVar

import msgspec

from quotewire._errors import DecodeError
from quotewire._money import is_sane

T = TypeVar("T")

# ValueError covers bad UTF-8 and overlong integers, ArithmeticError absurd exponents.
UNREADABLE = (msgspec.DecodeError, ValueError, RecursionError, ArithmeticError)

_decoder = msgspec.json.Decoder(float_hook=Decimal)
_encoder = msgspec.json.Encoder()


def load(data: str | bytes) -> Any:
    """Parse JSON, keeping every number exact."""
    try:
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


def dump(value: object) -> str:
    return _encoder.encode(value).decode()


class Checked(msgspec.Struct, frozen=True):
    """A record from a venue. It refuses NaN, infinities and absurd exponents in any field."""

    def __post_init__(self) -> None:
        for name in self.__struct_fields__:
            value = getattr(self, name)
            if isinstance(value, Decimal) and not is_sane(value):
                raise ValueError(f"{name} is not a usable number")
