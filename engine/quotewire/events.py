"""Events that every venue shares. Each venue's package adds its own."""

from enum import StrEnum
from typing import Any

from quotewire._core.actions import Event
from quotewire._core.commitment import Commitment
from quotewire._core.portfolio import Portfolio

__all__ = [
    "ClockSkew",
    "Confirmed",
    "Disconnected",
    "FillAmended",
    "FillReleased",
    "Filled",
    "Halted",
    "Ignored",
    "NewQuote",
    "Notice",
    "OrderUnknown",
    "PortfolioUpdated",
    "QuoteAccepted",
    "QuoteClosed",
    "QuoteRejected",
    "QuoteUnknown",
    "Ready",
    "Realised",
    "Reconciled",
    "Resumed",
    "Settled",
    "SkipReason",
    "Skipped",
    "Stopped",
    "TakerDone",
    "TakerFailed",
    "VenueError",
]


class Ready(Event, frozen=True):
    """Logged in and subscribed."""

    subscriptions: tuple[str, ...]


class Disconnected(Event, frozen=True):
    reason: str
    retry_in: float


class Stopped(Event, frozen=True):
    """The engine's last action. `error` is set if it gave up, and says what to do."""

    error: str | None = None


class Ignored(Event, frozen=True):
    """A message, or one item of it, was dropped: `malformed`, `unknown` or `unexpected`."""

    kind: str
    detail: str


class VenueError(Event, frozen=True):
    code: str
    message: str


class Notice(Event, frozen=True):
    """Something an operator should look at."""

    kind: str
    detail: str


class ClockSkew(Event, frozen=True):
    """Our wall clock less the venue's, network delay included."""

    skew_ms: int


class SkipReason(StrEnum):
    UNREADABLE = "unreadable"
    NOT_READY = "not_ready"
    HALTED = "halted"
    EXPIRED = "expired"
    REPEATED = "repeated"
    DECLINED = "declined"
    STRATEGY_ERROR = "strategy_error"
    INVALID_QUOTE = "invalid_quote"
    LIMIT = "limit"
    RATE_LIMITED = "rate_limited"
    DRY_RUN = "dry_run"
    NOT_OURS = "not_ours"  # another member of the fleet has it


class Skipped(Event, frozen=True):
    """An RFQ got no quote. For `LIMIT`, `detail` is the limit's name."""

    request_id: str
    reason: SkipReason
    detail: str = ""


class NewQuote(Event, frozen=True):
    """A quote counts from now. Store it before the command that follows, which carries it."""

    @property
    def commitment(self) -> Commitment:
        """What to keep for a `Snapshot`, until the quote is closed, rejected or filled."""
        raise NotImplementedError


class Confirmed(Event, frozen=True):
    """We stand by a quote at a last look. Store it before the command that follows, which says so.

    It takes the place of the quote with the same id, and may be smaller.
    """

    commitment: Commitment


class QuoteAccepted(Event, frozen=True):
    id: str
    quote_id: str


class QuoteRejected(Event, frozen=True):
    """The venue refused the quote, so it no longer counts."""

    id: str
    reason: str


class QuoteClosed(Event, frozen=True):
    """The quote can no longer fill, so it no longer counts."""

    id: str
    reason: str


class QuoteUnknown(Event, frozen=True):
    """No word has come on this quote. It keeps counting."""

    quote: Commitment


class Filled(Event, frozen=True):
    """Emitted once per fill. `closes` is the quote it replaces, if we could tell."""

    fill: Commitment
    closes: str | None = None


class FillAmended(Event, frozen=True):
    """The venue's books supplied what the first report of a fill lacked."""

    id: str
    fill: Commitment


class FillReleased(Event, frozen=True):
    """The fill no longer counts, although its outcome has not been read."""

    id: str
    reason: str


class Settled(Event, frozen=True):
    """`outcome` is ours: `won`, `lost` or `voided`. If `estimated`, this is the worst case."""

    id: str
    outcome: str
    profit_micros: int
    at_ms: int
    estimated: bool = False


class Realised(Event, frozen=True):
    """Profit on a position, after fees. `cause` is `traded`, `fee`, `expired` or `adopted`.

    For `traded`, `id` is the fill's. If `estimated`, a mark stood in for the real price.
    """

    id: str
    cause: str
    profit_micros: int
    at_ms: int
    estimated: bool = False


class PortfolioUpdated(Event, frozen=True):
    """Store it together with the events before it, and pass the latest back in a `Snapshot`."""

    portfolio: Portfolio


class Reconciled(Event, frozen=True):
    """A read of the venue's books ended. `problem` says what could not be read or explained."""

    problem: str | None = None
    available_micros: int | None = None
    reserved_micros: int | None = None
    unexplained_micros: int = 0


class Halted(Event, frozen=True):
    reason: str


class Resumed(Event, frozen=True):
    pass


class TakerDone(Event, frozen=True):
    """Ends the job named by `job` (the method's name) with the venue's final reply."""

    job: str
    reply: dict[str, Any]


class TakerFailed(Event, frozen=True):
    """Ends a job. No trade was made."""

    job: str
    error: str


class OrderUnknown(Event, frozen=True):
    """Ends a job. The order may have traded: look it up before you send another."""

    reason: str
    request_id: str | None
    user: str
    nonce: int | None
    expires_at_ms: int | None
