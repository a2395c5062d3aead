from collections.abc import Callable, Sequence
from decimal import Decimal
from enum import StrEnum
from typing import TypeAlias

from msgspec import Struct, structs

from quotewire._core.answers import Decline, Defer
from quotewire._core.commitment import Commitment
from quotewire._core.errors import UsageError
from quotewire._core.money import is_sane
from quotewire.events import NewQuote


class Side(StrEnum):
    BUY = "buy"
    SELL = "sell"

    @property
    def opposite(self) -> "Side":
        return Side.SELL if self is Side.BUY else Side.BUY


class OptionLeg(Struct, frozen=True):
    """The last four fields are read from the name. They are None for a perpetual, say."""

    instrument: str
    side: Side
    quantity: Decimal
    underlying: str | None = None
    expiry_ms: int | None = None
    strike: Decimal | None = None
    is_call: bool | None = None


class OptionRfq(Struct, frozen=True):
    """Each leg's side is that of whoever buys the package. The taker may buy it or sell it.

    `now_ms` is the time of this call. A strategy that uses it, and no clock, replays exactly.
    """

    venue: str
    request_id: str
    legs: tuple[OptionLeg, ...]
    expires_at_ms: int
    now_ms: int = 0


class Price(Struct, frozen=True):
    """Per contract: we buy at `bid` and sell at `offer`. Leave one out not to trade that way."""

    bid: Decimal | None = None
    offer: Decimal | None = None


Strategy: TypeAlias = Callable[[OptionRfq], Sequence[Price] | Decline | Defer | None]


class OptionLimits(Struct, frozen=True, kw_only=True):
    """Size is contracts and premium is USD, each summed over legs without netting.

    The totals count every resting quote, and every fill until its options expire.
    """

    size_per_quote: Decimal | None = None
    size_total: Decimal | None = None
    premium_per_quote: Decimal | None = None
    premium_total: Decimal | None = None

    def __post_init__(self) -> None:
        for name, value in structs.asdict(self).items():
            if value is not None and not (is_sane(value) and 0 <= value <= 10**12):
                raise UsageError(f"{name} must be a Decimal from 0 to 10**12, not {value!r}")


class OptionQuoted(NewQuote, frozen=True):
    """A quote is on its way to the venue. One that has a `quote_id` was found there instead."""

    quote: Commitment

    @property
    def commitment(self) -> Commitment:
        return self.quote
