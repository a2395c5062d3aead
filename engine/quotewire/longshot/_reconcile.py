"""Checks our book against the venue's, over HTTP.

Anything may be added on partial evidence. A quote is released only if its RFQ was over before
the venue's open positions were read, that read was whole, and the reserved balance agrees.
"""

from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, Any, TypeVar
from urllib.parse import quote as escape
from urllib.parse import urlencode

from msgspec import Meta, Struct, structs

from quotewire._backoff import retry_after_seconds
from quotewire._book import Book
from quotewire._commitment import MAX_ID_LENGTH, MAX_STORED, Commitment
from quotewire._errors import DecodeError
from quotewire._json import read
from quotewire._money import from_micros, to_micros
from quotewire._scheduler import Flow, Scheduler
from quotewire.events import Reconciled
from quotewire.longshot._model import EVEN_ODDS, MAX_U64, Asset
from quotewire.longshot._quotes import UNNAMED
from quotewire.longshot._terms import odds_as_decimal

INTERVAL = 30.0
INTERVAL_IN_DOUBT = 5.0
AUCTION_GRACE_MS = 15_000  # where the venue cannot say that an RFQ is over, wait this long
MAX_PAGES = 250
MAX_LOOKUPS = 250  # of each kind, in one pass
FINAL_RFQ_STATUSES = ("completed", "failed", "cancelled", "timeout")
_OVER = ("won", "lost", "voided", "cancelled")

T = TypeVar("T")
_Amount = Annotated[int, Meta(ge=0, le=MAX_STORED)]
_Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]


class _Leg(Struct):
    market_id: int
    direction: str
    outcome: str | None = None
    asset: str | None = None
    duration_secs: _Amount | None = None
    window_start_ms: _Amount | None = None


class _Position(Struct):
    """`wager_micros` is the account's own stake, which for a maker is its liability."""

    wager_micros: _Amount
    payout_micros: _Amount
    id: _Id | None = None
    position_id: _Id | None = None
    status: str = "open"
    role: str = "maker"
    taker_address: _Id | None = None
    created_at_ms: _Amount | None = None
    resolved_at_ms: _Amount | None = None
    pnl_micros: int | None = None
    legs: list[_Leg] | None = None

    def __post_init__(self) -> None:
        if not self.key:
            raise ValueError("a position has no id")

    @property
    def key(self) -> str:
        return self.position_id or self.id or ""


class _Page(Struct):
    positions: list[_Position]
    next_cursor: str | None = None
    partial: bool = False


class _Available(Struct):
    available_micros: int


class _Reserved(Struct):
    reserved_micros: _Amount


class _Override(Struct):
    max_profit_micros: _Amount


class _Caps(Struct):
    max_price_market_payout: _Amount = MAX_STORED
    max_mention_market_payout: _Amount = MAX_STORED
    default_max_profit_micros: _Amount = MAX_STORED
    overrides: list[_Override] = []


class _RfqStatus(Struct):
    status: str


class _Failed(Exception):
    def __init__(self, problem: str, status: int = 0) -> None:
        super().__init__(problem)
        self.status = status


