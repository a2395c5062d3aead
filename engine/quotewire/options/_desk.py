"""Our resting quotes at one venue, kept in step with whatever the venue reports."""

import math
from collections.abc import Callable
from decimal import Decimal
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
READ_LAG = 120  # seconds by which reads may trail writes, so absence proves nothing for this long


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
    fee: Decimal | None = None


class Resting(Struct):
    id: str
    request_id: str
    shape: frozenset[str]
    placed_at: float
    heard_at: float
    quote_id: str = ""
    underlying: str | None = None  # None unless this process made it
    good_until: float = -math.inf  # after this, its price is not to be trusted
    is_placing: bool = False  # these two: such a request is under way
    is_cancelling: bool = False
    overdue_at: float = math.inf  # when we stop waiting for the answer to a cancel
    was_swept: bool = False  # a request to cancel all quotes has been sent since
    failed_cancels: int = 0
    retry_at: float = -math.inf
    is_moot: bool = False  # the venue has ended its RFQ
    down_at: float | None = None  # since when it cannot stand; it may have filled before that
    was_looked_up: bool = False
    fee_cap: Decimal = Decimal(0)  # where one is signed

    @property
    def may_fill(self) -> bool:
        return self.down_at is None and not self.is_moot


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
        self._by_rfq: dict[str, list[Resting]] = {}
        self.resting: dict[str, Resting] = {}
        self.minds_strangers = True  # False where they may be another member's quotes
        self.on_gone: Callable[[Resting], object] = lambda _: None
        for quote in book.quotes.values():  # from an earlier run
            self._track(quote, -math.inf, math.inf)
        book.on_quote_gone = self._forget

    def of_rfq(self, request_id: str) -> list[Resting]:
        return list(self._by_rfq.get(request_id, ()))

    def named(self, quote_id: str) -> Resting | None:
        return self._by_quote_id.get(quote_id)

    def add(self, quote: Commitment) -> Resting:
        now = self._scheduler.now.monotonic
        self._book.put_quote(quote)
        self._scheduler.emit(OptionQuoted(quote))
        return self._track(quote, now, now)

    def apply(self, report: Report, ours: Resting | None = None) -> tuple[Commitment, bool] | None:
        """Reports may repeat and come in any order. A final status stays final.

        Returns a fill that is new, and whether this process quoted it.
        """
        quote_id = report.quote_id
        ours = self._by_quote_id.get(quote_id) or (ours or self._match(report))
        if ours is not None and ours.id not in self.resting:
            ours = None
        if ours is None and self._is_final(quote_id) and report.status is not Status.FILLED:
            return None
        if report.status is Status.FILLED:
            self.finished.add(quote_id)
            fill = self._record(report, ours)
            if self._book.fill(fill, ours.id if ours else None):
                return fill, ours is not None and ours.underlying is not None
        elif report.status is Status.CLOSED or self._is_final(quote_id):
            self.finished.add(quote_id)
            if ours is not None:
                self._book.close(ours.id, self._clean(report.reason or "cancelled"))
        elif ours is not None:
            self._confirm(ours, report)
        elif self.minds_strangers:
            self.add(self._record(report, None))  # not one that we know of, but it is our money
        return None

    def cancelled(self, quote_id: str) -> None:
        self.apply(Report(quote_id, "", Status.CLOSED, ()))

    def _record(self, report: Report, ours: Resting | None) -> Commitment:
        key, now_ms = report.quote_id, self._clock.now_ms(self._scheduler.now)
        at_ms = report.at_ms if report.at_ms and 0 < report.at_ms < now_ms else now_ms
        if ours is not None:  # our clock may be behind after a restart
            at_ms = max(at_ms, self._book.quotes[ours.id].at_ms)
        if ours is not None and not report.terms:
            return structs.replace(self._book.quotes[ours.id], id=key, quote_id=key, at_ms=at_ms)
        record = commitment_of(key, report.request_id, key, report.terms, at_ms)
        return structs.replace(record, legs=tuple(map(self._clean, record.legs)))

    def _is_final(self, quote_id: str) -> bool:
        return quote_id in self.finished or self._book.is_booked(quote_id)

    def _confirm(self, ours: Resting, report: Report) -> None:
        now = self._scheduler.now.monotonic
        if ours.quote_id and ours.down_at is not None and now - ours.down_at <= READ_LAG:
            return  # a list that lags
        ours.heard_at, ours.down_at = now, None
        self._book.unknown.pop(ours.id, None)
        if not ours.quote_id:
            ours.quote_id = report.quote_id
            self._by_quote_id[report.quote_id] = ours
            at_its_prices = self._record(report, ours)
            self._book.put_quote(structs.replace(at_its_prices, id=ours.id))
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

    def _track(self, item: Commitment, placed_at: float, heard_at: float) -> Resting:
        shape = stored_shape(item)
        quote = Resting(item.id, item.request_id, shape, placed_at, heard_at, item.quote_id)
        self.resting[quote.id] = quote
        self._by_rfq.setdefault(quote.request_id, []).append(quote)
        if quote.quote_id:
            self._by_quote_id[quote.quote_id] = quote
        return quote

    def _forget(self, our_id: str) -> None:
        quote = self.resting.pop(our_id)
        self._by_quote_id.pop(quote.quote_id, None)
        if others := [each for each in self._by_rfq.pop(quote.request_id) if each is not quote]:
            self._by_rfq[quote.request_id] = others
        self.on_gone(quote)
