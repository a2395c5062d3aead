"""The open RFQs, and which of them wait for what."""

import math
from collections.abc import Iterator

from msgspec import Struct

from quotewire.options._markets import Tick
from quotewire.options._model import OptionRfq

NEW_FOR = 2.5  # seconds in which an RFQ's first quote goes ahead of all but cancels


class Auction(Struct):
    rfq: OptionRfq
    underlying: str
    opened_at: float
    new_since: float  # its opening, or when we were last back after a lost connection
    due_at: float = math.inf  # when the strategy is next asked, if nothing happens before
    waits_until: float = -math.inf  # before it asks for room again
    refused_until: float = -math.inf  # nothing is sent meanwhile
    refusals: int = 0
    has_moved: bool = False  # since its quotes were priced
    is_torn: bool = False  # its legs' data is from before and after a move
    is_favoured: bool = False
    was_offered: bool = False
    has_decision: bool = False  # a quote or a skip, at any time
    is_banded: bool = False  # the venue has refused a price for its band
    basis: tuple[Tick | None, ...] = ()  # what its latest prices were made from
    basis_before: tuple[Tick | None, ...] = ()
    said: set[object] = set()  # why it was skipped, in this lifetime
    asked: OptionRfq | None = None  # the call whose deferred answer we wait for
    abandoned: int = 0  # deferred calls whose answers are no longer wanted, and may yet come
    dropped_one: bool = False  # during this call; so that may have been its own answer

    @property
    def names(self) -> list[str]:
        return [leg.instrument for leg in self.rfq.legs]

    def is_new(self, now: float) -> bool:
        return not self.was_offered and self.is_young(now)

    def is_young(self, now: float) -> bool:
        return now - self.new_since <= NEW_FOR

    def abandon_call(self) -> None:
        if self.asked is not None:
            self.asked, self.abandoned = None, self.abandoned + (not self.dropped_one)


class Auctions:
    def __init__(self) -> None:
        self.open: dict[str, Auction] = {}  # oldest first
        self.due: dict[str, Auction] = {}  # for the strategy to be asked
        self.cramped: dict[str, Auction] = {}  # a limit kept a side of them from being quoted
        self._by_instrument: dict[str, dict[str, Auction]] = {}

    def add(self, auction: Auction) -> None:
        key = auction.rfq.request_id
        self.open[key] = self.due[key] = auction
        for name in auction.names:
            self._by_instrument.setdefault(name, {})[key] = auction

    def drop(self, key: str) -> None:
        self.due.pop(key, None)
        self.cramped.pop(key, None)
        auction = self.open.pop(key, None)
        for name in set(auction.names) if auction else ():
            del self._by_instrument[name][key]
            if not self._by_instrument[name]:
                del self._by_instrument[name]

    def make_due(self, auction: Auction) -> None:
        if (key := auction.rfq.request_id) in self.open:
            self.due[key] = auction

    def room_was_freed(self) -> None:
        self.due |= self.cramped
        self.cramped.clear()

    def instruments(self) -> Iterator[str]:
        return iter(self._by_instrument)

    def naming(self, instrument: str) -> list[Auction]:
        return list(self._by_instrument.get(instrument, {}).values())
