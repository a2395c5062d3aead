"""What a replay's fills made, as far as the recording holds their outcomes."""

from typing import Any

from quotewire import Commitment, Event, events
from quotewire_runtime._base.amounts import counted, dollars
from quotewire_runtime._venues.venue import Venue

MAX_QUOTES = 20_000  # that await their auction


class Profit:
    """The auctions stay as they were. Our quote takes a recorded fill if it is at least as good."""

    def __init__(self) -> None:
        self._quotes: dict[str, Commitment] = {}  # by RFQ
        self._open: dict[str, tuple[Commitment, Commitment | None]] = {}  # a fill, and our quote
        self._recorded = self._replayed = self._settled = self._unsettled = self._missed = 0
        self._inherited = 0

    def on_event(self, venue: Venue[Any], event: Event) -> None:
        if isinstance(event, events.NewQuote):
            self._quotes[event.commitment.request_id] = event.commitment
            if len(self._quotes) > MAX_QUOTES:
                del self._quotes[next(iter(self._quotes))]
        elif isinstance(event, events.Filled) and event.fill.request_id:
            self._open[event.fill.id] = event.fill, self._quotes.get(event.fill.request_id)
        elif isinstance(event, events.FillAmended) and (known := self._open.pop(event.id, None)):
            self._open[event.fill.id] = event.fill, known[1]
        elif isinstance(event, events.Settled):
            if (known := self._open.pop(event.id, None)) is None:
                self._inherited += 1  # from an earlier run, or found at the venue
            elif event.estimated:
                self._unsettled += 1
            else:
                self._settled += 1
                self._recorded += event.profit_micros
                fill, ours = known
                profit = ours and venue.profit_on_terms(event, fill, ours)
                self._missed += profit is None
                self._replayed += profit or 0

    def figures(self) -> dict[str, int | None]:
        return {
            "profit_micros": self._replayed if self._settled else None,
            "recorded_profit_micros": self._recorded if self._settled else None,
            "settled_fills": self._settled,
            "missed_fills": self._missed,
            "unsettled_fills": self._unsettled + len(self._open),
            "inherited_fills": self._inherited,
        }

    def rows(self) -> dict[str, str]:
        rows = {}
        if self._settled:
            fills = counted(self._settled - self._missed, "settled fill")
            rows["profit"] = f"{dollars(self._replayed, signed=True)} on {fills}"
        if self._missed or self._replayed != self._recorded:
            fills = counted(self._settled, "settled fill")
            rows["as recorded"] = f"{dollars(self._recorded, signed=True)} on {fills}"
        if unsettled := self._unsettled + len(self._open):
            rows["not counted"] = f"{counted(unsettled, 'fill')} with no outcome in the recording"
        if self._inherited:
            rows["left out"] = f"{counted(self._inherited, 'fill')} of no auction in the recording"
        return rows
