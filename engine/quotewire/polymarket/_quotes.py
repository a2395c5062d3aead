"""Follows each signed quote, through the frames that speak of it."""

from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum, auto

from msgspec import Struct, structs

from quotewire._core.actions import Send
from quotewire._core.commitment import Commitment
from quotewire._core.errors import DecodeError
from quotewire._core.scheduler import Scheduler
from quotewire._risk.book import Book
from quotewire.events import Notice, QuoteAccepted
from quotewire.polymarket import _frames as frames
from quotewire.polymarket import _ids
from quotewire.polymarket._account import Account
from quotewire.polymarket._checks import amount
from quotewire.polymarket._events import Quoted
from quotewire.polymarket._terms import NO, in_e6

DECIDED_WITHIN_MS = 15_000  # of the deadline: 10 s for the taker, 1 s of last look, and a margin
REMEMBERED_QUOTES = 20_000  # that were closed, in case word of one comes late
MATCHED = "matched:"  # starts the id of a fill that the venue's lists have yet to show
_IN_PROGRESS = ("MATCHED", "MINED", "RETRYING", "CONFIRMED")


class Stage(Enum):
    """Of a quote's execution."""

    UNHEARD = auto()
    CLAIMED = auto()  # by a listed trade that nothing else of ours fits; any word counts afresh
    MATCHED = auto()
    LISTED = auto()  # under its own hash
    FAILED = auto()


class Trail(Struct, gc=False):
    quote: Commitment
    token: bytes  # empty if the journal had no room for the legs
    quote_id: str = ""
    value_e6: int = 0  # of the RFQ, which a restart forgets
    decision: str = ""  # at a last look
    wants_cancel: bool = False
    has_cancel_ack: bool = False
    stage: Stage = Stage.UNHEARD
    is_confirmed: bool = False
    fill_id: str = ""
    tx_hash: str = ""
    heard_ms: int = 0  # when its execution was last spoken of
    is_followed: bool = False  # on this connection, so word of its hash will come
    row_id: str = ""  # of a listed trade that may be this one, going by its terms

    @property
    def key(self) -> str:
        return _ids.key_of(self.token) if self.token else ""


