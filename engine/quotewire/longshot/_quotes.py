"""Follows each signed quote through its ack and result."""

from collections.abc import Callable
from hashlib import sha256

from msgspec import Struct, structs, to_builtins

from quotewire._core.clock import VenueClock
from quotewire._core.commitment import ANY_TAKER, MAX_ID_LENGTH, MAX_STORED, Commitment
from quotewire._core.money import from_micros
from quotewire._core.scheduler import Scheduler
from quotewire._risk.book import Book
from quotewire.events import Notice, QuoteAccepted, QuoteClosed
from quotewire.longshot._codec import read_uuid, token_of
from quotewire.longshot._events import Quoted
from quotewire.longshot._frames import Ack, Result
from quotewire.longshot._model import MAX_ODDS, MIN_ODDS, Quote
from quotewire.longshot._terms import odds_as_decimal

RESULT_PATIENCE = 10.0  # seconds after an RFQ's expiry; then its quote is unknown
MAX_UNFILED = 4096
NIL_UUID = "00000000-0000-0000-0000-000000000000"
UNNAMED = "unnamed:"  # starts the id of a fill that came without a position id
_NOT_FILLED = ("not_filled", "rejected", "selected_failed")


class _Trail(Struct, gc=False):
    """The names by which the venue knows one quote."""

    token: str  # v1: the fingerprint; v2: the client_quote_id
    quote_id: str = ""
    accepted: bool = False
    early_result: Result | None = None


