"""Exact conversions between decimal text and integer units."""

import re
from decimal import Context, Decimal

from quotewire._core.errors import UsageError

# Wide enough that sums and products of sane amounts never round, whatever the caller's context.
EXACT = Context(prec=120)
_PLAIN_DECIMAL = re.compile(r"[0-9]{1,24}(\.[0-9]{0,24})?|\.[0-9]{1,24}")


def parse_decimal(text: str) -> Decimal:
    if not _PLAIN_DECIMAL.fullmatch(text.strip()):
        raise UsageError(
            f"{text!r} is not a plain amount; use digits and at most one point, like 1000 or 16.90"
        )
    return Decimal(text.strip())


def parse_scaled(text: str, places: int) -> int:
    """`"16.90"` at 6 places is 16,900,000. Never rounds."""
    scaled = parse_decimal(text).scaleb(places, EXACT)
    if scaled != int(scaled):
        raise UsageError(f"{text!r} has more than {places} decimal places")
    return int(scaled)


def from_micros(micros: int) -> Decimal:
    return Decimal(micros).scaleb(-6, EXACT)


def to_micros(amount: Decimal) -> int:
    """Rounds up, which is the safe way for a liability."""
    return int(amount.scaleb(6, EXACT).to_integral_value("ROUND_CEILING"))


def plain(amount: Decimal) -> str:
    """No exponent and no trailing zeros."""
    return format(amount.normalize(EXACT), "f")


def is_sane(amount: object) -> bool:
    """Whether `amount` is a finite Decimal of a size that is safe to compute with."""
    return isinstance(amount, Decimal) and amount.is_finite() and -30 <= amount.adjusted() < 18
