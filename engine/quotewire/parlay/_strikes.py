"""Fetches the venue's official strikes as windows open, so that no RFQ ever waits for one."""

from typing import Annotated

from msgspec import Meta, Struct

from quotewire._core.backoff import retry_after_seconds
from quotewire._core.errors import DecodeError
from quotewire._core.json import read
from quotewire._core.machine import Machine
from quotewire._core.scheduler import Flow
from quotewire.longshot import Asset
from quotewire.longshot._model import WINDOWS
from quotewire.parlay._prices import Prices

FIRST_RETRY, LONGEST_RETRY = 1.0, 300.0
AFTER_OPENING_MS = 1100  # a strike is not stored at once


class _Market(Struct):
    market_id: int | None = None
    start_at_ms: Annotated[int, Meta(ge=0, le=2**62)] | None = None
    open_strike_micros: Annotated[int, Meta(gt=0, lt=10**17)] | None = None


class _Reply(Struct):
    market: _Market


class _Search(Struct):
    """For the strike of one asset's current window. Each window starts afresh."""

    due_ms: int = 0
    ends_at_ms: int = 0
    retry: float = FIRST_RETRY
    window: _Market | None = None


class StrikeFetcher(Machine):
    """Only wire version 2 publishes strikes. Against v1 this soon slows to an occasional try."""

    def __init__(self, api_url: str, prices: Prices) -> None:
        super().__init__()
        self._api_url = api_url.rstrip("/")
        self._prices = prices
        self._not_before = 0.0

    def _on_start(self) -> None:
        self._scheduler.spawn(self._await_the_route())

    def _await_the_route(self) -> Flow[None]:
        retry, path = FIRST_RETRY, "/v1/price-markets/current?asset=BTC&duration_secs=300"
        while (yield from self._get(path)).market_id is None:
            yield from self._scheduler.sleep(retry)
            retry = min(retry * 4, LONGEST_RETRY)
        for duration_secs in WINDOWS.values():
            self._scheduler.spawn(self._follow(duration_secs))

    def _follow(self, duration_secs: int) -> Flow[None]:
        """One request at a time for each length, as the venue's rate limit is not published."""
        searches, length_ms = {asset: _Search() for asset in Asset}, 1000 * duration_secs
        while True:
            for asset, search in searches.items():
                now_ms = self.now.wall_ms
                if not 0 < search.ends_at_ms + AFTER_OPENING_MS - now_ms <= 2 * length_ms:
                    ends_at_ms = now_ms - now_ms % length_ms + length_ms
                    search = searches[asset] = _Search(ends_at_ms=ends_at_ms)
                if now_ms >= search.due_ms:
                    yield from self._try(asset, duration_secs, search)
            wait_ms = min(search.due_ms for search in searches.values()) - self.now.wall_ms
            yield from self._scheduler.sleep(min(max(wait_ms, 0), 2 * length_ms) / 1000 + 0.01)

    def _try(self, asset: Asset, duration_secs: int, search: _Search) -> Flow[None]:
        if search.window is None:
            query = f"asset={asset.name}&duration_secs={duration_secs}"
            window = yield from self._get(f"/v1/price-markets/current?{query}")
            ends_at_ms = (window.start_at_ms or 0) + 1000 * duration_secs
            is_current = 0 < ends_at_ms - self.now.wall_ms < 1500 * duration_secs
            if window.market_id is not None and is_current:
                search.window, search.ends_at_ms = window, ends_at_ms
        strike = None
        if found := search.window:
            strike = (yield from self._get(f"/v1/markets/{found.market_id}")).open_strike_micros
            if strike is not None:
                self._prices.set_strike(asset, found.start_at_ms or 0, duration_secs, strike / 1e6)
        search.due_ms = search.ends_at_ms + AFTER_OPENING_MS
        if strike is None:
            search.retry = min(2 * search.retry, LONGEST_RETRY)
            search.due_ms = min(search.due_ms, self.now.wall_ms + int(1000 * search.retry))

    def _get(self, path: str) -> Flow[_Market]:
        if self.now.monotonic < self._not_before:
            return _Market()
        reply = yield from self._scheduler.http("GET", self._api_url + path)
        if reply.status == 429:
            wait = retry_after_seconds(reply.retry_after, self.now.wall_ms, 5)
            self._not_before = self.now.monotonic + wait
        try:
            return read(reply.body, _Reply).market if reply.status == 200 else _Market()
        except DecodeError:
            return _Market()
