"""Staying in step with the venue's books: its positions, quotes, fills and settlements."""

import math
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

from msgspec import Struct

from quotewire._core.errors import DecodeError
from quotewire._core.money import EXACT
from quotewire._core.scheduler import Flow
from quotewire._core.session import State
from quotewire.events import Reconciled
from quotewire.options._desk import READ_LAG
from quotewire.options._keeper import ReadFailed
from quotewire.options._listed import Listed
from quotewire.options._netting import ZERO
from quotewire.options._terms import Contract, trades_of
from quotewire.options._treasurer import Treasurer

RESYNC_EVERY, BLIND_AFTER = 30.0, 120.0
ASK_THE_TIME_EVERY = 3.0
SETTLES_WITHIN_MS = 3_600_000  # after that, an expired option is booked at its last mark
FIRST_HISTORY_MS = 86_400_000  # of fills, for a new ledger; the positions hold the older ones
MAX_OPEN_FILLS = 10_000


class Settlement(Struct, frozen=True):
    price: Decimal  # of the underlying
    fee: Decimal = ZERO
    quantity: Decimal | None = None


class Auditor(Treasurer):
    def _own_obstacle(self) -> str | None:
        if not (self._synced or self._watching):
            return "reading the venue's state"
        if self._awaits_the_day and not self._watching:
            return "reading the venue's clock, which daily_loss needs"
        return "the venue's books cannot be read" if self._is_blind else self._daily_loss.obstacle

    def _on_ready(self) -> None:
        self._advance()
        if not self._watching:
            self._scheduler.spawn(self._keep_in_step(self._connection))

    def _on_lost(self) -> None:
        self._markets.connection_lost()
        self._risk_has_changed()
        super()._on_lost()

    def _keep_in_step(self, connection: int) -> Flow[None]:
        while connection == self._connection and self.state is State.READY:
            try:
                yield from self._resync(connection)
            except ReadFailed as error:
                self._emit(Reconciled(self._quote_text(error)))
                if self._needs_data and self.now.monotonic - self._read_at > BLIND_AFTER:
                    self._is_blind = True
                    self._on_change()
                    self._advance()
                yield from self._scheduler.sleep(self._sync_backoff.next_wait(1))
                continue
            if connection != self._connection:
                return
            self._sync_backoff.reset()
            self._synced, self._is_blind, self._read_at = True, False, self.now.monotonic
            self._first_read_at = min(self._first_read_at, self._read_at)
            self._on_change()
            unreadable = "; ".join(self._holdings.unreadable.values())
            self._emit(Reconciled(self._quote_text(unreadable) or None))
            self._on_housekeeping()
            yield from self._settle_expired()
            wait = ASK_THE_TIME_EVERY if self._awaits_the_day else RESYNC_EVERY
            yield from self._scheduler.sleep(wait)

    def _resync(self, connection: int) -> Flow[None]:
        """Positions come first, so that any fill which they include is read after them."""
        yield from self._prepare()
        began, began_ms = self.now.monotonic, self.venue_time_ms
        rows = (yield from self._read_positions()) if self._rules.enabled else None
        if rows is None and self._needs_data:
            raise ReadFailed("the venue does not list our positions")
        yield from self._read_open_quotes()
        self._cursor = yield from self._read_fills(self._cursor, is_all_we_have=rows is None)
        if connection != self._connection:
            return
        self._compare_quotes(began)
        self._compare_positions(rows, began_ms)
        self._read_from = began
        self._advance()
        yield from self._read_rfqs()

    def _compare_quotes(self, read_at: float) -> None:
        quotes = list(self._desk.resting.values())
        self._close_absent(quotes, read_at)
        for quote in quotes:  # one that keeps its price is never touched, so notice if it is gone
            is_confirmed = quote.id in self._desk.resting and quote.id not in self._book.unknown
            if is_confirmed and read_at - quote.heard_at > 1.5 * RESYNC_EVERY:
                quote.good_until, quote.heard_at = -math.inf, self.now.monotonic
                self._doubt(quote)

    def _compare_positions(self, rows: list[Listed] | None, read_ms: int) -> None:
        holdings = self._holdings
        self._start_the_day()
        self._marker.note_list(rows or (), self.venue_time_ms)
        unmarked = self._marker.mark(self.venue_time_ms)
        if rows is not None:  # a change is booked at the mark, so it waits a while for a fresh one
            is_timed = self._clock.is_set or self._read_at - self._first_read_at > READ_LAG
            holdings.reconcile(rows, read_ms, {*self._quoted_names(), *unmarked}, is_timed=is_timed)
            self._marker.price_differences()
        elif holdings.has_started:
            holdings.forget_old_fills(read_ms)
        else:
            holdings.start_from_fills(read_ms)
        fills = list(self._book.fills.values())
        for at, fill in enumerate(fills):
            if at < len(fills) - MAX_OPEN_FILLS or holdings.is_behind(fill):
                self._book.release_fill(fill.id, "closed")
        self._risk_has_changed()
        self._must_publish = True

    def _quoted_names(self) -> dict[str, None]:
        quotes = self._book.quotes.values()
        return {trade.instrument: None for quote in quotes for trade in trades_of(quote)}

    def _settle_expired(self) -> Flow[None]:
        now_ms, held = self._certain_time_ms(), self._holdings.held
        expired = [each for each in map(self._contract_named, held) if each.has_expired(now_ms)]
        settlements: dict[str, Settlement] = {}
        try:
            if expired and self._rules.enabled:
                settlements = yield from self._read_settlements(expired)
        except ReadFailed:  # that is no word that it has no price, so go on asking for as long
            if 1000 * (self._read_at - self._first_read_at) < SETTLES_WITHIN_MS:
                return
        self._start_the_day()
        quoted = self._quoted_names()  # such a quote may have filled, and be in what was settled
        for contract in (each for each in expired if each.name in held):
            if contract.name in quoted and not contract.has_expired(now_ms - SETTLES_WITHIN_MS):
                continue
            found = settlements.get(contract.name)
            if found and self._markets.believes_settlement(contract, found.price):
                gain = EXACT.subtract(found.price, Decimal(repr(contract.strike)))
                value = max(gain if contract.is_call else gain.copy_negate(), ZERO)
                settled = Listed(contract.name, found.quantity)
                self._holdings.settle(settled, value, found.fee, self.venue_time_ms)
            elif contract.has_expired(now_ms - SETTLES_WITHIN_MS):
                self._holdings.settle(Listed(contract.name), None, ZERO, self.venue_time_ms)
            if contract.name not in held:
                self._marker.note_trade([contract.name])
            self._must_publish = True
        self._advance()

    def _each(
        self, rows: Iterable[Any], take: Callable[[Any], None], *, must_be_whole: bool = True
    ) -> None:
        """One bad row loses no other, but it may make the read as a whole a failure."""
        whole, was_advancing, self._is_advancing = True, self._is_advancing, True
        try:
            for row in rows:
                try:
                    take(row)
                except DecodeError as error:
                    self._ignore("malformed", error)
                    whole = False
        finally:
            self._is_advancing = was_advancing
        self._advance()
        if must_be_whole and not whole:
            raise ReadFailed("a listing held a row that we cannot read")

    # Hooks.

    def _prepare(self) -> Flow[None]:
        """Read the venue's clock, and do whatever else comes before quoting."""
        raise NotImplementedError

    def _read_positions(self) -> Flow[list[Listed] | None]:
        """None if the venue has no such list."""
        raise NotImplementedError

    def _read_open_quotes(self) -> Flow[None]:
        raise NotImplementedError

    def _read_fills(self, cursor: str, *, is_all_we_have: bool) -> Flow[str]:
        """Oldest first. Returns the next cursor. With no positions listed, none may be missed."""
        raise NotImplementedError

    def _read_rfqs(self) -> Flow[None]:
        raise NotImplementedError

    def _read_settlements(self, expired: list[Contract]) -> Flow[dict[str, Settlement]]:
        raise NotImplementedError
