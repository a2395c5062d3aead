"""What a strategy sees and returns. The same on both wire versions."""

from collections.abc import Callable
from enum import IntEnum
from operator import index
from typing import TypeAlias
from uuid import UUID

from msgspec import Struct

from quotewire._core.answers import Decline, Defer

EVEN_ODDS = 10_000  # 1.0x: odds are decimal odds times 10,000, stake included
MIN_ODDS = 10_001
MAX_ODDS = 10_000_000
MAX_U64 = 2**64 - 1
WINDOWS = {"1m": 60, "5m": 300, "15m": 900, "1h": 3600, "4h": 14_400, "1d": 86_400}
FINAL_RFQ_STATUSES = ("completed", "failed", "cancelled", "timeout")


class Asset(IntEnum):
    BTC = 0
    ETH = 1
    SOL = 2
    XRP = 3
    HYPE = 4


class Direction(IntEnum):
    UP = 0
    DOWN = 1


class MarketKind(IntEnum):
    PRICE = 0
    MENTION = 1  # v1 only
    BINARY_EVENT = 2  # v2 only


class OrderType(IntEnum):
    IOC = 1
    FOK = 2


class Tier(IntEnum):
    STANDARD = 0
    SILVER = 1
    GOLD = 2
    PLATINUM = 3
    VIP = 4


class Leg(Struct, frozen=True, gc=False):
    """Check `market_kind` first: on other than price legs the asset and duration are just 0."""

    market_id: int
    start_at_ms: int
    market_kind: MarketKind
    direction: Direction
    leg_index: int
    price_asset: Asset
    price_duration_secs: int


class TakerMetadata(Struct, frozen=True, gc=False):
    tier: Tier | int  # a plain int if the venue has added a tier
    address: str


class Rfq(Struct, frozen=True, gc=False):
    request_id: UUID
    wager_micros: int
    expires_at_ms: int
    taker_metadata: TakerMetadata | None
    order_type: OrderType
    legs: tuple[Leg, ...]

    @property
    def leg_count(self) -> int:
        return len(self.legs)


class Quote(Struct, frozen=True, gc=False):
    """Odds of 25,000 are 2.5x. `max_fill_micros` is the most of the taker's stake we take."""

    odds: int
    max_fill_micros: int

    @property
    def payout_micros(self) -> int:
        return self.max_fill_micros * self.odds // EVEN_ODDS

    @property
    def liability_micros(self) -> int:
        return self.payout_micros - self.max_fill_micros


Strategy: TypeAlias = Callable[[Rfq], Quote | Decline | Defer | None]


def with_plain_ints(quote: Quote) -> Quote:
    """Any true integer will do, such as NumPy's. Anything else is left for `why_refused`."""
    odds, fill = quote.odds, quote.max_fill_micros
    try:
        return quote if bool in (type(odds), type(fill)) else Quote(index(odds), index(fill))
    except Exception:  # `__index__` may be the user's code
        return quote


def why_refused(quote: Quote, wager_micros: int) -> str | None:
    """Why the venue would refuse these terms, if it would."""
    odds, fill = quote.odds, quote.max_fill_micros
    if type(odds) is not int or type(fill) is not int:
        return "odds and max_fill_micros must be integers (2.5x is 25_000)"
    if not MIN_ODDS <= odds <= MAX_ODDS:
        return f"odds must be from {MIN_ODDS} to {MAX_ODDS}"
    if not 0 < fill <= wager_micros:
        return f"max_fill_micros must be from 1 to the wager, {wager_micros}"
    payout = fill * odds // EVEN_ODDS
    if payout == fill:
        return "the liability rounds to zero"
    if payout > MAX_U64:
        return "the payout overflows 64 bits"
    return None
