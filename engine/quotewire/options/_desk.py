"""Our resting quotes at one venue, kept in step with whatever the venue reports."""

import math
from collections.abc import Callable
from enum import Enum, auto

from msgspec import Struct, structs

from quotewire._core.clock import VenueClock
from quotewire._core.commitment import Commitment
from quotewire._core.recent import RecentIds
from quotewire._core.scheduler import Scheduler
from quotewire._risk.book import Book
from quotewire.events import QuoteAccepted
from quotewire.options._model import OptionQuoted
from quotewire.options._terms import Term, commitment_of, shape_of, stored_shape

REMEMBERED_FINAL_IDS = 20_000


class Status(Enum):
    OPEN = auto()  # also any status that we do not know
    FILLED = auto()
    CLOSED = auto()


class Report(Struct, frozen=True):
    """What a push, a reply or a listing says about one of our quotes."""

    quote_id: str
    request_id: str
    status: Status
    terms: tuple[Term, ...]
    our_id: str | None = None  # where the venue echoes it
    reason: str = ""
    at_ms: int | None = None


class Resting(Struct):
    id: str
    request_id: str
    shape: frozenset[str]
    placed_at: float
    heard_at: float
    quote_id: str = ""
    busy: bool = False  # a request about it is under way
    retry_at: float = -math.inf


class Desk:
    def __init__(
        self, book: Book, scheduler: Scheduler, clock: VenueClock, clean: Callable[[object], str]
    ) -> None:
        self._clock = clock
        self._book = book
        self._scheduler = scheduler
        self._clean = clean
        self.finished = RecentIds(REMEMBERED_FINAL_IDS)
        self._by_quote_id: dict[str, Resting] = {}
        self.resting: dict[str, Resting] = {}
        for quote in book.quotes.values():  # from an earlier run, so long past their lifetime
            shape = stored_shape(quote)
            self._track(
                Resting(quote.id, quote.request_id, shape, -math.inf, math.inf, quote.quote_id)
            )
        book.on_quote_gone = self._forget

    def of_rfq(self, request_id: str) -> list[Resting]:
        return [quote for quote in self.resting.values() if quote.request_id == request_id]

    def add(self, quote: Commitment) -> Resting:
        now = self._scheduler.now.monotonic
        self._book.put_quote(quote)
        self._scheduler.emit(OptionQuoted(quote))
        return self._track(
            Resting(quote.id, quote.request_id, stored_shape(quote), now, now, quote.quote_id)
        )

    def apply(self, report: Report, ours: Resting | None = None) -> None:
        """Reports may repeat and come in any order. A final status stays final."""
        quote_id = report.quote_id
        ours = self._by_quote_id.get(quote_id) or (ours or self._match(report))
        if ours is not None and ours.id not in self.resting:
            ours = None
        now_ms = self._clock.now_ms(self._scheduler.now)
        at_ms = report.at_ms if report.at_ms and 0 < report.at_ms < now_ms else now_ms
        record = commitment_of(quote_id, report.request_id, quote_id, report.terms, at_ms)
        record = structs.replace(record, legs=tuple(map(self._clean, record.legs)))
        if ours is not None and not report.terms:
            record = structs.replace(self._book.quotes[ours.id], id=quote_id, quote_id=quote_id)

        if report.status is Status.FILLED:
            self.finished.add(quote_id)
            self._book.fill(record, ours.id if ours else None)
        elif report.status is Status.CLOSED or self._is_final(quote_id):
            self.finished.add(quote_id)
            if ours is not None:
                self._book.close(ours.id, self._clean(report.reason or "cancelled"))
        elif ours is None:
            self.add(record)  # not one that we know of, but it is our money: adopt it
        else:
            self._confirm(ours, record)

    def cancelled(self, quote_id: str) -> None:
        self.apply(Report(quote_id, "", Status.CLOSED, ()))

    def _is_final(self, quote_id: str) -> bool:
        return quote_id in self.finished or self._book.is_booked(quote_id)

    def _confirm(self, ours: Resting, record: Commitment) -> None:
        ours.heard_at = self._scheduler.now.monotonic
        self._book.unknown.pop(ours.id, None)
        if not ours.quote_id:
            ours.quote_id = record.quote_id
            self._track(ours)
            self._book.put_quote(structs.replace(record, id=ours.id))  # at the venue's prices
            self._scheduler.emit(QuoteAccepted(ours.id, ours.quote_id))

    def _match(self, report: Report) -> Resting | None:
        """Find a quote whose venue id we have yet to learn."""
        if report.our_id is not None:
            return self.resting.get(report.our_id)
        if report.status is Status.CLOSED or self._is_final(report.quote_id):
            return None  # may be about an older quote on the same RFQ
        shape = shape_of(report.terms)
        candidates = self.of_rfq(report.request_id)
        return next((q for q in candidates if not q.quote_id and q.shape == shape), None)

    def _track(self, quote: Resting) -> Resting:
        self.resting[quote.id] = quote
        if quote.quote_id:
            self._by_quote_id[quote.quote_id] = quote
        return quote

    def _forget(self, our_id: str) -> None:
        self._by_quote_id.pop(self.resting.pop(our_id).quote_id, None)