class QuoteTracker:
    """A quote's liability counts from the moment it is signed, but the paperwork is lazy.

    The fast path appends it to `fresh`. `track` then gives it a trail, so that an ack can find
    it. `file` enters it in the book, by market, asset and taker; until then it counts against all
    of them. Under load, most quotes end before anything needs that.
    """

    def __init__(
        self, book: Book, scheduler: Scheduler, clock: VenueClock, clean: Callable[[object], str]
    ) -> None:
        self.fresh: list[Quoted] = []
        self.unfiled: dict[str, Quoted] = {}
        self.awaited: dict[str, float] = {}  # id: when its result becomes overdue
        self._book = book
        self._scheduler = scheduler
        self._clock = clock
        self._clean = clean
        self._trails: dict[str, _Trail] = {}
        self._by_name: dict[str, str] = {}
        self._largest_liability = self._signed_micros = 0
        for quote in book.quotes.values():
            self._trails[quote.id] = _Trail("")
            if quote.quote_id:
                self._name(quote.id, quote.quote_id)
        book.on_quote_gone = self._forget

    def is_open(self, request_id: bytes) -> bool:
        return to_builtins(read_uuid(request_id)) in self._trails

    def signed_micros(self) -> int:
        """The liability of every quote so far."""
        self.track()
        return self._signed_micros

    def awaited_micros(self) -> int:
        """The liability of the quotes whose results are not yet overdue."""
        self.track()
        quotes = (self.unfiled.get(key) or self._book.quotes[key] for key in self.awaited)
        return sum(quote.liability_micros for quote in quotes)

    def track(self) -> None:
        for quoted in self.fresh:
            ours, token = to_builtins(quoted.rfq.request_id), token_of(quoted.raw_quote)
            self._trails[ours] = _Trail(token)
            self._by_name[token] = ours
            self.unfiled[ours] = quoted
            expires_at = (quoted.rfq.expires_at_ms - self._clock.offset_ms) / 1000
            self.awaited[ours] = expires_at + RESULT_PATIENCE
            self._signed_micros += quoted.liability_micros
            if quoted.liability_micros > self._largest_liability:
                self._largest_liability = quoted.liability_micros
        self.fresh.clear()
        while len(self.unfiled) > MAX_UNFILED:
            self.file(next(iter(self.unfiled)))

    def file(self, ours: str) -> None:
        if quoted := self.unfiled.pop(ours, None):
            self._book.exposure.unfiled -= quoted.liability_micros
            self._book.put_quote(quoted.commitment)

    def file_all(self) -> None:
        self.track()
        for ours in list(self.unfiled):
            self.file(ours)

    def doubt_overdue(self, monotonic: float) -> bool:
        """True if there were any."""
        self.track()
        overdue = [key for key, due in self.awaited.items() if due <= monotonic]
        for quote_id in overdue:
            self._doubt(quote_id)
        return bool(overdue)

    def on_ack(self, ack: Ack) -> bool:
        """False if the ack is not about a quote of ours."""
        token = ack.quote_fingerprint or ack.client_quote_id
        ours = self._by_name.get(token.lower()) if token else _text(ack.request_id).lower()
        if ours is None or ours not in self._trails:
            return False
        trail = self._trails[ours]
        if trail.accepted or ack.error == "duplicate_quote":
            return True  # refusing a copy says nothing about the original
        if not ack.accepted:
            self.file(ours)
            self._book.reject(ours, self._clean(ack.error or "no reason given"))
            return True
        self._name(ours, _text(ack.quote_id))
        self._scheduler.emit(QuoteAccepted(ours, self._clean(trail.quote_id)))
        if early := trail.early_result:
            trail.early_result = None
            self.on_result(early)
        return True

    def on_result(self, result: Result) -> bool:
        """False if the result changed nothing."""
        ours = self._by_name.get(_text(result.quote_id).lower()) or self._by_name.get(
            _text(result.client_quote_id).lower()
        )
        status = _text(result.status).lower()
        if ours is not None and status in _NOT_FILLED:
            self._close(ours, self._clean(_text(result.reason) or status))
            return True

        same_rfq = _text(result.request_id).lower()
        unacked = self._trails.get(same_rfq) if ours is None else None
        if unacked is not None and unacked.accepted and unacked.quote_id:
            unacked = None  # about some other quote for the same RFQ
        if status == "filled" or (status not in _NOT_FILLED and _text(result.position_id)):
            self._book_fill(result, same_rfq if unacked else ours, same_rfq)
        elif ours is not None:
            self._doubt(ours)
            self._scheduler.emit(Notice("unknown_status", self._clean(result.status)))
        elif unacked is not None:
            # Only the ack can show that this is about our quote and not another bot's.
            unacked.early_result = result
        else:
            return False
        return True

    def _close(self, ours: str, reason: str) -> None:
        if quoted := self.unfiled.pop(ours, None):
            self._book.exposure.drop_unfiled(quoted.liability_micros)
            self._forget(ours)
            self._scheduler.emit(QuoteClosed(ours, reason))
        else:
            self._book.close(ours, reason)

    def _book_fill(self, result: Result, ours: str | None, request_id: str) -> None:
        self.file(ours or request_id)
        now_ms = self._clock.now_ms(self._scheduler.now)
        quote_id = self._clean(_text(result.quote_id))
        fallback = quote_id or request_id or sha256(repr(result).encode()).hexdigest()[:32]
        fill_id = self._book.as_booked(self._clean(_text(result.position_id) or UNNAMED + fallback))
        # With nothing to go on, assume that it was as large as any quote we have signed.
        basis = self._book.quotes.get(ours or request_id) or Commitment(
            id="",
            at_ms=0,
            request_id=self._clean(request_id),
            liability_micros=self._largest_liability,
            possible_takers=(ANY_TAKER,),
        )
        fill = structs.replace(basis, id=fill_id, quote_id=quote_id, at_ms=now_ms, estimated=True)
        stake, odds = _whole(result.fill_amount), _whole(result.fill_odds)
        if stake and MIN_ODDS <= odds <= MAX_ODDS:
            fill = structs.replace(
                fill,
                liability_micros=min(Quote(odds, stake).liability_micros, MAX_STORED),
                size=from_micros(stake),
                price=odds_as_decimal(odds),
                estimated=False,
            )
        is_news = self._book.fill(fill, ours)
        if is_news and (ours is None or fill.estimated):
            kind = "unreadable_fill" if fill.estimated else "unmatched_fill"
            self._scheduler.emit(Notice(kind, f"{fill_id} is booked; check it at the venue"))

    def _name(self, ours: str, quote_id: str) -> None:
        trail = self._trails[ours]
        trail.accepted = True
        if quote_id and quote_id.lower() not in self._by_name:
            trail.quote_id = quote_id
            self._by_name[quote_id.lower()] = ours

    def _doubt(self, ours: str) -> None:
        self.awaited.pop(ours, None)
        self.file(ours)
        if ours not in self._book.unknown:
            # The venue's id goes into the ledger, so a late result still matches after a restart.
            quote_id = self._clean(self._trails[ours].quote_id)
            self._book.quotes[ours] = structs.replace(self._book.quotes[ours], quote_id=quote_id)
            self._book.doubt(ours)

    def _forget(self, ours: str) -> None:
        trail = self._trails.pop(ours)
        self._by_name.pop(trail.token, None)
        self._by_name.pop(trail.quote_id.lower(), None)
        self.awaited.pop(ours, None)


def _text(value: object) -> str:
    """An id or a word from the venue, or "" if there is none."""
    if type(value) is str:
        return "" if value == NIL_UUID else value[:MAX_ID_LENGTH]
    return str(value)[:MAX_ID_LENGTH] if type(value) is int else ""


def _whole(value: object) -> int:
    """A positive amount sent as a number or as digits, or 0 if it is anything else."""
    digits = _text(value)
    return int(digits) if digits.isascii() and digits.isdigit() and len(digits) <= 18 else 0
