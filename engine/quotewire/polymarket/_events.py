from quotewire._core.actions import Event
from quotewire._core.commitment import Commitment
from quotewire.events import NewQuote
from quotewire.polymarket._terms import Rfq, commitment_of, describe_terms, side_of


class RfqSeen(Event, frozen=True):
    """An RFQ reached an engine that has no strategy."""

    rfq: Rfq


class Traded(Event, frozen=True):
    """Someone's RFQ traded, at this blended price. Only an engine with no strategy tells it."""

    request_id: str
    price_e6: int
    size_e6: int


class Quoted(NewQuote, frozen=True):
    """Comes just before the `Send` that carries the quote, whose id is the RFQ's `request_id`."""

    rfq: Rfq
    price_e6: int
    size_e6: int
    at_ms: int
    events: tuple[str, ...]  # that it counts against
    titles: tuple[str, ...]

    @property
    def commitment(self) -> Commitment:
        rfq = self.rfq
        terms = side_of(rfq.direction), self.price_e6, self.size_e6, rfq.taker
        named = tuple([leg.position_id for leg in rfq.legs]), self.events, self.titles
        return commitment_of(rfq.request_id, self.at_ms, rfq.expires_at_ms, *terms, *named)

    def __repr__(self) -> str:
        return f"Quoted({self.rfq.request_id}, {describe_terms(self.price_e6, self.size_e6)})"
