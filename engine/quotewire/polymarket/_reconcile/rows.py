"""The Data API's rows, and what a resolved combo pays."""

from collections.abc import Callable
from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction
from math import prod
from typing import Any
from urllib.parse import quote

from msgspec import Struct

from quotewire._core.api import Api, ReadFailed
from quotewire._core.errors import DecodeError
from quotewire._core.json import number_in, read
from quotewire._core.money import to_micros
from quotewire._core.scheduler import Flow
from quotewire.polymarket._ids import fill_id, key_of, token_named, token_of
from quotewire.polymarket._terms import MAX_SIZE, NO, YES, in_e6

PAGE_SIZE, MAX_PAGES = 200, 1000
BAD_ROW_BLOCKS_FOR, MAX_UNREADABLE = 300.0, 1000
_HALF = Fraction(1, 2)
_ANYTHING = Fraction(0), Fraction(1)
_PAYOUTS = {"RESOLVED_WIN": Fraction(1), "RESOLVED_LOSS": Fraction(0), "RESOLVED_PARTIAL": _HALF}


class _Pagination(Struct):
    next_cursor: str | None = None
    has_more: bool = False


class _Page(Struct):
    data: list[dict[str, Any]]
    pagination: _Pagination


class Purchase(Struct, frozen=True):
    """What the wallet bought of one token in one transaction. `key` is "" unless it is a combo."""

    id: str  # as a fill
    tx_hash: str
    key: str
    size_e6: int
    cost: int
    at_ms: int


class Position(Struct, frozen=True):
    key: str
    size_e6: int
    cost: int
    legs: tuple[str, ...]  # empty unless they make its token
    is_resolved: bool
    is_understood: bool  # False: we cannot tell whether it is open
    pays: tuple[Fraction, Fraction]  # the least and the most that one of our shares may pay
    updated_ms: int | None
    resolved_ms: int | None
    opened_ms: int | None


def side_in(key: str) -> str:
    return NO if key.endswith("1") else YES


def other_side_of(key: str) -> str:
    return key[:-1] + ("0" if side_in(key) == NO else "1")


class Lists:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._unreadable_since: dict[int, float] = {}

    def read(self, path: str, take: Callable[[dict[str, Any]], object]) -> Flow[int]:
        """Returns the number of pages. Every row that can be read is taken, even if it fails."""
        cursors, cursor, problem = set[str](), "", None
        while True:
            query = f"&limit={PAGE_SIZE}" + (f"&cursor={quote(cursor, safe='')}" if cursor else "")
            page = yield from self._api.get(path + query, lambda body: read(body, _Page))
            for row in page.data:
                try:
                    take(row)
                except DecodeError as error:
                    problem = str(error) if self._is_recent(row) else problem
            cursors.add(cursor)
            cursor = page.pagination.next_cursor or ""
            is_last = not (cursor or page.pagination.has_more)
            if not is_last and (cursor in cursors or len(cursors) >= MAX_PAGES):
                problem = "the list has no end"
            elif not is_last:
                continue
            if problem:
                raise ReadFailed(f"{path.partition('?')[0]}: {problem}")
            return len(cursors)

    def _is_recent(self, row: dict[str, Any]) -> bool:
        """After a while the other list and the cash have had time to show what a bad row hides."""
        known, now = self._unreadable_since, self._api.monotonic
        name = hash(str([row.get(key) for key in ("transaction_hash", "combo_position_id")]))
        if name not in known and len(known) >= MAX_UNREADABLE:
            return True
        return now - known.setdefault(name, now) < BAD_ROW_BLOCKS_FOR


def purchase_in(row: dict[str, Any], wallet: str) -> Purchase | None:
    token, tx_hash = token_named(row.get("token_id")), row.get("transaction_hash")
    if str(row.get("side")).upper() == "SELL" or row.get("type", "TRADE") != "TRADE":
        return None
    size, cost, at_ms = _amount(row, "size"), _amount(row, "usdc_size"), _time(row.get("timestamp"))
    is_named = isinstance(tx_hash, str) and tx_hash.isalnum() and len(tx_hash) <= 66
    if not (size and cost and at_ms and is_named) or (row.get("is_combo") and not token):
        if token or row.get("is_combo"):
            raise DecodeError(f"the trade in {tx_hash} lacks its token, an amount or its time")
        return None
    key, tx_hash = key_of(token) if token else "", str(tx_hash).lower()
    return Purchase(
        fill_id(tx_hash, key, wallet), tx_hash, key, in_e6(size), to_micros(cost), at_ms
    )


def position_in(row: dict[str, Any]) -> Position:
    token, status = token_named(row.get("combo_position_id")), str(row.get("status"))
    size, cost = _amount(row, "current_size"), _amount(row, "gross_entry_cost_usdc")
    is_resolved = status in _PAYOUTS or status == "REDEEMABLE" or row.get("redeemable") is True
    if token is None or (size is None and not is_resolved):  # our own fills are what settles
        raise DecodeError(f"the position {row.get('combo_position_id')} cannot be read")
    key, listed = key_of(token), row.get("legs")
    rows = [leg for leg in listed if isinstance(leg, dict)] if isinstance(listed, list) else []
    legs = tuple(str(leg.get("leg_position_id")) for leg in rows)
    try:
        legs = legs if token_of(legs, side_in(key)) == token else ()
    except DecodeError:
        legs = ()
    is_open, pays, size = status in ("OPEN", "PARTIAL"), _ANYTHING, size or Decimal(0)
    if legs and (is_resolved or not is_open):
        ranges = [_payouts_of(leg) for leg in rows]
        least, most = Fraction(prod(map(min, ranges))), Fraction(prod(map(max, ranges)))
        pays = (1 - most, 1 - least) if side_in(key) == NO else (least, most)
        is_resolved |= least == most
    return Position(
        key,
        in_e6(size),
        to_micros(cost or size),  # a share costs no more than it can pay
        legs,
        is_resolved,
        is_resolved or is_open,
        pays,
        _time(row.get("updated_at")),
        _time(row.get("resolved_at")),
        _time(row.get("first_entry_at")),
    )


def _payouts_of(leg: dict[str, Any]) -> set[Fraction]:
    """We settle from the legs, since nothing says whose win a combo's own status means."""
    status, price = str(leg.get("leg_status")), _amount(leg, "leg_current_price")
    final = {Fraction(price)} & {*_PAYOUTS.values()} if price is not None else set()
    if status in _PAYOUTS:
        return {_PAYOUTS[status]} | final
    return (status == "REDEEMABLE" and final) or set(_ANYTHING)


def _amount(row: dict[str, Any], name: str) -> Decimal | None:
    number = number_in(row.get(name))
    return number if number is not None and 0 <= number < MAX_SIZE // 10**6 else None


def _time(value: object) -> int | None:
    """Seconds, milliseconds or ISO 8601."""
    if (number := number_in(value)) is None:
        try:
            moment = datetime.fromisoformat(str(value))
            number = Decimal(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
        except (ValueError, OverflowError):
            return None
    at_ms = int(number if number > 10**11 else 1000 * number)
    return at_ms if 0 < at_ms < 10**14 else None
