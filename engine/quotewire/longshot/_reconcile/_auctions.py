"""Tells when the auctions behind our unknown quotes are over."""

from functools import partial
from urllib.parse import quote as escape

from msgspec import Struct

from quotewire._core.api import Api, ReadFailed, Rota
from quotewire._core.json import read
from quotewire._core.scheduler import Flow
from quotewire._risk.book import SHADOW, Book
from quotewire.longshot._model import FINAL_RFQ_STATUSES
from quotewire.longshot._reconcile._listing import LAG_MS

AUCTION_GRACE_MS = 15_000  # where the venue cannot say that an RFQ is over, wait this long
LOOKUP_SECONDS = 5.0


class _Status(Struct):
    status: str


class Auctions:
    def __init__(self, api: Api, book: Book) -> None:
        self.over_at_ms: dict[str, int] = {}  # by quote: a time by which its auction had ended
        self.unfilled: set[str] = set()  # quotes whose auctions ended with no trade for anyone
        self._api = api
        self._book = book
        self._running: set[str] = set()  # by the venue's word, whatever the time
        self._rota = Rota[str](api, LOOKUP_SECONDS)

    def update(self) -> Flow[None]:
        api, unknown = self._api, self._book.unknown
        kept = unknown.keys() | self._book.shadows.keys()
        self.over_at_ms = {key: at for key, at in self.over_at_ms.items() if key in kept}
        self.unfilled &= unknown.keys()
        self._running &= unknown.keys()
        if api.version == 2:
            yield from self._ask()
        # With more of them than we can ask about, the old ones go by the clock.
        for key in unknown:
            if key not in self.over_at_ms and key not in self._running:
                self._go_by_the_clock(key, AUCTION_GRACE_MS if api.version == 1 else LAG_MS)

    def _ask(self) -> Flow[None]:
        api = self._api
        for key in self._rota.turns(k for k in self._book.unknown if k not in self.over_at_ms):
            path = f"/v1/mm/rfq/{escape(key.removeprefix(SHADOW), safe='')}/status"
            try:
                rfq = yield from api.get_if_offered(path, partial(read, kind=_Status))
            except ReadFailed:
                return  # the positions matter more
            if key not in self._book.quotes:
                continue
            if rfq is None:
                self._running.discard(key)
                self._go_by_the_clock(key, AUCTION_GRACE_MS)
            elif (status := rfq.status.lower()) not in FINAL_RFQ_STATUSES:
                self._running.add(key)
            else:
                by_the_clock = self._book.quotes[key].expires_at_ms + AUCTION_GRACE_MS
                late = key in self._running
                self.over_at_ms[key] = api.now_ms() if late else min(api.now_ms(), by_the_clock)
                if status != "completed":
                    self.unfilled.add(key)

    def _go_by_the_clock(self, key: str, wait_ms: int) -> None:
        expires_at_ms = self._book.quotes[key].expires_at_ms
        if self._api.now_ms() > expires_at_ms + wait_ms:
            self.over_at_ms[key] = expires_at_ms + AUCTION_GRACE_MS
