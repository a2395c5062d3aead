"""The records of money at risk that every venue shares with the ledger."""

from decimal import Decimal

from msgspec import Struct

from quotewire._core.portfolio import Portfolio

# Stored amounts and times must fit a signed 64-bit column, with room to add them up.
MAX_STORED = 2**60
MAX_ID_LENGTH = 128
ANY_TAKER = "*"


class Commitment(Struct, frozen=True, kw_only=True, gc=False):
    """A quote that may still fill, or a fill.

    For a parlay, `size` is the taker's stake in USDC, `price` the decimal odds and the liability
    what we lose if the taker wins. For options, `size` is contracts over all legs, `price` the
    premium we receive (negative if we pay) and the liability the options' gross premium. For a
    combo, `size` is shares, `price` that of one YES share, `side` the share that we hold, the
    liability what it cost, and `assets` the legs' events.
    """

    id: str
    at_ms: int
    liability_micros: int
    size: Decimal = Decimal(0)
    price: Decimal = Decimal(0)
    request_id: str = ""
    quote_id: str = ""
    side: str = ""
    legs: tuple[str, ...] = ()
    assets: tuple[str, ...] = ()
    taker: str = ""
    expires_at_ms: int = 0
    ends_at_ms: int | None = None  # when the last leg is decided, if that is known
    estimated: bool = False  # the venue's report was unreadable or missing; this is the worst case
    # Where the venue does not name the taker: each that it could be, or `ANY_TAKER`.
    possible_takers: tuple[str, ...] = ()
    # For each leg of a parlay, "ASSET SECONDS START_MS", or "" if it is not a price market.
    # For each leg of a combo, its title.
    windows: tuple[str, ...] = ()


class Snapshot(Struct, frozen=True, kw_only=True):
    """What an engine needs to carry on where an earlier one stopped."""

    quotes: tuple[Commitment, ...] = ()
    fills: tuple[Commitment, ...] = ()
    lapsed_fills: tuple[Commitment, ...] = ()  # released by time, outcome still to be read
    booked_ids: tuple[str, ...] = ()  # fill and quote ids of recent fills, oldest first
    profit_today_micros: int = 0  # used only if `profit_by_day` is empty
    unexplained_micros: int = 0
    profit_by_day: dict[int, int] = {}  # micros, by `Settled.at_ms // 86_400_000`
    halted: str | None = None  # the reason for a halt that has not been lifted
    available_micros: int | None = None  # shows a loss that an empty history leaves out
    portfolio: Portfolio | None = None
