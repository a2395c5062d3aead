"""The price feed, and the parlay model as the strategy `model`. Importing this loads NumPy."""

import dataclasses
from collections.abc import Callable
from functools import partial
from random import Random
from urllib.parse import urlsplit

from quotewire import Decline, Snapshot, UsageError, longshot, parlay
from quotewire_runtime._base.log import log
from quotewire_runtime._config.section import required
from quotewire_runtime._venues.longshot.settings import Settings
from quotewire_runtime._venues.venue import Part, Setup

CLOCK_ERROR_MS = 2000


def price_feeds(section: Settings, setup: Setup) -> tuple[parlay.Prices, dict[str, Part]]:
    url = required(section.model.feed_url, "longshot.model.feed_url", '"wss://..."')
    prices, source = parlay.Prices(), str(urlsplit(url).hostname)
    saved_source, _, saved = (setup.estimates or "").partition(" ")
    if saved and saved_source == source:  # a simulator's must not price a real venue's RFQs
        try:
            prices.restore(saved)
        except UsageError as error:
            log.warning("the model starts afresh, as %s", error)
    feed = parlay.PriceFeed(url, prices, rng=Random(setup.seed))
    feeds = {"feed": Part(feed, is_feed=True, estimates=partial(_saved, source, prices))}
    if section.api and section.version != 1:
        fetcher = parlay.StrikeFetcher(section.api, prices)
        feeds["strikes"] = Part(fetcher, section.api, is_feed=True)
    return prices, feeds


def _saved(source: str, prices: parlay.Prices) -> str:
    return f"{source} {prices.save()}"


class ModelStrategy:
    def __init__(
        self,
        section: Settings,
        prices: parlay.Prices,
        snapshot: Snapshot | None,
        maker: Callable[[], longshot.Maker],
    ) -> None:
        self._maker = maker
        self._limits: longshot.Limits | None = None
        self._inventory = parlay.Inventory(0, snapshot.fills if snapshot else ())
        self.on_event = self._inventory.on_event
        written = dataclasses.asdict(section.model) | {"feed_url": None}
        settings = {key: value for key, value in written.items() if value is not None}
        try:
            self._model = parlay.Model(
                prices, lambda: maker().now.wall_ms, inventory=self._inventory, **settings
            )
        except UsageError as error:
            raise UsageError(f"longshot.model: {error}") from None

    def price(self, rfq: longshot.Rfq) -> longshot.Quote | Decline:
        engine = self._maker()  # the model tells the time by our clock, which stamps the prices
        if abs(engine.now.wall_ms - engine.venue_time_ms) > CLOCK_ERROR_MS:
            return Decline("our clock is wrong; check NTP")
        if (limits := engine.limits) is not self._limits:
            self._limits = limits
            caps = [cap for cap in (limits.total, limits.per_asset) if cap is not None]
            self._inventory.limit_micros = min(caps, default=2**60)
        return self._model(rfq)