class QuoteTracker:
    def __init__(
        self,
        book: Book,
        scheduler: Scheduler,
        account: Account,
        serial: Callable[[], int],
        clean: Callable[[object], str],
    ) -> None:
        self.open = {key: _trail_of(quote) for key, quote in book.quotes.items()}
        self.can_send = False
        self.fresh: list[tuple[Quoted, bytes]] = []  # these count in `Exposure.unfiled`
        self.closed: dict[str, Trail] = {}
        self.executing: dict[str, Trail] = {}  # by the id of the fill that stands for it
        self._closed_order: deque[str] = deque()
        self.wallet, self._serial = account.wallet, serial
        self._closed_micros = 0
        self._book, self._scheduler, self._account, self._clean = book, scheduler, account, clean
        book.on_quote_gone = self._remember

    def file(self) -> bool:
        """Do the paperwork of `fresh` quotes, before anything looks for one. False if none was."""
        if not self.fresh:
            return False
        for quoted, token in self.fresh:
            quote = quoted.commitment
            self.open[quote.id] = Trail(quote, token, "", quoted.rfq.value_e6)
            self._book.exposure.unfiled -= quote.liability_micros
            self._book.put_quote(quote)
        self.fresh.clear()
        return True

    def replace(self, trail: Trail, quote: Commitment) -> None:
        trail.quote = quote
        self._book.put_quote(quote)

    def doubt(self, rfq_id: str) -> None:
        """It counts until the lists have had time to show it."""
        if (trail := self.open.get(rfq_id)) and rfq_id not in self._book.unknown:
            self.replace(trail, structs.replace(trail.quote, quote_id=self._clean(trail.quote_id)))
            self._book.doubt(rfq_id)

    def doubt_all(self) -> None:
        self.file()
        for rfq_id in self.open:
            self.doubt(rfq_id)
        for trail in self.executing.values():
            trail.is_followed = False

    def cancel(self, rfq_id: str) -> None:
        """The ack proves nothing, so the quote goes on counting."""
        self.file()
        if (trail := self.open.get(rfq_id)) and not (trail.wants_cancel or trail.decision):
            trail.wants_cancel = True
            self._send_cancel(trail)

    def cancel_all(self, now_ms: int) -> None:
        self.file()
        for trail in self._undecided(now_ms):
            self.cancel(trail.quote.id)

    def cancel_again(self, now_ms: int) -> None:
        """A cancel may have been refused for now, lost with the connection, or never sent."""
        for trail in self._undecided(now_ms):
            if trail.wants_cancel and not trail.has_cancel_ack:
                self._send_cancel(trail)

    def _undecided(self, now_ms: int) -> list[Trail]:
        since_ms = now_ms - DECIDED_WITHIN_MS
        return [trail for trail in self.open.values() if trail.quote.expires_at_ms > since_ms]

    def on_ack(self, ack: frames.QuoteAck) -> None:
        if (trail := self.open.get(ack.rfq_id)) and not trail.quote_id:
            trail.quote_id = ack.quote_id[:128]
            self._scheduler.emit(QuoteAccepted(ack.rfq_id, self._clean(trail.quote_id)))
            if trail.wants_cancel:
                self._send_cancel(trail)

    def on_cancel_ack(self, ack: frames.CancelAck) -> None:
        if trail := self.open.get(ack.rfq_id):
            trail.has_cancel_ack = True

    def on_refusal(self, rfq_id: str, code: str) -> None:
        if (trail := self.open.get(rfq_id)) and not trail.quote_id:  # else it refuses some copy
            self._book.reject(rfq_id, code)

    def on_trade(self, trade: frames.Trade) -> None:
        """At a price no better than ours, it should have been ours, although we heard nothing."""
        if (trail := self.open.get(trade.rfq_id)) is None or trail.decision == "DECLINE":
            return
        ours, theirs = in_e6(trail.quote.price), amount(trade.price_e6)
        if not theirs or (theirs >= ours if trail.quote.side == NO else theirs <= ours):
            self.doubt(trade.rfq_id)

    def on_execution(self, update: frames.Execution, now_ms: int) -> bool:
        """False if it is about no quote that we know of."""
        rfq_id, book = update.rfq_id, self._book
        status = update.status.upper() if isinstance(update.status, str) else ""
        if (trail := self.open.get(rfq_id) or self.closed.get(rfq_id)) is None:
            trail = self._recover(rfq_id)
        if trail is None:
            return False
        if trail.is_confirmed or (trail.stage is Stage.FAILED and status != "CONFIRMED"):
            return True
        tx_hash = update.tx_hash.lower()[:66] if isinstance(update.tx_hash, str) else ""
        if self._is_old_news(trail, status, tx_hash):
            return True
        trail.is_confirmed, trail.is_followed = status == "CONFIRMED", True
        if trail.stage is Stage.LISTED:
            self._follow_listed(trail, status, tx_hash)
            return True
        is_first = trail.stage is not Stage.MATCHED  # of two final words, the costly one stands
        trail.stage = Stage.FAILED if status == "FAILED" else Stage.MATCHED
        trail.tx_hash, trail.heard_ms = tx_hash or trail.tx_hash, now_ms
        if status == "FAILED":
            book.close(rfq_id, "failed")
            book.release_fill(trail.fill_id, "failed")
            self.executing.pop(trail.fill_id, None)
        elif is_first:
            self._book_fill(trail, now_ms)
        if status not in (*_IN_PROGRESS, "FAILED"):
            self._scheduler.emit(Notice("unknown_status", self._clean(update.status)))
        return True

    def _is_old_news(self, trail: Trail, status: str, tx_hash: str) -> bool:
        """The lists were quicker than this word, and the trade has even been settled."""
        book = self._book
        row_id = _ids.fill_id(tx_hash, trail.key, self.wallet) if tx_hash else trail.row_id
        if trail.stage in (Stage.LISTED, Stage.FAILED) or status == "FAILED":
            return False
        if row_id in book.fills or not book.is_booked(row_id):
            return False
        if tx_hash:
            book.close(trail.quote.id, "filled")
            book.release_fill(trail.fill_id, "superseded")
            self.executing.pop(trail.fill_id, None)
            trail.stage = Stage.LISTED
        return True

    def note_listed(self, fill_id: str, row_id: str) -> str:
        """The lists have shown this match. Returns the venue's id for its quote, if we know it."""
        if (trail := self.executing.pop(fill_id, None)) is None:
            return ""
        if row_id == _ids.fill_id(trail.tx_hash, trail.key, self.wallet):
            trail.stage = Stage.LISTED
        else:
            trail.stage, trail.row_id = Stage.CLAIMED, row_id
        return self._clean(trail.quote_id)

    def give_up_on(self, fill_id: str) -> None:
        """No list shows this match. Any later word of it counts afresh."""
        self._book.release_fill(fill_id, "superseded")
        if trail := self.executing.pop(fill_id, None):
            trail.stage = Stage.UNHEARD

    def take_closed_micros(self) -> int:
        """The liability of the quotes that have ended, in any way, since the last call."""
        micros, self._closed_micros = self._closed_micros, 0
        return micros

    def recent(self) -> Iterator[Trail]:
        """Every quote that we remember, and that no execution was reported for."""
        self.file()
        trails = (*self.open.values(), *self.closed.values())
        return (trail for trail in trails if trail.stage is Stage.UNHEARD)

    def unchosen(self, before_ms: int, at_most: int) -> list[Commitment]:
        """Decided by then with no word to us. One that we confirmed was chosen: it is in doubt."""
        unknown, last_ms, quotes = self._book.unknown, before_ms - DECIDED_WITHIN_MS, []
        for rfq_id, trail in self.open.items():
            if rfq_id in unknown or trail.quote.expires_at_ms > last_ms:
                continue
            if trail.decision == "CONFIRM":
                self.doubt(rfq_id)
            else:
                quotes.append(trail.quote)
                if len(quotes) == at_most:
                    break
        return quotes

    def _follow_listed(self, trail: Trail, status: str, tx_hash: str) -> None:
        """A list may show a trade that the chain then undoes, or carries out under a new hash."""
        book = self._book
        if (fill := book.fills.get(_ids.fill_id(trail.tx_hash, trail.key, self.wallet))) is None:
            return
        if status == "FAILED":
            trail.stage = Stage.FAILED
            book.release_fill(fill.id, "failed")
        elif tx_hash.isalnum() and tx_hash != trail.tx_hash:
            trail.tx_hash, new_id = tx_hash, _ids.fill_id(tx_hash, trail.key, self.wallet)
            again = book.fills.get(new_id, fill)  # its new row may have come first
            amounts = {"size": again.size, "liability_micros": again.liability_micros}
            book.amend(fill.id, structs.replace(fill, id=new_id, **amounts))

    def _book_fill(self, trail: Trail, now_ms: int) -> None:
        """All of the quote, since no frame says how much filled."""
        quote = trail.quote  # its id at the venue is kept for the exact fill, which it would bar
        trail.fill_id = trail.fill_id or self._new_match_id(trail.key)
        fill = structs.replace(quote, id=trail.fill_id, quote_id="", at_ms=now_ms, estimated=True)
        if not self._book.fill(fill, quote.id) and fill.id not in self._book.fills:
            self._book.amend(fill.id, fill)  # it had been released
        self.executing[fill.id] = trail

    def _new_match_id(self, key: str) -> str:
        """Random, as another process may have quoted the RFQ. A seed may repeat an earlier one."""
        while True:
            fill_id = f"{_ids.fill_id('matched', key, self.wallet)}:{self._serial():x}"
            if not self._book.is_booked(fill_id):
                return fill_id

    def _recover(self, rfq_id: str) -> Trail | None:
        """Of an execution that began before a restart."""
        for fill in self._book.fills.values():
            if fill.request_id == rfq_id:
                trail = _trail_of(structs.replace(fill, id=rfq_id))
                trail.stage = Stage.LISTED
                if fill.id.startswith(MATCHED):
                    trail.stage, trail.fill_id = Stage.MATCHED, fill.id
                    self.executing[fill.id] = trail
                self.open[rfq_id] = trail
                self._remember(rfq_id)
                return trail
        return None

    def _send_cancel(self, trail: Trail) -> None:
        if trail.quote_id and self.can_send:
            self._scheduler.emit(Send(frames.cancel(self._account, trail.quote.id, trail.quote_id)))

    def _remember(self, rfq_id: str) -> None:
        trail = self.closed[rfq_id] = self.open.pop(rfq_id)
        self._closed_micros += trail.quote.liability_micros
        self._closed_order.append(rfq_id)
        if len(self._closed_order) > REMEMBERED_QUOTES:
            self.closed.pop(self._closed_order.popleft(), None)


def _trail_of(quote: Commitment) -> Trail:
    try:
        token = _ids.token_of(quote.legs, quote.side)
    except DecodeError:
        token = b""
    return Trail(quote, token, quote.quote_id)
