from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from enum import StrEnum
from typing import TypeAlias

from msgspec import Struct, structs

from quotewire._core.answers import Decline, Defer
from quotewire._core.commitment import Commitment
from quotewire._core.errors import UsageError
from quotewire._core.money import is_sane
from quotewire._core.portfolio import Greeks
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


class Market(Struct, frozen=True, kw_only=True):
    """What the venue last said of one instrument. Prices are in USD, for one contract."""

    index: float
    forward: float  # for a perpetual, its mark
    mark: Decimal
    volatility: float  # 0.5 is 50% a year; 0 for a perpetual
    age: float = 0.0  # seconds
    discount: float = 1.0
    fee: float = 0.0  # what trading a contract would cost us, before any discount
    tick: Decimal = Decimal("0.1")


class MarketData(Struct, frozen=True, kw_only=True):
    """How the engine uses the venue's market data. docs/options.md explains each field."""

    max_age_seconds: float = 5.0
    reprice_forward_bps: float = 10.0
    reprice_vol_points: float = 0.5
    required: bool = False
    enabled: bool = True

    def __post_init__(self) -> None:
        for name in ("max_age_seconds", "reprice_forward_bps", "reprice_vol_points"):
            if not (isinstance(value := getattr(self, name), int | float) and 0 < value < 1e6):
                raise UsageError(f"{name} must be a number above 0, not {value!r}")
        if self.required and not self.enabled:
            raise UsageError("market data that is required must be enabled")


class OptionRfq(Struct, frozen=True):
    """Each leg's side is that of whoever buys the package. The taker may buy it or sell it.

    `now_ms` is the time of this call. A strategy that uses it, and no clock, replays exactly.
    """

    venue: str
    request_id: str
    legs: tuple[OptionLeg, ...]
    expires_at_ms: int
    now_ms: int = 0
    markets: tuple[Market | None, ...] = ()  # for each leg; never None if data is required
    positions: tuple[Decimal, ...] = ()  # for each leg: the contracts that we hold
    greeks: Greeks = Greeks()  # of all that we hold in the first leg's underlying


class Price(Struct, frozen=True):
    """Per contract: we buy at `bid` and sell at `offer`. Leave one out not to trade that way."""

    bid: Decimal | None = None
    offer: Decimal | None = None


Strategy: TypeAlias = Callable[[OptionRfq], Sequence[Price] | Decline | Defer | None]


PerUnderlying: TypeAlias = Decimal | Mapping[str, Decimal] | None
_MAY_BE_TABLES = ("net_size", "net_delta", "net_vega")


def cap_on(underlying: str, limit: PerUnderlying) -> Decimal | None:
    """An underlying that a table leaves out may only be reduced."""
    return (
        limit if limit is None or isinstance(limit, Decimal) else limit.get(underlying, Decimal(0))
    )


class OptionLimits(Struct, frozen=True, kw_only=True):
    """Sizes are contracts, delta is coins, and the rest is USD. docs/options.md defines each.

    A live maker needs the first four. A net limit is one amount, or one for each underlying.
    """

    size_per_quote: Decimal | None = None
    size_total: Decimal | None = None
    premium_per_quote: Decimal | None = None
    premium_total: Decimal | None = None
    net_size: PerUnderlying = None
    net_delta: PerUnderlying = None
    net_vega: PerUnderlying = None
    shock_loss: Decimal | None = None
    shock_spot_percent: Decimal | None = None  # how far its grid reaches; 15 if None
    shock_vol_points: Decimal | None = None
    daily_loss: Decimal | None = None

    def __post_init__(self) -> None:
        for name, given in structs.asdict(self).items():
            is_table = name in _MAY_BE_TABLES and isinstance(given, Mapping)
            for value in given.values() if is_table else [given] * (given is not None):
                if not (is_sane(value) and 0 <= value <= 10**12):
                    raise UsageError(f"{name} must be a Decimal from 0 to 10**12, not {value!r}")
        if (self.shock_spot_percent or 0) >= 100:
            raise UsageError("shock_spot_percent must be under 100")


class OptionQuoted(NewQuote, frozen=True):
    """A quote is on its way to the venue. One that has a `quote_id` was found there instead."""

    quote: Commitment

    @property
    def commitment(self) -> Commitment:
        return self.quote
