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


class _Market(Struct):
    market_id: int | None = None
    start_at_ms: Annotated[int, Meta(ge=0, le=2**62)] | None = None
    open_strike_micros: Annotated[int, Meta(gt=0, lt=10**17)] | None = None


class _Reply(Struct):
    market: _Market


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
        ends_at_ms = dict.fromkeys(Asset, 0)  # of each asset's latest window with a known strike
        retry = FIRST_RETRY
        while True:
            for asset in Asset:
                if self.now.wall_ms >= ends_at_ms[asset]:
                    ends_at_ms[asset] = yield from self._fetch(asset, duration_secs)
            now_ms = self.now.wall_ms
            waits = [(end - now_ms) / 1000 for end in ends_at_ms.values() if end > now_ms]
            if len(waits) < len(Asset):
                waits.append(retry)
                retry = min(retry * 2, LONGEST_RETRY)
            else:
                retry = FIRST_RETRY
            yield from self._scheduler.sleep(min(*waits, duration_secs * 5) + 0.1)

    def _fetch(self, asset: Asset, duration_secs: int) -> Flow[int]:
        """Store the current window's strike and return the window's end, or 0."""
        query = f"asset={asset.name}&duration_secs={duration_secs}"
        window = yield from self._get(f"/v1/price-markets/current?{query}")
        if window.market_id is None or window.start_at_ms is None:
            return 0
        strike = (yield from self._get(f"/v1/markets/{window.market_id}")).open_strike_micros
        if strike is None:
            return 0
        self._prices.set_strike(asset, window.start_at_ms, duration_secs, strike / 1e6)
        return window.start_at_ms + 1000 * duration_secs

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
