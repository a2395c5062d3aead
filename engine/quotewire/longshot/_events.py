from uuid import UUID

from quotewire._core.actions import Event, Now
from quotewire._core.commitment import Commitment
from quotewire.events import NewQuote
from quotewire.longshot._model import Rfq
from quotewire.longshot._terms import commitment_of, describe_terms


class RfqSeen(Event, frozen=True):
    """An RFQ reached an engine that has no strategy."""

    rfq: Rfq


class Quoted(NewQuote, frozen=True):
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

    @property
    def commitment(self) -> Commitment:
        return commitment_of(self.rfq, self.odds, self.max_fill_micros, self.at.wall_ms)

    def __repr__(self) -> str:
        return f"Quoted({self.rfq.request_id}, {describe_terms(self.odds, self.max_fill_micros)})"


class Deferred(Event, frozen=True):
    """The strategy returned `DEFER`. A `Quoted` or a `Skipped` will follow."""

    request_id: UUID
