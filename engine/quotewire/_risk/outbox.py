"""What a maker has yet to tell its fleet."""

from collections.abc import Callable
from itertools import islice

from msgspec import structs

from quotewire._core.actions import Event
from quotewire._risk.book import NEVER_WAS, Book
from quotewire._risk.sharing import Entry
from quotewire.events import FillAmended, Filled, FillReleased, Settled

MAX_ENTRIES_AT_ONCE = 2000
BY_TIME = ("ended", "closed")  # and not on the venue's word or an operator's
RENAMED = "amended"  # it goes on under another id
MAY_REOPEN = (*BY_TIME, *NEVER_WAS)


class Outbox:
    """Our fills and their ends, until the fleet's book is seen to have them."""

    def __init__(self, book: Book, on_shared: Callable[[str], object]) -> None:
        self._open = {key: Entry.of(fill) for key, fill in book.fills.items()}
        self._open |= {key: Entry.of(fill) for key, fill in book.lapsed.items()}
        self.waiting = {key: self._open[key] for key in book.fills}
        self._on_shared = on_shared
        book.on_fill_change = self._note

    def next_batch(self) -> list[Entry]:
        return list(islice(self.waiting.values(), MAX_ENTRIES_AT_ONCE))

    def rank_of(self, key: str) -> int:
        return self._open[key].rank

    def has_arrived(self, theirs: Entry) -> None:
        key = theirs.fill.id
        if (ours := self.waiting.get(key)) is None:
            return
        if ours.released is None:
            is_there = theirs.weight >= ours.weight and theirs.released not in MAY_REOPEN
        else:
            is_there = theirs.released is not None and bool(theirs.settled or not ours.settled)
        if is_there:
            del self.waiting[key]
            self._on_shared(key)

    def tell_again(self, keys: set[str]) -> None:
        self.waiting |= {key: self._open[key] for key in sorted(keys) if key not in self.waiting}

    def _note(self, event: Event) -> None:
        match event:
            case Filled(fill, closes):
                self._hold(Entry.of(fill, is_ours=closes is not None))
            case FillAmended(key, fill):
                was_ours = key in self._open and self._open[key].rank % 2 == 1
                if key != fill.id:
                    self._end(key, RENAMED)
                self._hold(Entry.of(fill, is_ours=was_ours))
            case FillReleased(key, reason):
                self._end(key, reason)
            case Settled(key):
                self._end(key, "settled", event)

    def _hold(self, entry: Entry) -> None:
        self._open[entry.fill.id] = self.waiting[entry.fill.id] = entry

    def _end(self, key: str, released: str, settled: Settled | None = None) -> None:
        if entry := self._open.pop(key, None):
            self.waiting[key] = structs.replace(entry, released=released, settled=settled)
