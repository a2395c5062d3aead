"""The catalogue's entries and the order books, by leg."""

from collections.abc import Iterable
from functools import lru_cache
from operator import itemgetter

from msgspec import Struct

from quotewire._core.recent import RecentIds
from quotewire._risk.exposure import ANY
from quotewire.polymarket._terms import Leg

MAX_ASKED = 20_000


class Entry(Struct, frozen=True, gc=False):
    title: str | None = None
    outcome: str | None = None
    event: str | None = None
    game: str | None = None
    tags: tuple[str, ...] = ()
    book_id: str | None = None  # not always the leg's own id
    other_events: tuple[str, ...] = ()


class OrderBook(Struct):
    """Sizes by price, in millionths."""

    bids: dict[int, int]
    asks: dict[int, int]
    at: float
    bid: int | None = None
    ask: int | None = None


_bare = lru_cache(maxsize=MAX_ASKED)(Leg)


class Legs:
    """A `Catalogue` and a `BookFeed` fill it, and a `Maker` reads it."""

    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}
        self.books: dict[str, OrderBook] = {}  # by `book_id`
        self.ended = RecentIds(MAX_ASKED)  # books of markets that have closed or resolved
        self.asked: dict[str, float] = {}  # when an RFQ last named each leg

    def get(self, position_id: str, monotonic: float) -> Leg:
        if (entry := self.entries.get(position_id)) is None:
            return _bare(position_id)
        known = position_id, entry.title, entry.outcome, entry.event, entry.game, entry.tags
        if (book := self.books.get(entry.book_id or "")) is None:
            return Leg(*known, other_events=entry.other_events)
        depths = book.bids.get(book.bid or 0, 0), book.asks.get(book.ask or 0, 0)
        age = max(monotonic - book.at, 0.0)
        return Leg(*known, book.bid, book.ask, *depths, age, entry.other_events)

    def end(self, book_id: str) -> None:
        """The feed may go on serving its last prices."""
        self.ended.add(book_id)
        self.books.pop(book_id, None)

    def asked_about(self, ids: tuple[str, ...], monotonic: float) -> tuple[Leg, ...]:
        """Any that we lack will be fetched, for the next RFQ that names them."""
        if len(self.asked) > MAX_ASKED:
            self.asked = dict(sorted(self.asked.items(), key=itemgetter(1))[-MAX_ASKED // 2 :])
        legs = []
        for position_id in ids:
            self.asked[position_id] = monotonic
            legs.append(self.get(position_id, monotonic))
        return tuple(legs)

    def want(self, ids: Iterable[str]) -> None:
        for position_id in ids:
            self.asked.setdefault(position_id, 0.0)

    def describe(self, ids: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The events and games that a combo counts against, and words for each leg."""
        if not self.entries:
            return (ANY,), ()
        events, titles = dict[str, None](), []
        for position_id in ids:
            entry = self.entries.get(position_id, _UNKNOWN)
            events[f"event {entry.event}" if entry.event else ANY] = None
            for other in entry.other_events:
                events[f"event {other}"] = None
            if entry.game:
                events[f"game {entry.game}"] = None
            titles.append(f"{entry.title} {entry.outcome or ''}".strip() if entry.title else "")
        return (ANY,) if ANY in events else tuple(events), tuple(titles)


_UNKNOWN = Entry()
