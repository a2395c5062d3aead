"""The wallet's cash. If it falls by more than our fills explain, a freed quote may have traded."""

from collections import deque
from typing import Any

from msgspec import Struct

from quotewire._core.api import Api
from quotewire._core.commitment import MAX_STORED
from quotewire._core.errors import DecodeError
from quotewire._core.json import number_in, read
from quotewire._core.scheduler import Flow
from quotewire._risk.book import Book
from quotewire.polymarket._orders import EXCHANGE

SUSPECT_FOR = 900.0  # seconds; a fall that no list explains by then was a withdrawal
BALANCE_LAG = 90.0  # a minute behind the list of trades, by our guess, and the time between reads


class _Reply(Struct):
    balance: int
    allowances: dict[str, Any] | None = None


class Cash:
    def __init__(self, api: Api | None, book: Book, signature_type: int) -> None:
        self.spendable: int | None = None
        self._api, self._book = api, book
        self._path = f"/balance-allowance?asset_type=COLLATERAL&signature_type={signature_type}"
        self._spent = book.unexplained  # and not yet seen in the list of trades
        self._freed: deque[tuple[float, int]] = deque()
        self._inherited = self._gap = book.unexplained
        self._suspect_since: float | None = None
        self._just_listed = 0  # in this pass, and so new that the balance may not show it
        self._to_come, self._to_come_until = 0, 0.0  # listed, and not yet gone from the balance

    def read(self) -> Flow[int | None]:
        if self._api is None:
            return None
        return (yield from self._api.get_if_offered(self._path, self._parse))

    def note_listed(self, cost: int, age: float) -> None:
        self._spent -= cost
        self._just_listed += cost if age < BALANCE_LAG else 0

    def note_freed(self, liability: int, monotonic: float) -> None:
        self._freed.append((monotonic, liability))

    def weigh(self, balance: int | None, monotonic: float) -> None:
        """Call after each whole pass."""
        book = self._book
        if balance is not None:
            self._spent += (balance if book.funds is None else book.funds) - balance
            book.funds = balance
        self._allow_for_lag(monotonic)
        self._spent = min(max(self._spent, 0), MAX_STORED)
        unlisted = sum(fill.liability_micros for fill in book.fills.values() if fill.estimated)
        if self._spent <= unlisted:
            self._suspect_since, self._inherited = None, 0
        elif self._suspect_since is None:
            self._suspect_since = monotonic
        elif monotonic - self._suspect_since >= SUSPECT_FOR:
            self._spent = unlisted
        self._gap = self._spent - unlisted
        self.count(monotonic)

    def _allow_for_lag(self, monotonic: float) -> None:
        to_come = self._to_come if monotonic < self._to_come_until else 0
        self._spent -= to_come
        self._to_come = min(max(-self._spent, 0), to_come + self._just_listed)
        if self._to_come > to_come:
            self._to_come_until = monotonic + BALANCE_LAG
        self._just_listed = 0

    def count(self, monotonic: float) -> None:
        """No more can have traded unseen than we have stopped counting."""
        while self._freed and self._freed[0][0] < monotonic - SUSPECT_FOR:
            self._freed.popleft()
        freed = self._inherited + sum(liability for _, liability in self._freed)
        self._book.set_reserve_gap(min(self._gap, freed), ())

    def _parse(self, body: bytes) -> int:
        reply = read(body, _Reply)
        if not 0 <= reply.balance <= MAX_STORED:
            raise DecodeError("the balance is no amount")
        allowances = {name.lower(): it for name, it in (reply.allowances or {}).items()}
        allowed = number_in(allowances.get(EXCHANGE.lower()))  # None if it is vast
        self.spendable = reply.balance if allowed is None else min(reply.balance, int(allowed))
        return reply.balance
