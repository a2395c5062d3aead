"""What the Derive maker reads of the venue's books."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeVar

from msgspec import Struct

from quotewire._core.errors import DecodeError
from quotewire._core.json import Checked, convert, number_in
from quotewire._core.scheduler import Flow
from quotewire.derive import _model as model
from quotewire.derive import _recovery as codes
from quotewire.derive._connection import CallFailed, Connection
from quotewire.options._auditor import FIRST_HISTORY_MS, Settlement
from quotewire.options._budget import Need
from quotewire.options._keeper import ReadFailed
from quotewire.options._listed import Listed, listed_position
from quotewire.options._maker import OptionMaker
from quotewire.options._terms import Contract

MAX_PAGES, PAGES_IN_A_LOOK_UP = 200, 3
FILLS_OVERLAP_MS = 2 * 3_600_000  # longer than a signature lasts, as the filter may be on creation
CURSOR_STEP_MS = 600_000  # so that an idle account's does not change at every read

T = TypeVar("T")


class _Pagination(Struct):
    num_pages: int


class _Page(Struct):
    pagination: _Pagination
    quotes: list[Any] | None = None
    rfqs: list[Any] | None = None


class _Positions(Struct):
    positions: list[Any]


class _Settled(Checked, frozen=True):
    instrument_name: str
    settlement_price: Decimal


class _Settlements(Struct):
    settlements: list[Any]


class Reads(Connection, OptionMaker):
    @property
    def _need_to_read(self) -> Need:
        return Need.READ if self._synced else Need.FIRST_READ

    def _read(self, method: str, params: dict[str, Any], kind: type[T]) -> Flow[T]:
        try:
            return (yield from self._call(method, params, kind, self._need_to_read))
        except CallFailed as failure:
            raise ReadFailed(failure) from None

    def _read_positions(self) -> Flow[list[Listed] | None]:
        try:
            reply = yield from self._call(
                "private/get_positions", {}, _Positions, self._need_to_read
            )
        except CallFailed as failure:
            if failure.code == codes.NO_SUCH_METHOD:
                return None
            raise ReadFailed(failure) from None
        keys = ("instrument_name", "amount", "average_price", "mark_price")
        return [listed_position(row, *keys) for row in reply.positions]

    def _read_open_quotes(self) -> Flow[None]:
        return self._read_quotes({"status": "open"})

    def _read_quotes_of(self, request_id: str) -> Flow[None]:
        return self._read_quotes({"rfq_id": request_id})

    def _read_quotes_since(self, at_ms: int) -> Flow[None]:
        return self._read_quotes({"from_timestamp": at_ms}, PAGES_IN_A_LOOK_UP)

    def _read_quotes(self, params: dict[str, Any], pages: int = MAX_PAGES) -> Flow[None]:
        def take(rows: list[Any]) -> None:
            self._each(rows, self._take_quote)

        return self._read_pages("private/get_quotes", params, take, pages)

    def _take_quote(self, row: Any) -> None:
        self._on_quote(convert(row, model.Quote))

    def _read_fills(self, cursor: str, *, is_all_we_have: bool) -> Flow[str]:
        started_ms, rows = self._certain_time_ms(), list[Any]()
        first_ms = 0 if is_all_we_have else max(started_ms - FIRST_HISTORY_MS, 0)
        params = {"status": "filled", "from_timestamp": int(cursor or first_ms)}
        try:
            yield from self._read_pages("private/get_quotes", params, rows.extend)
        finally:
            rows.sort(key=_time_of)
            self._each(rows, self._take_quote, must_be_whole=is_all_we_have)
        since_ms = max(started_ms - FILLS_OVERLAP_MS, 0) // CURSOR_STEP_MS * CURSOR_STEP_MS
        return str(since_ms) if since_ms else cursor

    def _list_rfqs(self) -> Flow[set[str]]:
        listed = set()

        def take_one(row: Any) -> None:
            listed.add((rfq := convert(row, model.Rfq)).rfq_id)
            self._on_rfq(rfq)

        def take(rows: list[Any]) -> None:
            self._each(sorted(rows, key=_time_of), take_one, must_be_whole=False)

        yield from self._read_pages("private/poll_rfqs", {"status": "open"}, take)
        return listed

    def _read_settlements(self, expired: list[Contract]) -> Flow[dict[str, Settlement]]:
        reply = yield from self._read("private/get_option_settlement_history", {}, _Settlements)
        found = {}
        for row in reply.settlements:
            try:
                settled = convert(row, _Settled)
                name, amount = settled.instrument_name, number_in(row.get("amount"))
                if amount and (number_in(row.get("settlement_value")) or 0) < 0:
                    amount = amount.copy_abs().copy_negate()  # in case only the value has a sign
                found[name] = Settlement(settled.settlement_price, quantity=amount or None)
            except DecodeError as error:
                self._ignore("malformed", error)
        return found

    def _read_pages(
        self,
        method: str,
        params: dict[str, Any],
        take: Callable[[list[Any]], None],
        pages: int = MAX_PAGES,
    ) -> Flow[None]:
        for number in range(1, pages + 1):
            page = yield from self._read(method, params | {"page": number, "page_size": 100}, _Page)
            rows = page.quotes if method.endswith("quotes") else page.rfqs
            if rows is None:
                raise ReadFailed(f"{method}: the reply has no list")
            take(rows)
            if number >= page.pagination.num_pages:
                return
        raise ReadFailed(f"{method}: the list does not end")


def _time_of(row: Any) -> int:
    fields = row if isinstance(row, dict) else {}
    at_ms = fields.get("last_update_timestamp") or fields.get("creation_timestamp")
    return at_ms if type(at_ms) is int else 0
