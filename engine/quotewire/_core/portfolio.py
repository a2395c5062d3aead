"""What a maker holds at a venue where trades net off, and what that has earned."""

from decimal import Decimal

from msgspec import Struct


class Position(Struct, frozen=True, kw_only=True):
    """`quantity` is in contracts, and negative if we are short. Prices are USD for each one."""

    instrument: str
    underlying: str
    quantity: Decimal
    average_price: Decimal
    mark: Decimal | None = None  # the latest, however old
    venue_quantity: Decimal | None = None  # set while the venue says otherwise


class Greeks(Struct, frozen=True, kw_only=True):
    """Of all our positions in one underlying."""

    delta: float = 0.0  # coins
    gamma: float = 0.0  # coins of delta gained on a rise of 1%
    vega: float = 0.0  # USD for one point of volatility
    theta: float = 0.0  # USD a day
    # How much of the limits they take up, from -1 (short) to 1 (long).
    delta_load: float = 0.0
    vega_load: float = 0.0


class Dispute(Struct, frozen=True):
    """A trade that only the venue's list of positions shows so far."""

    amount: Decimal
    price: Decimal
    mark: Decimal
    today: Decimal  # what it has gained


class Portfolio(Struct, frozen=True, kw_only=True):
    """Profit is after fees, and goes by the venue's marks. Today is the UTC day of `at_ms`."""

    at_ms: int
    positions: tuple[Position, ...] = ()
    greeks: dict[str, Greeks] = {}  # by underlying, where they are known
    problems: dict[str, str] = {}  # by underlying, why its risk is not known
    realised_micros: int = 0
    unrealised_micros: int = 0
    fees_micros: int = 0
    today_micros: int = 0
    liability_micros: int = 0  # what the positions count for against `premium_total`
    size: Decimal = Decimal(0)  # and against `size_total`
    used: dict[str, Decimal] = {}  # the worst case against each other limit, with resting quotes
    since_ms: int = 0  # earlier fills were already in the positions that we started from
    cursor: str = ""  # how far the venue's list of our trades has been read
    disputes: dict[str, Dispute] = {}  # by instrument
