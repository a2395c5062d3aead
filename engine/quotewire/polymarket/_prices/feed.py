"""The order-book feed."""

from itertools import islice
from random import Random
from typing import Any

from quotewire._core.actions import Send
from quotewire._core.errors import DecodeError, UsageError
from quotewire._core.json import dump, load, number_in
from quotewire._core.session import Session
from quotewire.polymarket._prices.legs import Legs, OrderBook
from quotewire.polymarket._terms import UNIT, in_e6

TOPIC = "books"
SYNC_EVERY = 0.5
AT_ONCE = 100  # their snapshots may come in one message, which must stay under our limit
QUIET_AFTER = 15.0  # a book that RFQs name is fetched afresh once it has been quiet for so long
IN_DEMAND_FOR = 600.0
TORN_PATIENCE = 2.0
CLOCKS_DIFFER_MS = 86_400_000  # a stamp this far off is in some other unit


class BookFeed(Session):
    """Keeps the books in `legs` up to date: those that RFQs name, then others up to `max_books`."""

    # The venue asks for one every 10 s. More find a dead connection before its prices cost much.
    _heartbeat_every, _silence_limit = 3.0, 7.0

    def __init__(
        self, url: str, legs: Legs, *, max_books: int = 2000, rng: Random | None = None
    ) -> None:
        super().__init__(url, [TOPIC], rng)
        self._legs, self._max_books = legs, max_books
        self._subscribed_at: dict[str, float] = {}
        self._torn: set[str] = set()  # books of which we have missed a change

    def _topic(self, name: str) -> str:
        if name != TOPIC:
            raise UsageError(f"cannot subscribe to {name!r}: the feed follows the catalogue")
        return name

    def _on_open(self) -> None:
        first = self._wanted_books()[0][:AT_ONCE]
        self._subscribed_at = dict.fromkeys(first, self.now.monotonic)
        hello = {"type": "market", "assets_ids": first, "custom_feature_enabled": True}
        self._emit(Send(dump(hello)))
        self._login_done()
        self._scheduler.after("sync", SYNC_EVERY, self._sync)

    def _request_topics(self, topics: list[str]) -> None:
        self._confirm_topics(topics)

    def _send_heartbeat(self) -> None:
        self._emit(Send("PING"))

    def _on_lost(self) -> None:
        self._scheduler.cancel("sync")
        self._legs.books.clear()
        self._torn.clear()

    # Subscriptions.

    def _wanted_books(self) -> tuple[list[str], list[str]]:
        """All of them, and those in demand."""
        entries, asked, since = self._legs.entries, self._legs.asked, self.now.monotonic
        recent = [leg for leg, at in asked.items() if at > since - IN_DEMAND_FOR and leg in entries]
        if len(recent) > self._max_books:
            recent = sorted(recent, key=asked.__getitem__)[-self._max_books :]
        ended = self._legs.ended
        in_demand = [it for leg in recent if (it := entries[leg].book_id) and it not in ended]
        listed = (it for entry in entries.values() if (it := entry.book_id) and it not in ended)
        wanted = dict.fromkeys([*in_demand, *islice(listed, self._max_books)])
        return list(islice(wanted, self._max_books)), in_demand

    def _sync(self) -> None:
        self._scheduler.after("sync", SYNC_EVERY, self._sync)
        (wanted, in_demand), now = self._wanted_books(), self.now.monotonic
        subscribed, books = self._subscribed_at, self._legs.books
        gone = sorted(subscribed.keys() - set(wanted))[:AT_ONCE]
        again = [key for key in sorted(self._torn) if now - subscribed[key] > TORN_PATIENCE]
        for key in in_demand:
            heard_at = max(subscribed.get(key, now), books[key].at if key in books else 0)
            if now - heard_at > QUIET_AFTER:
                again.append(key)
        again = [key for key in dict.fromkeys(again) if key not in gone]
        new = [*(key for key in wanted if key not in subscribed), *again][:AT_ONCE]
        self._ask("unsubscribe", [*gone, *(key for key in new if key in subscribed)])
        self._ask("subscribe", new)
        for key in gone:
            del subscribed[key]
            books.pop(key, None)
        self._torn.difference_update(gone, new)
        subscribed.update(dict.fromkeys(new, now))

    def _ask(self, operation: str, ids: list[str]) -> None:
        if ids:
            self._emit(Send(dump({"operation": operation, "assets_ids": ids})))

    # Messages.

    def _on_message(self, text: str) -> None:
        if text == "PONG":
            return
        try:
            frame = load(text)
        except DecodeError as error:
            self._ignore("malformed", error)
            return
        for item in frame if isinstance(frame, list) else [frame]:
            try:
                self._on_item(item)
            except (DecodeError, KeyError, TypeError, AttributeError) as error:
                self._ignore("malformed", f"a book's update: {error!r}")

    def _on_item(self, item: dict[str, Any]) -> None:
        match item["event_type"]:
            case "book" if item["asset_id"] in self._subscribed_at:
                if item["asset_id"] not in self._legs.ended:
                    self._on_snapshot(item["asset_id"], item)
            case "price_change":
                for change in item["price_changes"]:
                    self._on_change_of(change, self._made_at(item))
            case "best_bid_ask":
                self._on_change_of(item, self._made_at(item))
            case "market_resolved":
                for key in item.get("assets_ids") or ():
                    self._legs.end(key)
            case "book" | "last_trade_price" | "tick_size_change" | "new_market":
                pass
            case other:
                self._ignore("unknown", other)

    def _on_snapshot(self, key: str, item: dict[str, Any]) -> None:
        self._legs.books.pop(key, None)  # so that one which cannot be read leaves none
        bids, asks = (
            {_price(level["price"]): _size(level["size"]) for level in item[side]}
            for side in ("bids", "asks")
        )
        book = OrderBook(_occupied(bids), _occupied(asks), self.now.monotonic)
        book.bid, book.ask = max(book.bids, default=None), min(book.asks, default=None)
        self._legs.books[key] = book
        self._torn.discard(key)

    def _on_change_of(self, change: dict[str, Any], made_at: float) -> None:
        key, books = change["asset_id"], self._legs.books
        if (book := books.pop(key, None)) is None:
            return
        self._torn.add(key)  # until all of the change has been read
        if "price" in change:
            levels = {"BUY": book.bids, "SELL": book.asks}[change["side"]]
            price, size = _price(change["price"]), _size(change["size"])
            levels[price] = size
            if not size or not 0 < price < UNIT:
                del levels[price]
        ours = max(book.bids, default=None), min(book.asks, default=None)
        book.bid, book.ask = _best(change, "best_bid", ours[0]), _best(change, "best_ask", ours[1])
        book.at, books[key] = made_at, book
        if (book.bid, book.ask) == ours:
            self._torn.discard(key)

    def _made_at(self, item: dict[str, Any]) -> float:
        """A message that was held up is as old as it says."""
        now, stamp = self.now, number_in(item.get("timestamp"))
        late_ms = now.wall_ms - int(stamp) if stamp else 0
        return now.monotonic - (late_ms / 1000 if 0 < late_ms < CLOCKS_DIFFER_MS else 0)


def _occupied(levels: dict[int, int]) -> dict[int, int]:
    return {price: size for price, size in levels.items() if size and 0 < price < UNIT}


def _best(change: dict[str, Any], name: str, ours: int | None) -> int | None:
    """The venue's word beats our own book's. An empty side is written as 0, 1 or ""."""
    if change.get(name) is None:
        return ours
    price = _price(change[name] or 0)
    return price if 0 < price < UNIT else None


def _size(value: object) -> int:
    if (number := number_in(value)) is None or number < 0:
        raise DecodeError("not an amount")
    return in_e6(number)


def _price(value: object) -> int:
    if (price := _size(value)) > UNIT:
        raise DecodeError("not a price")
    return price
