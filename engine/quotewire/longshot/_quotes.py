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
from quotewire.longshot._codec import token_of, uuid_text
from quotewire.longshot._events import Quoted
from quotewire.longshot._frames import Ack, Result
from quotewire.longshot._model import MAX_ODDS, MIN_ODDS, Quote
from quotewire.longshot._terms import odds_as_decimal

RESULT_PATIENCE = 10.0  # seconds after an RFQ's expiry; then its quote is unknown
MAX_FRESH = 512
MAX_UNFILED = 4096
FILE_AHEAD = 4096  # so many quotes are filed while idle, after the exact sums were last needed
NIL_UUID = "00000000-0000-0000-0000-000000000000"
UNNAMED = "unnamed:"  # starts the id of a fill that came without a position id
_NOT_FILLED = ("not_filled", "rejected", "selected_failed")


class _Trail(Struct, gc=False):
    """The names by which the venue knows one quote."""

    token: str  # v1: the fingerprint; v2: the client_quote_id
    quote_id: str = ""
    name: str = ""  # that in lower case
    accepted: bool = False
    early_result: Result | None = None


class QuoteTracker:
    """A quote's liability counts from the moment it is added. Its paperwork can wait.

    It gets a trail when something next looks for a quote. It is *filed* in the book, by market,
    asset and taker, only if it fills, falls into doubt or stands in another's way. Until then it
    counts against all of them, and most quotes end that way.
    """

    def __init__(
        self, book: Book, scheduler: Scheduler, clock: VenueClock, clean: Callable[[object], str]
    ) -> None:
        self._fresh: list[Quoted] = []
        self._unfiled: dict[str, Quoted] = {}
        self._awaited: dict[str, float] = {}  # id: when its result becomes overdue
        self._to_file_ahead = 0
        self._book = book
        self._exposure = book.exposure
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

    def add(self, quoted: Quoted, liability: int) -> None:
        exposure = self._exposure
        exposure.safe -= liability
        exposure.unfiled += liability
        self._fresh.append(quoted)
        if len(self._fresh) >= MAX_FRESH:
            self._track()

    def is_open(self, request_id: bytes) -> bool:
        self._track()
        return uuid_text(request_id) in self._trails

    def awaits_results(self) -> bool:
        """Whether any quote's result is due, and not yet overdue."""
        return bool(self._fresh or self._awaited)

    def signed_micros(self) -> int:
        """The liability of every quote so far."""
        self._track()
        return self._signed_micros

    def awaited_micros(self) -> int:
        """The liability of the quotes whose results are not yet overdue."""
        self._track()
        quotes = [self._unfiled.get(key) or self._book.quotes[key] for key in self._awaited]
        return sum([quote.liability_micros for quote in quotes])

    def file_all(self) -> None:
        self._track()
        for ours in list(self._unfiled):
            self._file(ours)

    def sharpen_sums(self) -> None:
        """An RFQ needs the exact room. Others soon will, so keep up with the filing for a time."""
        self._to_file_ahead = FILE_AHEAD
        self.file_all()

    def is_filing_ahead(self) -> bool:
        """The book's ceiling counts only what is filed, so that too is a reason."""
        return self._to_file_ahead > 0 or self._exposure.places_left() < MAX_UNFILED + MAX_FRESH

    def file_ahead(self) -> bool:
        """Idle work. False if there was none."""
        if not ((self._fresh or self._unfiled) and self.is_filing_ahead()):
            return False
        self._to_file_ahead = max(self._to_file_ahead - 1, 0)
        self._track()
        self._file(next(iter(self._unfiled)))
        return True

    def doubt_overdue(self, monotonic: float) -> bool:
        """True if there were any."""
        self._track()
        overdue = [key for key, due in self._awaited.items() if due <= monotonic]
        for quote_id in overdue:
            self._doubt(quote_id)
        return bool(overdue)

    def on_ack(self, ack: Ack) -> bool:
        """False if the ack is not about a quote of ours."""
        self._track()
        token = ack.quote_fingerprint or ack.client_quote_id
        ours = self._named(token) if token else _text(ack.request_id).lower()
        if ours is None or (trail := self._trails.get(ours)) is None:
            return False
        if trail.accepted or ack.error == "duplicate_quote":
            return True  # refusing a copy says nothing about the original
        if not ack.accepted:
            self._file(ours)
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
        self._track()
        ours = self._named(result.quote_id) or self._named(result.client_quote_id)
        status = result.status if result.status == "not_filled" else _text(result.status).lower()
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

    def _named(self, name: object) -> str | None:
        """The quote that the venue calls so. It may change the case of a name."""
        ours = self._by_name.get(name) if type(name) is str else None
        return ours or self._by_name.get(_text(name).lower())

    def _track(self) -> None:
        if not self._fresh:
            return
        for quoted in self._fresh:
            ours, token = to_builtins(quoted.rfq.request_id), token_of(quoted.raw_quote)
            self._trails[ours] = _Trail(token)
            self._by_name[token] = ours
            self._unfiled[ours] = quoted
            expires_at = (quoted.rfq.expires_at_ms - self._clock.offset_ms) / 1000
            self._awaited[ours] = expires_at + RESULT_PATIENCE
            self._signed_micros += (liability := quoted.liability_micros)
            if liability > self._largest_liability:
                self._largest_liability = liability
        self._fresh.clear()
        while len(self._unfiled) > MAX_UNFILED:
            self._file(next(iter(self._unfiled)))

    def _file(self, ours: str) -> None:
        if quoted := self._unfiled.pop(ours, None):
            self._exposure.unfiled -= quoted.liability_micros
            self._book.put_quote(quoted.commitment)

    def _close(self, ours: str, reason: str) -> None:
        if quoted := self._unfiled.pop(ours, None):
            self._exposure.drop_unfiled(quoted.liability_micros)
            self._forget(ours)
            self._scheduler.emit(QuoteClosed(ours, reason))
        else:
            self._book.close(ours, reason)

    def _book_fill(self, result: Result, ours: str | None, request_id: str) -> None:
        self._file(ours or request_id)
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
        if quote_id and (name := quote_id.lower()) not in self._by_name:
            trail.quote_id, trail.name = quote_id, name
            self._by_name[name] = ours

    def _doubt(self, ours: str) -> None:
        self._awaited.pop(ours, None)
        self._file(ours)
        if ours not in self._book.unknown:
            # The venue's id goes into the ledger, so a late result still matches after a restart.
            quote_id = self._clean(self._trails[ours].quote_id)
            self._book.quotes[ours] = structs.replace(self._book.quotes[ours], quote_id=quote_id)
            self._book.doubt(ours)

    def _forget(self, ours: str) -> None:
        trail = self._trails.pop(ours)
        self._by_name.pop(trail.token, None)
        self._by_name.pop(trail.name, None)
        self._awaited.pop(ours, None)


def _text(value: object) -> str:
    """An id or a word from the venue, or "" if there is none."""
    if type(value) is str:
        return "" if value == NIL_UUID else value[:MAX_ID_LENGTH]
    return str(value)[:MAX_ID_LENGTH] if type(value) is int else ""


def _whole(value: object) -> int:
    """A positive amount sent as a number or as digits, or 0 if it is anything else."""
    digits = _text(value)
    return int(digits) if digits.isascii() and digits.isdigit() and len(digits) <= 18 else 0
