"""The passes. Only one that has read everything frees anything."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from quotewire._core.api import ITEMS_PER_SLICE, Api, ReadFailed
from quotewire._core.commitment import Commitment
from quotewire._core.recent import RecentIds
from quotewire._core.scheduler import Flow, Scheduler
from quotewire._risk.book import Book
from quotewire.events import Notice, Reconciled
from quotewire.polymarket._clock import Certainty
from quotewire.polymarket._ids import condition_id_of, key_in
from quotewire.polymarket._prices.legs import Legs
from quotewire.polymarket._quotes import DECIDED_WITHIN_MS, MATCHED, QuoteTracker
from quotewire.polymarket._reconcile.cash import Cash
from quotewire.polymarket._reconcile.positions import Positions
from quotewire.polymarket._reconcile.rows import (
    Lists,
    Position,
    Purchase,
    position_in,
    purchase_in,
)
from quotewire.polymarket._reconcile.trades import Settlements, Trades
from quotewire.polymarket._terms import in_e6

BUSY_EVERY, IDLE_EVERY = 3.0, 15.0
POSITIONS_EVERY, SECONDS_PER_PAGE = 15.0, 2.0
LISTED_WITHIN_MS = 300_000  # our guess at the longest that the lists lag
LOOK_BACK_MS, LOOK_BACK_EVERY = 3_600_000, 300.0  # for rows that come even later than that
UNREAD_AFTER = 600.0  # with positions unread for so long, any of them may have been lost
CONDITIONS_AT_ONCE = 20
OPEN = "OPEN,PARTIAL"
# The venue refuses the last of these in a list with others.
EVERY_STATUS = (f"{OPEN},RESOLVED_WIN,RESOLVED_LOSS,RESOLVED_PARTIAL", "REDEEMABLE")


class Reconciler:
    def __init__(
        self,
        api: Api,
        cash: Cash,
        *,
        wallet: str,
        book: Book,
        tracker: QuoteTracker,
        legs: Legs,
        scheduler: Scheduler,
        certainty: Certainty,
        execution_seconds: int,
        booked_ids: Iterable[str],
        on_pass: Callable[[int | None], object],
    ) -> None:
        self.accounted_until = -math.inf  # for a fleet
        self._api, self._cash, self._user = api, cash, f"user={wallet.lower()}"
        self._book, self._tracker, self._scheduler = book, tracker, scheduler
        self._certainty, self._on_pass = certainty, on_pass
        self._ends_within_ms = DECIDED_WITHIN_MS + 1000 * execution_seconds
        self._settled = Settlements(key for key in booked_ids if key not in book.fills)
        self._positions = Positions(book, tracker, legs, self._settled)
        self._lists = Lists(api)
        self._is_running = False
        self._has_read_trades = self._has_read_positions = False
        self._read_until_ms = 0  # by the last read, if that was at a known time
        self._newest_trade_ms = 0
        self._purchases_seen = RecentIds(50_000)
        self._missing: set[str] = set()
        self._positions_due = self._look_back_at = -math.inf
        self._positions_read_at: float | None = None

    def hurry(self, within: float = 0) -> None:
        if not self._is_running:
            self._scheduler.no_later_than("reconcile", within, self._begin)

    def keep_house(self) -> None:
        if self._book.quotes or self._tracker.executing:
            self.hurry(BUSY_EVERY)

    def unread(self) -> tuple[int, int]:
        """The most that fills which may have ended could yet win, and lose."""
        now = self._api.monotonic
        if self._positions_read_at is None:
            self._positions_read_at = now
        fills, is_blind = self._book.fills, now - self._positions_read_at >= UNREAD_AFTER
        unread = fills.keys() if is_blind else self._missing & fills.keys()
        wins, losses = (0, 0) if is_blind else self._positions.unbooked()
        if not (is_blind or self._has_read_positions):  # any may have won while we were down
            wins = sum(in_e6(fill.size) - fill.liability_micros for fill in fills.values())
        return wins, losses + sum(fills[key].liability_micros for key in unread)

    def _begin(self) -> None:
        self._is_running = True
        self._scheduler.spawn(self._run())

    def _run(self) -> Flow[None]:
        book, began, problems = self._book, self._api.monotonic, list[str]()
        heard_ms = self._certainty.heard_ms
        passed_ms = self._certainty.passed_ms(self._scheduler.now)
        yield from self._attempt(self._read_trades(passed_ms, heard_ms), problems)
        balance = yield from self._attempt(self._cash.read(), problems)
        listed_by_ms = 0 if problems else self._listed_by_ms(passed_ms)
        if not problems:
            self._cash.note_freed(self._tracker.take_closed_micros(), began)
            self._cash.weigh(balance, began)
            yield from self._free(lambda: self._tracker.unchosen(heard_ms, ITEMS_PER_SLICE))
        if began >= self._positions_due:
            yield from self._attempt(self._read_positions(listed_by_ms, passed_ms), problems)
            if not problems:
                yield from self._free(lambda: self._doubted(listed_by_ms))
                behind_ms = passed_ms - listed_by_ms + DECIDED_WITHIN_MS
                self.accounted_until = began - behind_ms / 1000
        problem = self._api.clean("; ".join(problems)) or None
        self._scheduler.emit(Reconciled(problem, balance, None, book.unexplained))
        self._on_pass(self._cash.spendable)
        self._is_running = False
        is_busy = book.quotes or self._tracker.executing or problem
        self._scheduler.after("reconcile", BUSY_EVERY if is_busy else IDLE_EVERY, self._begin)

    def _attempt(self, flow: Flow[Any], problems: list[str]) -> Flow[Any]:
        try:
            return (yield from flow)
        except ReadFailed as failure:
            problems.append(str(failure))
            return None

    # Freeing quotes.

    def _listed_by_ms(self, passed_ms: int) -> int:
        """A confirmed trade that is newer than any row shows how far behind the lists are."""
        unlisted = [
            trail.quote.expires_at_ms
            for fill_id, trail in self._tracker.executing.items()
            if trail.is_confirmed and fill_id in self._book.fills
        ]
        stalled_at = [at_ms for at_ms in unlisted if at_ms > self._newest_trade_ms]
        return min([passed_ms - LISTED_WITHIN_MS, *stalled_at])

    def _doubted(self, listed_by_ms: int) -> list[Commitment]:
        quotes = map(self._book.quotes.__getitem__, self._book.unknown)
        over = [it for it in quotes if it.expires_at_ms + self._ends_within_ms <= listed_by_ms]
        # The position and the cash may show one of these, and be taken for the match beside it.
        matched = {trail.key for trail in self._tracker.executing.values()}
        trails = (self._tracker.open[it.id] for it in over)
        over = [it.quote for it in trails if it.row_id or it.key not in matched]
        return over[: 10 * ITEMS_PER_SLICE]

    def _free(self, next_slice: Callable[[], list[Commitment]]) -> Flow[None]:
        while quotes := next_slice():
            for quote in quotes:
                self._book.close(quote.id, "not_chosen")
            now = self._api.monotonic
            self._cash.note_freed(self._tracker.take_closed_micros(), now)
            self._cash.count(now)
            yield from self._scheduler.sleep(0)

    # Reading.

    def _read_trades(self, passed_ms: int, heard_ms: int) -> Flow[None]:
        rows: list[Purchase | None] = []
        is_dated = self._certainty.knows_the_date()  # or the next read would be of all history
        looks_back = self._api.monotonic >= self._look_back_at
        path = f"/v2/activity?{self._user}&type=TRADE&start={self._start_seconds(looks_back)}"
        try:
            yield from self._lists.read(
                path, lambda row: rows.append(purchase_in(row, self._tracker.wallet))
            )
        except ReadFailed:
            yield from self._book_trades(list(filter(None, rows)), heard_ms)
            raise
        yield from self._book_trades(list(filter(None, rows)), heard_ms)
        self._has_read_trades, self._read_until_ms = True, passed_ms if is_dated else 0
        if looks_back:
            self._look_back_at = self._api.monotonic + LOOK_BACK_EVERY

    def _start_seconds(self, looks_back: bool) -> int:
        book, wall_ms = self._book, self._scheduler.now.wall_ms
        back_ms = LOOK_BACK_MS if looks_back or not self._read_until_ms else 0
        starts = [(self._read_until_ms or wall_ms) - back_ms - 2 * LISTED_WITHIN_MS]
        starts += [book.quotes[key].expires_at_ms for key in book.unknown]
        starts += [fill.expires_at_ms for fill in book.fills.values() if fill.estimated]
        return max(min(starts) // 60_000 - 1, 0) * 60

    def _book_trades(self, rows: list[Purchase], heard_ms: int) -> Flow[None]:
        purchases: dict[str, list[Purchase]] = {}
        for row in sorted(rows, key=lambda row: row.at_ms):
            purchases.setdefault(row.id, []).append(row)
        ordered = list(purchases.values())
        for start in range(0, len(ordered), ITEMS_PER_SLICE):
            trades = Trades(self._book, self._tracker, self._settled, heard_ms)
            for purchase in map(trades.total_of, ordered[start : start + ITEMS_PER_SLICE]):
                self._newest_trade_ms = max(self._newest_trade_ms, purchase.at_ms)
                before = self._book.fills.get(purchase.id)
                is_news = bool(purchase.key) and trades.take(purchase)
                is_first_sight = self._purchases_seen.add(purchase.id)
                age = (self._scheduler.now.wall_ms - purchase.at_ms) / 1000
                if before and is_news and not is_first_sight:  # another row of one transaction
                    self._cash.note_listed(purchase.cost - before.liability_micros, age)
                elif is_first_sight and (is_news or self._has_read_trades):
                    self._cash.note_listed(purchase.cost, age)
            yield from self._scheduler.sleep(0)

    def _read_positions(self, listed_by_ms: int, passed_ms: int) -> Flow[None]:
        found: dict[str, Position] = {}

        def take(row: dict[str, Any]) -> None:
            position = position_in(row)
            found[position.key] = position

        path, held_before = f"/v2/positions/combos?{self._user}", set(self._book.fills)
        self._positions_due = self._api.monotonic + POSITIONS_EVERY
        try:
            pages = yield from self._lists.read(f"{path}&status={OPEN}", take)
            for status in EVERY_STATUS:
                keys = [key for key in self._positions.fills_by_token() if key and key not in found]
                conditions = list(dict.fromkeys(map(condition_id_of, keys)))
                for start in range(0, len(conditions), CONDITIONS_AT_ONCE):
                    named = ",".join(conditions[start : start + CONDITIONS_AT_ONCE])
                    query = f"{path}&status={status}&condition_id={named}"
                    pages += yield from self._lists.read(query, take)
        except ReadFailed:
            yield from self._book_positions(found, 0)
            raise
        self._note_missing(found, listed_by_ms)
        self._judge_unlisted(found, held_before, listed_by_ms)
        # A trade that is never listed holds back the time for all else, but must itself settle.
        yield from self._book_positions(found, listed_by_ms and passed_ms - LISTED_WITHIN_MS)
        self._has_read_positions = True
        self._positions_read_at = now = self._api.monotonic
        self._positions_due = max(self._positions_due, now + min(SECONDS_PER_PAGE * pages, 120))

    def _note_missing(self, found: dict[str, Position], listed_by_ms: int) -> None:
        shown = {key for key, position in found.items() if position.is_understood}
        due = (key for key, fill in self._book.fills.items() if fill.at_ms < listed_by_ms)
        missing = {key for key in due if key_in(key) not in shown and not key.startswith(MATCHED)}
        if new := sorted(missing - self._missing):
            detail = f"no readable position shows {new[0]}, which goes on counting"
            detail += "; check it, and `release` it"
            self._scheduler.emit(Notice("position_missing", detail))
        self._missing = missing if listed_by_ms else self._missing

    def _judge_unlisted(self, found: dict[str, Position], asked: set[str], by_ms: int) -> None:
        book, executing, index = (
            self._book,
            self._tracker.executing,
            self._positions.fills_by_token(),
        )
        for fill in [fill for key, fill in book.fills.items() if key.startswith(MATCHED)]:
            if fill.id in asked:
                key = key_in(fill.id)
                self._positions.judge_unlisted(fill, found.get(key), index[key], by_ms)
        for fill_id in executing.keys() - book.fills.keys():
            del executing[fill_id]

    def _book_positions(self, found: dict[str, Position], listed_by_ms: int) -> Flow[None]:
        positions = list(found.values())
        self._positions.foresee(found)
        for start in range(0, len(positions), ITEMS_PER_SLICE):
            index = self._positions.fills_by_token()
            now_ms = self._scheduler.now.wall_ms + self._certainty.behind_ms  # it dates a loss
            for position in positions[start : start + ITEMS_PER_SLICE]:
                self._positions.take(position, index.get(position.key, []), now_ms, listed_by_ms)
            yield from self._scheduler.sleep(0)
