from uuid import UUID

from quotewire._actions import Event, Now
from quotewire.longshot._model import Rfq


class RfqSeen(Event, frozen=True):
    """An RFQ reached an engine that has no strategy."""

    rfq: Rfq


class Quoted(Event, frozen=True):
    """Comes just before the `Send` that carries the quote. A ledger stores it first.

    The quote's id in later events is the RFQ's `request_id`: no RFQ is quoted twice.
    """

    rfq: Rfq
    odds: int
    max_fill_micros: int
    liability_micros: int
    at: Now
    raw_rfq: bytes
    raw_quote: bytes


class Deferred(Event, frozen=True):
    """The strategy returned `DEFER`. A `Quoted` or a `Skipped` will follow."""

    request_id: UUID
