"""Reads what each leg is. The RFQ API lists the markets, and Gamma adds events and books."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import quote

from msgspec import Struct, structs

from quotewire._core.api import Api, ReadFailed
from quotewire._core.errors import DecodeError
from quotewire._core.json import load, read
from quotewire._core.machine import Machine
from quotewire._core.scheduler import Flow
from quotewire.events import Notice
from quotewire.polymarket._ids import leg_word
from quotewire.polymarket._prices.legs import Entry, Legs

REFRESH_EVERY, RETRY_AFTER = 300.0, 10.0  # outcomes can be swapped after a market is listed
BETWEEN_PAGES = 0.1  # Gamma allows 30 requests a second
LOOK_UP_EVERY, LOOK_UP_AGAIN_AFTER, LOOK_UP_AT_ONCE = 0.5, 60.0, 20
FORGOTTEN_AFTER = 3600.0
MAX_PAGES = 2000
MAX_TEXT, MAX_EVENTS = 200, 10

Market = dict[str, Any]


class _Page(Struct):
    markets: list[Any]
    next_cursor: str | None = None


class Catalogue(Machine):
    """Keeps `legs` up to date. It needs no login, and its driver must serve `HttpRequest`."""

    def __init__(self, rfq_api_url: str, gamma_url: str, legs: Legs) -> None:
        super().__init__()
        means = self._scheduler, lambda: self.now.wall_ms, self._quote_text
        self._rfq_api, self._gamma = Api(rfq_api_url, *means), Api(gamma_url, *means)
        self._legs = legs
        self._read_at: dict[str, float] = {}
        self._detailed_at: dict[str, float] = {}  # when Gamma last told of it, or was asked

    def _on_start(self) -> None:
        listed = "/v1/rfq/combo-markets?limit=100"
        detailed = "/markets/keyset?closed=false&combo_status=enabled&limit=100"
        spawn = self._scheduler.spawn
        spawn(self._keep_reading(self._rfq_api, listed, "cursor", self._take_listing))
        spawn(self._keep_reading(self._gamma, detailed, "after_cursor", self._take_details))
        spawn(self._look_up_strangers())

    def _keep_reading(
        self, api: Api, path: str, cursor_name: str, take: Callable[[Market], None]
    ) -> Flow[None]:
        cursors, query = set[str](), ""
        while True:
            try:
                cursor = yield from self._read_page(api, path + query, take)
            except ReadFailed as failure:
                self._emit(Notice("catalogue", self._quote_text(failure)))
                query = "" if 400 <= failure.status < 429 else query  # a cursor may lapse
                yield from self._scheduler.sleep(RETRY_AFTER)
                continue
            if cursor and cursor not in cursors and len(cursors) < MAX_PAGES:
                cursors.add(cursor)
                query = f"&{cursor_name}={quote(cursor, safe='')}"
                yield from self._scheduler.sleep(BETWEEN_PAGES)
            else:
                cursors, query = set(), ""
                self._forget_old()
                yield from self._scheduler.sleep(REFRESH_EVERY)

    def _look_up_strangers(self) -> Flow[None]:
        """Legs that RFQs name before they are listed, or after."""
        while True:
            yield from self._scheduler.sleep(LOOK_UP_EVERY)
            if wanted := self._strangers()[:LOOK_UP_AT_ONCE]:
                self._detailed_at.update(dict.fromkeys(wanted, self.now.monotonic))
                with suppress(ReadFailed):  # the listing tells of an outage
                    yield from self._look_up(wanted)

    def _look_up(self, wanted: list[str]) -> Flow[None]:
        """One that Gamma no longer knows may have closed, so it loses its book."""
        missing, entries = set(wanted), self._legs.entries

        def take(market: Market) -> None:
            missing.difference_update(leg for _, leg, _ in _outcomes(market, "positionIds"))
            self._take_details(market)

        path = "/markets/keyset?" + "&".join(f"position_ids={leg}" for leg in wanted)
        if not (yield from self._read_page(self._gamma, path, take)):
            for leg in missing & entries.keys():
                entries[leg] = structs.replace(entries[leg], book_id=None)

    def _strangers(self) -> list[str]:
        """The unknown, and then those that the listing has not kept fresh."""
        now, entries, unknown, stale = self.now.monotonic, self._legs.entries, [], []
        for leg, asked_at in self._legs.asked.items():
            if (age := now - self._detailed_at.get(leg, -math.inf)) < LOOK_UP_AGAIN_AFTER:
                continue
            if leg not in entries or not entries[leg].book_id:
                unknown.append(leg)
            elif age >= REFRESH_EVERY + LOOK_UP_AGAIN_AFTER and now - asked_at < FORGOTTEN_AFTER:
                stale.append(leg)
        return unknown + stale

    def _read_page(self, api: Api, path: str, take: Callable[[Market], None]) -> Flow[str | None]:
        page = yield from api.get(path, partial(read, kind=_Page))
        for market in page.markets:
            if isinstance(market, dict):
                take(market)
        return page.next_cursor

    def _take_listing(self, market: Market) -> None:
        tags = tuple(filter(None, map(_text, _list(market.get("tags"))[:20])))
        for _, leg, outcome in _outcomes(market, "position_ids"):
            self._update(leg, title=_text(market.get("title")), outcome=outcome, tags=tags)

    def _take_details(self, market: Market) -> None:
        events = [event for event in _list(market.get("events")) if isinstance(event, dict)]
        event = events[0] if events else {}
        ids = dict.fromkeys(_text(each.get("id")) for each in events[:MAX_EVENTS])
        game = _text(market.get("gameId")) or _text(event.get("gameId"))
        book_ids = {"v1": "clobTokenIds", "v2": "positionIds"}.get(str(market.get("version")), "")
        books = [_text(book) for book in _list(market.get(book_ids))]
        for at, leg, outcome in _outcomes(market, "positionIds"):
            self._update(
                leg,
                title=_text(market.get("question")),
                outcome=outcome,
                event=_text(event.get("id")),
                game=game,
                book_id=books[at] if len(books) == 2 else None,
                other_events=tuple(key for key in ids if key and key != _text(event.get("id"))),
            )
            self._detailed_at[leg] = self.now.monotonic
            if market.get("closed") is True and (book_id := self._legs.entries[leg].book_id):
                self._legs.end(book_id)

    def _update(self, leg: str, **told: object) -> None:
        entries, known = self._legs.entries, {key: it for key, it in told.items() if it}
        entries[leg] = structs.replace(entries.get(leg, Entry()), **known)
        self._read_at[leg] = self.now.monotonic

    def _forget_old(self) -> None:
        oldest = self.now.monotonic - FORGOTTEN_AFTER
        for leg in [leg for leg, at in self._read_at.items() if at < oldest]:
            del self._read_at[leg], self._legs.entries[leg]
        self._detailed_at = {leg: at for leg, at in self._detailed_at.items() if at >= oldest}


def _outcomes(market: Market, field: str) -> Iterator[tuple[int, str, str | None]]:
    """A leg's last byte is its place in each of the market's lists, so the two must agree."""
    names = [*map(_text, _list(market.get("outcomes"))), None, None]
    for at, leg in enumerate(map(str, _list(market.get(field))[:2])):
        with suppress(DecodeError):
            if leg_word(leg)[31] == at:
                yield at, leg, names[at]


def _list(value: object) -> list[Any]:
    """Gamma writes some as JSON within a string."""
    if isinstance(value, str):
        with suppress(DecodeError):
            value = load(value)
    return value if isinstance(value, list) else []


def _text(value: object) -> str | None:
    return str(value)[:MAX_TEXT] if type(value) in (str, int) and value else None
