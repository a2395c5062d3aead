"""What a strategy is asked and answers, and the arithmetic of it. `_e6` means millionths."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from enum import StrEnum
from typing import Any

from msgspec import Struct

from quotewire._core.commitment import MAX_STORED, Commitment
from quotewire._core.money import from_micros, plain
from quotewire._risk.exposure import check_amounts

UNIT = 1_000_000  # what a share pays if it wins, and one whole share
MAX_BUY_PRICE = 909_090  # decimal odds of 1.1
MAX_SIZE = MAX_STORED // 1024
YES, NO = "YES", "NO"


class Direction(StrEnum):
    """The taker's, for the combo's YES share."""

    BUY = "BUY"
    SELL = "SELL"


class Leg(Struct, frozen=True, gc=False):
    """One outcome of one market. Whatever the catalogue or the feed has not told is None."""

    position_id: str
    title: str | None = None
    outcome: str | None = None
    event: str | None = None
    game: str | None = None  # one game may be listed as several events
    tags: tuple[str, ...] = ()
    bid_e6: int | None = None
    ask_e6: int | None = None
    bid_depth_e6: int = 0  # shares at the best price
    ask_depth_e6: int = 0
    age: float | None = None  # seconds since the feed last spoke of its book
    other_events: tuple[str, ...] = ()  # if its market is listed under several


class Rfq(Struct, frozen=True, gc=False):
    request_id: str
    taker: str
    legs: tuple[Leg, ...]
    direction: Direction
    value_e6: int  # pUSD to spend if the taker buys, and shares if it sells
    expires_at_ms: int

    def full_size_e6(self, price_e6: int) -> int:
        """The shares that fill the whole request at this price."""
        is_buy = self.direction is Direction.BUY
        return self.value_e6 * UNIT // price_e6 if is_buy else self.value_e6


class LastLook(Rfq, frozen=True, gc=False):
    """Our quote was chosen. Answer True or False, or with the `Quote` that you would make now."""

    price_e6: int
    size_e6: int  # that would fill


class Quote(Struct, frozen=True, gc=False):
    """The price of one YES share, whichever way the taker goes. No size means the whole request."""

    price_e6: int
    size_e6: int | None = None


class Limits(Struct, frozen=True, kw_only=True):
    """Caps on liability, in millionths of pUSD. None: no limit.

    A combo's whole liability counts against each leg's market and event, and against its taker.
    """

    total: int | None = None
    per_quote: int | None = None
    per_market: int | None = None
    per_event: int | None = None
    per_taker: int | None = None
    daily_loss: int | None = None

    def __post_init__(self) -> None:
        check_amounts(self)

    @staticmethod
    def markets_of(legs: Sequence[str]) -> set[str]:
        """A market's two ids are an even number and the next, so only their last digit differs."""
        return {leg[:-1] for leg in legs}


Strategy = Callable[[Rfq], Any]


def side_of(direction: Direction) -> str:
    """The share that we buy, and pay for from collateral."""
    return NO if direction is Direction.BUY else YES


def cost_of(side: str, price_e6: int) -> int:
    return UNIT - price_e6 if side == NO else price_e6


def liability_of(side: str, price_e6: int, size_e6: int) -> int:
    return -(-cost_of(side, price_e6) * size_e6 // UNIT)


def describe_terms(price_e6: int, size_e6: int) -> str:
    return f"{plain(from_micros(size_e6))} shares at {plain(from_micros(price_e6))}"


def commitment_of(
    request_id: str,
    at_ms: int,
    expires_at_ms: int,
    side: str,
    price_e6: int,
    size_e6: int,
    taker: str,
    legs: tuple[str, ...],
    events: tuple[str, ...],
    titles: tuple[str, ...] = (),
) -> Commitment:
    return Commitment(
        id=request_id,
        request_id=request_id,
        at_ms=at_ms,
        expires_at_ms=expires_at_ms,
        liability_micros=liability_of(side, price_e6, size_e6),
        size=from_micros(size_e6),
        price=from_micros(price_e6),
        side=side,
        taker=taker,
        legs=legs,
        assets=events,
        windows=titles,
    )


def in_e6(amount: Decimal) -> int:
    numerator, denominator = amount.as_integer_ratio()
    return numerator * UNIT // denominator
