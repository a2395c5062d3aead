"""Money, times and counts, as people read them."""

from datetime import UTC, datetime
from decimal import ROUND_HALF_UP, Decimal

from quotewire._host import EXACT, from_micros

LAST_PRINTABLE_MS = 253_402_300_799_000
_CENT = Decimal("0.01")


def cents(amount: int | Decimal, *, signed: bool = False) -> str:
    """An `int` is micros, and a `Decimal` is dollars."""
    exact = from_micros(amount) if isinstance(amount, int) else amount
    rounded = exact.quantize(_CENT, ROUND_HALF_UP, EXACT)
    sign = "-" if rounded < 0 else "+" if signed and rounded else ""
    return f"{sign}{rounded.copy_abs():,f}"


def dollars(amount: int | Decimal, *, signed: bool = False) -> str:
    text = cents(amount, signed=signed)
    return f"{text[0]}${text[1:]}" if text[0] in "+-" else f"${text}"


def duration(us: float, micro: str = "us") -> str:
    value, unit = (us / 1e6, "s") if us >= 1e6 else (us / 1e3, "ms") if us >= 1e3 else (us, micro)
    return f"{value:.{int(value < 10)}f} {unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(part: int, whole: int) -> str:
    share = part / whole
    return f"{share:.1%}" if 0 < share < 0.1 or 0.99 < share < 1 else f"{share:.0%}"


def utc(at_ms: int) -> datetime:
    """A venue may have sent any number."""
    return datetime.fromtimestamp(min(max(at_ms, 0), LAST_PRINTABLE_MS) / 1000, UTC)