class Reconciler:
    def __init__(
        self,
        api_url: str,
        book: Book,
        scheduler: Scheduler,
        certain_time_ms: Callable[[], int],
        clean: Callable[[object], str],
    ) -> None:
        self.attempted = False
        self.max_payout = MAX_U64
        self._api_url = api_url.rstrip("/")
        self._book = book
        self._scheduler = scheduler
        self._certain_time_ms = certain_time_ms
        self._clean = clean
        self._headers: dict[str, str] = {}
        self._version = 1
        self._running = False
        self._again = False
        self._not_before = 0.0
        self._problem: str | None = None
        self._asked_at: dict[str, float] = {}

    def logged_in(self, token: str | None, version: int) -> None:
        usable = token and token.isascii() and token.isprintable()
        self._headers = {"Authorization": f"Bearer {token}"} if usable else {}
        self._version = version
        self.run_soon()

    def run_soon(self) -> None:
        if self._running:
            self._again = True
        else:
            self._schedule(0)

    def _schedule(self, seconds: float) -> None:
        wait = max(seconds, self._not_before - self._scheduler.now.monotonic)
        self._scheduler.after("reconcile", wait, lambda: self._scheduler.spawn(self._run()))

    def _run(self) -> Flow[None]:
        self._running, self._again, self._problem = True, False, None
        try:
            report = yield from self._compare()
        except _Failed as failure:
            report = Reconciled(self._clean(failure), unexplained_micros=self._book.unexplained)
        self._scheduler.emit(report)
        self._running, self.attempted = False, True
        self._not_before = max(self._not_before, self._scheduler.now.monotonic + 1)
        hurry = self._book.unknown or self._book.unexplained
        self._schedule(0 if self._again else INTERVAL_IN_DOUBT if hurry else INTERVAL)

    def _compare(self) -> Flow[Reconciled]:
        if not self._headers:
            raise _Failed("the login gave no session token")
        book = self._book
        finished = yield from self._quotes_with_finished_rfqs()
        held_before = {**book.lapsed, **book.fills}
        balance = yield from self._get_if_offered("/v1/user/reserved_balance", _Reserved)
        # Whatever was open around the time of that read may be part of the balance.
        held = held_before | book.fills
        undecided = sum(q.liability_micros for q in book.quotes.values() if q.id not in finished)
        undecided += book.exposure.unfiled

        positions = yield from self._open_positions()
        for position in positions.values():
            yield from self._adopt(position)
        gone = [key for key in held_before if key not in positions and not key.startswith(UNNAMED)]
        unread = yield from self._settle(gone)
        yield from self._search_history(finished, unread)

        if balance is None and self._version == 1:
            self._problem = self._problem or "the reserved balance is not available"
        elif balance is not None and self._problem is None:
            explained = undecided + sum(p.wager_micros for p in positions.values())
            explained += sum(f.liability_micros for key, f in held.items() if key not in positions)
            gap = balance.reserved_micros - explained
            in_doubt = sum(quote.liability_micros for quote in finished.values())
            book.set_unexplained(max(gap - in_doubt, 0))
            if gap > 0:
                self._problem = f"the venue holds {from_micros(gap)} USDC more than it lists"
        if self._problem is None:
            for quote_id in finished:
                book.close(quote_id, "reconciled")

        free = None
        with suppress(_Failed):  # neither of these bears on what we owe
            free = yield from self._get_if_offered("/v1/user/available_balance", _Available)
            yield from self._read_caps()
        return Reconciled(
            self._problem,
            free.available_micros if free else None,
            balance.reserved_micros if balance else None,
            book.unexplained,
        )

    def _read_caps(self) -> Flow[None]:
        route = "/v1/mm/max_payouts" if self._version == 1 else "/v1/mm/profit_caps"
        if caps := (yield from self._get_if_offered(route, _Caps)):
            # An RFQ does not show its category, so take the lowest cap, and apply it to the payout.
            *general, overrides = structs.astuple(caps)
            self.max_payout = min(general + [cap.max_profit_micros for cap in overrides])

    def _quotes_with_finished_rfqs(self) -> Flow[dict[str, Commitment]]:
        now_ms = self._certain_time_ms()
        quotes = [self._book.quotes[quote_id] for quote_id in self._book.unknown]
        overdue = {q.id: q for q in quotes if q.expires_at_ms + AUCTION_GRACE_MS < now_ms}
        if self._version == 1:
            return overdue
        finished = {}
        for quote in quotes[:MAX_LOOKUPS]:
            rfq = yield from self._get_if_offered(f"/v1/mm/rfq/{quote.id}/status", _RfqStatus)
            if rfq.status in FINAL_RFQ_STATUSES if rfq else quote.id in overdue:
                finished[quote.id] = quote
        self._again = self._again or (len(quotes) > MAX_LOOKUPS and bool(finished))
        return finished

    def _open_positions(self) -> Flow[dict[str, _Position]]:
        if self._version == 1:
            rows = yield from self._pages({"status": "open"})
        else:
            page = yield from self._get("/v1/positions/active", _Page)
            rows = page.positions
            if page.partial or page.next_cursor:
                self._problem = "the venue left positions out of its list"
        return {row.key: row for row in rows if row.status not in _OVER}

    def _adopt(self, position: _Position) -> Flow[None]:
        """Book a position that we had missed, or complete one that we had only guessed at."""
        known = self._book.fills.get(position.key)
        complete = (
            known.legs and not known.estimated if known else self._book.is_booked(position.key)
        )
        if position.role == "taker" or complete:
            return
        if position.legs is None:
            position.legs = yield from self._legs_of(position)
        fill = self._as_fill(position)
        known = self._book.fills.get(position.key) or self._unnamed_twin(fill)
        if known is None:
            self._book.fill(fill)
        elif known.estimated or known.id != fill.id or (fill.legs and not known.legs):
            base = known if known.legs else structs.replace(fill, quote_id=known.quote_id)
            terms = fill if known.estimated else known
            amended = structs.replace(
                base,
                id=fill.id,
                liability_micros=terms.liability_micros,
                size=terms.size,
                price=terms.price,
                estimated=False,
            )
            self._book.amend(known.id, amended)

    def _legs_of(self, position: _Position) -> Flow[list[_Leg] | None]:
        try:
            detail = yield from self._get(_path_of(position.key), _Position)
        except _Failed as failure:
            if failure.status == 429:
                raise
            return None  # book it all the same: unknown legs count against every limit
        return detail.legs

    def _unnamed_twin(self, fill: Commitment) -> Commitment | None:
        for other in self._book.fills.values():
            if other.id.startswith(UNNAMED) and _could_be(fill, other):
                return other
        return None

    def _as_fill(self, position: _Position) -> Commitment:
        legs = position.legs or []
        ends = [
            leg.window_start_ms + 1000 * leg.duration_secs
            for leg in legs
            if leg.window_start_ms and leg.duration_secs
        ]
        stake = max(position.payout_micros - position.wager_micros, 0)
        odds = position.payout_micros * EVEN_ODDS // stake if stake else 0
        assets = dict.fromkeys((leg.asset or "").upper() for leg in legs)
        fill = Commitment(
            id=self._clean(position.key),
            at_ms=position.created_at_ms or self._scheduler.now.wall_ms,
            liability_micros=position.wager_micros,
            size=from_micros(stake),
            price=odds_as_decimal(odds) if odds else Decimal(0),
            legs=tuple(self._clean(f"{leg.market_id}:{leg.direction.lower()}") for leg in legs),
            assets=tuple(asset for asset in assets if asset in Asset.__members__),
            taker=self._clean(position.taker_address or "").lower(),
            ends_at_ms=min(max(ends), MAX_STORED) if legs and len(ends) == len(legs) else None,
        )
        # v1 lists no taker, but the quote that this came from knows.
        takers = {q.taker for q in self._book.quotes.values() if _could_be(fill, q)}
        return (
            structs.replace(fill, taker=takers.pop())
            if len(takers) == 1 and not fill.taker
            else fill
        )

    def _settle(self, fill_ids: list[str]) -> Flow[list[str]]:
        """Read how these fills ended. Returns those that the venue would not show singly."""
        # Longest unasked first, so that a few stubborn ones cannot starve the rest.
        self._asked_at = {key: self._asked_at.get(key, 0.0) for key in fill_ids}
        unread = []
        for fill_id in sorted(fill_ids, key=self._asked_at.__getitem__)[:MAX_LOOKUPS]:
            self._asked_at[fill_id] = self._scheduler.now.monotonic
            position = yield from self._get_if_offered(_path_of(fill_id), _Position)
            if position is None:
                unread.append(fill_id)
            else:
                self._book_outcome(fill_id, position)
        return unread

    def _search_history(self, finished: dict[str, Commitment], unread: list[str]) -> Flow[None]:
        """Find outcomes that `_settle` could not, and fills that came and went unseen."""
        book = self._book
        sought = [*finished.values(), *filter(None, map((book.lapsed | book.fills).get, unread))]
        sought += [fill for fill in book.fills.values() if fill.id.startswith(UNNAMED)]
        if not sought:
            return
        since_ms = min(item.at_ms for item in sought) - 60_000
        try:
            rows = yield from self._pages({"sort": "date_desc"}, since_ms)
        except _Failed as failure:
            if failure.status == 404:
                return
            raise
        for row in rows:
            if row.status not in _OVER or (row.created_at_ms or since_ms) < since_ms:
                continue
            if not book.is_booked(row.key):
                row.legs = yield from self._legs_of(row)
                # History shows no role, so take only what one of our own quotes explains.
                fill = self._as_fill(row)
                if any(_could_be(fill, item) for item in sought):
                    yield from self._adopt(row)
            self._book_outcome(row.key, row)

    def _book_outcome(self, fill_id: str, position: _Position) -> None:
        fill = self._book.fills.get(fill_id) or self._book.lapsed.get(fill_id)
        if fill is None or position.status not in _OVER:
            return
        # Leg outcomes are the taker's. The venue does not say whose side `status` takes.
        outcomes = {leg.outcome for leg in position.legs or []}
        if position.status in ("voided", "cancelled"):
            outcome, profit = "voided", 0
        elif "lost" in outcomes or (outcomes != {"won"} and (position.pnl_micros or 0) > 0):
            stake = self._as_fill(position).size if fill.estimated else fill.size
            outcome, profit = "won", to_micros(stake)
        else:
            outcome = "lost"
            profit = -(position.wager_micros if fill.estimated else fill.liability_micros)
        now_ms = self._scheduler.now.wall_ms
        self._book.settle(fill_id, outcome, profit, min(position.resolved_at_ms or now_ms, now_ms))

    def _pages(self, query: dict[str, Any], since_ms: int = 0) -> Flow[list[_Position]]:
        """Every row that could be read. If that is not all of them, `_problem` says so."""
        rows: list[_Position] = []
        cursors: set[str] = set()
        query = {**query, "limit": 100}
        while len(cursors) < MAX_PAGES:
            try:
                page = yield from self._get(f"/v1/positions?{urlencode(query)}", _Page)
            except _Failed as failure:
                if not rows:
                    raise
                self._problem = self._clean(failure)
                return rows
            rows += page.positions
            if page.partial:
                self._problem = "the venue left positions out of its list"
            far_enough = rows and (rows[-1].created_at_ms or since_ms) < since_ms
            if not page.next_cursor or far_enough:
                return rows
            if page.next_cursor in cursors:
                break
            cursors.add(page.next_cursor)
            query["cursor"] = page.next_cursor
        self._problem = "the venue's list of positions does not end"
        return rows

    def _get_if_offered(self, path: str, kind: type[T]) -> Flow[T | None]:
        try:
            return (yield from self._get(path, kind))
        except _Failed as failure:
            if failure.status in (403, 404):
                return None
            raise

    def _get(self, path: str, kind: type[T]) -> Flow[T]:
        route = path.partition("?")[0]
        if self._scheduler.now.monotonic < self._not_before - 0.001:
            raise _Failed(f"{route}: waiting, as the venue asked", 429)
        reply = yield from self._scheduler.http("GET", self._api_url + path, self._headers)
        if reply.status == 429:
            now = self._scheduler.now
            wait = retry_after_seconds(reply.retry_after, now.wall_ms, INTERVAL_IN_DOUBT)
            self._not_before = now.monotonic + wait
        if reply.status != 200:
            raise _Failed(f"{route}: {reply.problem}", reply.status)
        try:
            return read(reply.body, kind)
        except DecodeError as error:
            raise _Failed(f"{route}: {error}") from None


def _path_of(position_id: str) -> str:
    return f"/v1/positions/{escape(position_id, safe='')}"


def _could_be(fill: Commitment, ours: Commitment) -> bool:
    """Whether a position at the venue may have come from this quote or unnamed fill."""
    if fill.legs and ours.legs:
        return set(fill.legs) == set(ours.legs) and fill.liability_micros <= ours.liability_micros
    return ours.estimated or fill.liability_micros == ours.liability_micros
