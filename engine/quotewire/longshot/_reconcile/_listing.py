"""The venue's lists of positions. They may lag, leave rows out, or not serve makers at all."""

from collections.abc import Callable
from functools import partial
from typing import Annotated
from urllib.parse import quote as escape
from urllib.parse import urlencode

import msgspec
from msgspec import Meta, Raw, Struct

from quotewire._core.api import Api, ReadFailed
from quotewire._core.commitment import MAX_ID_LENGTH, MAX_STORED
from quotewire._core.errors import DecodeError
from quotewire._core.json import UNREADABLE, convert, load, read, refuse_deep
from quotewire._core.scheduler import Flow
from quotewire._risk.book import Book

LAG_MS = 120_000  # the most by which we take a list to trail the truth
MAX_PAGES = 1000
_LEFT_OUT = "the venue left positions out of its list"

Amount = Annotated[int, Meta(ge=0, le=MAX_STORED)]
_Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]


class RowLeg(Struct, gc=False):
    market_id: int
    direction: str
    outcome: str | None = None  # the taker's
    asset: str | None = None
    duration_secs: Amount | None = None
    window_start_ms: Amount | None = None

    @property
    def name(self) -> str:
        return f"{self.market_id}:{self.direction.lower()}"


class Row(Struct, gc=False):
    """Only a row with a `role` says whose side its wager takes. Its status never does."""

    wager_micros: Amount
    payout_micros: Amount
    id: _Id | None = None
    position_id: _Id | None = None
    status: str = "open"
    role: str | None = None
    taker_address: _Id | None = None
    created_at_ms: Amount | None = None
    resolved_at_ms: Amount | None = None
    legs: list[RowLeg] | None = None

    def __post_init__(self) -> None:
        if not self.key:
            raise ValueError("a position has no id")
        self.status = self.status.lower()

    @property
    def key(self) -> str:
        return self.position_id or self.id or ""

    @property
    def is_over(self) -> bool:
        return self.status in ("won", "lost", "voided", "cancelled")


class Listing(Struct):
    """`problem` says why rows may be missing. If the route is not `served`, all of them are."""

    began_ms: int
    rows: dict[str, Row] = {}
    problem: str | None = None
    served: bool = True
    was_read: bool = True  # at least in part
    staked: int = 0  # by this wallet as a taker

    @property
    def is_whole(self) -> bool:
        return self.served and self.problem is None


class _Page(Struct):
    positions: list[Raw]  # read one at a time, as v2 sends thousands in one reply
    next_cursor: str | None = None
    partial: bool | None = None


def _split_page(body: bytes) -> _Page:
    try:
        refuse_deep(body)
        return msgspec.json.decode(body, type=_Page)
    except UNREADABLE as error:
        raise DecodeError(str(error)) from None


class Lists:
    def __init__(self, api: Api, book: Book) -> None:
        self._api = api
        self._book = book
        self._shows_makers = False
        self._had_a_fill_ms: int | None = None

    def expect_a_fill(self) -> None:
        """From now on, a history that shows nothing of ours is not the whole story."""
        if self._had_a_fill_ms is None:
            self._had_a_fill_ms = self._api.now_ms()

    def open_positions(self) -> Flow[Listing]:
        if self._book.has_had_a_fill:
            self.expect_a_fill()
        if self._api.version == 2:
            listing = Listing(self._api.now_ms())
            if page := (yield from self._api.get_if_offered("/v1/positions/active", _split_page)):
                yield from self._take(page, listing, role="maker")
                if page.next_cursor:
                    listing.problem = _LEFT_OUT
                return listing
        listing = yield from self._pages({"status": "open"}, lambda _: False)
        if listing.served and not (listing.rows or self._shows_makers or self._is_new_wallet):
            latest = yield from self.history(lambda _: True)
            listing.served, listing.problem = latest.served, listing.problem or latest.problem
            listing.rows |= latest.rows
        return listing

    def history(self, is_enough: Callable[[Listing], bool]) -> Flow[Listing]:
        """Newest first. An answer without a single fill of ours is no answer for makers."""
        listing = yield from self._pages({"sort": "date_desc"}, is_enough)
        if listing.is_whole and not (self._shows_makers or self._is_new_wallet):
            if listing.began_ms - (self._had_a_fill_ms or listing.began_ms) > LAG_MS:
                listing.served = False
            else:
                listing.problem = "the venue's history does not show our fills yet"
        return listing

    def detail(self, position_id: str) -> Flow[Row | None]:
        path = f"/v1/positions/{escape(position_id, safe='')}"
        return self._api.get_if_offered(path, partial(read, kind=Row))

    @property
    def _is_new_wallet(self) -> bool:
        return self._had_a_fill_ms is None

    def _pages(self, query: dict[str, str], is_enough: Callable[[Listing], bool]) -> Flow[Listing]:
        listing, cursors = Listing(self._api.now_ms()), set[str]()
        query = query | {"limit": "100"}
        while len(cursors) < MAX_PAGES:
            try:
                page = yield from self._api.get(f"/v1/positions?{urlencode(query)}", _split_page)
            except ReadFailed as failure:
                if cursors:
                    listing.problem = str(failure)
                elif failure.status in (403, 404, 405):
                    listing.served = False
                else:
                    raise
                return listing
            yield from self._take(page, listing)
            if not page.next_cursor or is_enough(listing):
                return listing
            if page.next_cursor in cursors:
                break
            cursors.add(page.next_cursor)
            query["cursor"] = page.next_cursor
        listing.problem = "the venue's list of positions does not end"
        return listing

    def _take(self, page: _Page, listing: Listing, role: str | None = None) -> Flow[None]:
        if page.partial:
            listing.problem = _LEFT_OUT
        for count, raw in enumerate(page.positions):
            try:
                row = convert(load(bytes(raw)), Row)
            except DecodeError as error:
                listing.problem = f"a position cannot be read: {error}"
            else:
                key = self._book.as_booked(self._api.clean(row.key))
                row.position_id, row.role = key, row.role or role
                if row.role == "taker":
                    listing.staked += row.wager_micros
                else:
                    listing.rows[key] = row
                    self._shows_makers |= role is None and self._book.is_booked(key)
            yield from self._api.breathe(count)
