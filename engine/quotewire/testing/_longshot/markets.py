"""Longshot's simulated markets: one price path, from which everything settles."""

import math
from dataclasses import dataclass
from random import Random
from statistics import NormalDist

from quotewire.testing._longshot.habits import LongshotHabits
from quotewire.testing._longshot.path import ASSETS, STEP_MS, InventedPath

DURATIONS = (60, 300, 900, 3600, 14_400, 86_400)
EVENT_IDS = range(900_001, 900_121)
DISPUTE_MS = 1_300_000

_FIRST_WINDOW_ID = 1_000_000
_NORMAL = NormalDist()
_COMMON_FACTOR = [(z / 4, _NORMAL.pdf(z / 4) / 4) for z in range(-20, 21)]


@dataclass(frozen=True)
class Market:
    id: int
    start_ms: int
    duration_secs: int = 0
    asset: str | None = None  # None for a mention or event market

    @property
    def end_ms(self) -> int:
        return self.start_ms + 1000 * (self.duration_secs or 60)


Leg = tuple[Market, str]  # and "up" or "down"


class Markets:
    def __init__(self, rng: Random, habits: LongshotHabits) -> None:
        self._habits = habits
        self._path = InventedPath(rng)
        self.traded: dict[int, Market] = {}  # those whose times do not follow from their ids
        self.fates: dict[int, tuple[int, bool]] = {}  # when it is final, and whether it is voided
        self._spot = self._path.spot
        self._first = self._spot
        self._at_ms: int | None = None
        self._started_ms = 0
        self._by_minute: dict[int, dict[str, float]] = {}
        self._event_seed = rng.getrandbits(32)

    def prices(self, now_ms: int) -> dict[str, float]:
        if self._at_ms is None:
            self._at_ms = self._started_ms = now_ms - now_ms % STEP_MS
        while self._at_ms + STEP_MS <= now_ms:
            self._at_ms += STEP_MS
            self._spot = self._step(self._at_ms)
            if self._at_ms % 60_000 == 0:
                self._by_minute[self._at_ms] = self._spot
                self._by_minute.pop(self._at_ms - 2 * 86_400_000, None)
        return self._spot

    def _step(self, at_ms: int) -> dict[str, float]:
        return self._path.step()

    def window(self, asset: str, duration_secs: int, at_ms: int) -> Market:
        slot = at_ms // (1000 * duration_secs)
        code = (slot * len(DURATIONS) + DURATIONS.index(duration_secs)) * len(ASSETS)
        market_id = _FIRST_WINDOW_ID + code + ASSETS.index(asset)
        return Market(market_id, slot * 1000 * duration_secs, duration_secs, asset)

    def note_trade(self, market: Market) -> None:
        if market.id < _FIRST_WINDOW_ID and self.traded.get(market.id) != market:
            self.traded[market.id] = market
            self.fates.pop(market.id, None)

    def by_id(self, market_id: int, now_ms: int) -> Market:
        if (traded := self.traded.get(market_id)) and now_ms < traded.end_ms:
            return traded
        if market_id in EVENT_IDS:
            return Market(market_id, now_ms)
        if market_id < _FIRST_WINDOW_ID:  # so that any small id, as in the manual, can be traded
            upcoming = self.window(ASSETS[market_id % len(ASSETS)], 300, now_ms + 300_000)
            return Market(market_id, upcoming.start_ms, 300, upcoming.asset)
        code, asset = divmod(market_id - _FIRST_WINDOW_ID, len(ASSETS))
        slot, length = divmod(code, len(DURATIONS))
        return self.window(ASSETS[asset], DURATIONS[length], slot * 1000 * DURATIONS[length])

    def has_path_to(self, at_ms: int) -> bool:
        """Whether the simulator was running then."""
        return at_ms > self._started_ms

    def strike(self, market: Market, now_ms: int) -> float | None:
        self.prices(now_ms)
        if market.asset is None or now_ms < market.start_ms:
            return None
        return self._by_minute.get(market.start_ms, self._first)[market.asset]

    def result(self, market: Market, now_ms: int) -> str | None:
        if now_ms < market.end_ms:
            return None
        if market.asset is None:
            return Random(self._event_seed + market.id).choice(("up", "down"))
        strike = self.strike(market, now_ms) or 0.0
        return "up" if self._by_minute[market.end_ms][market.asset] > strike else "down"

    def fate(self, market: Market) -> tuple[int, bool]:
        if fate := self.fates.get(market.id):
            return fate
        fate = (market.end_ms, False)
        if self._habits.voided or self._habits.disputed:
            luck = Random(self._event_seed - market.id)
            if luck.random() < self._habits.voided:
                fate = (luck.randint(market.start_ms, market.end_ms), True)
            elif luck.random() < self._habits.disputed:
                fate = (market.end_ms + DISPUTE_MS, False)
        return fate

    def outcome(self, market: Market, at_ms: int) -> str | None:
        """What the venue had ruled by then: "up", "down" or "voided"."""
        final_ms, voided = self.fate(market)
        return None if at_ms < final_ms else "voided" if voided else self.result(market, at_ms)

    def chance(self, legs: list[Leg], now_ms: int) -> float:
        """The taker's chance as rivals see it: they know the volatility, but not of jumps."""
        total = 1.0
        windows: dict[tuple[int, int], list[tuple[float, float]]] = {}
        for market, direction in dict.fromkeys(legs):
            if market.asset is None or now_ms >= market.end_ms:
                result = self.result(market, now_ms)
                total *= 0.5 if result is None else result == direction
                continue
            strike = self.strike(market, now_ms)
            left_ms = market.end_ms - max(now_ms - now_ms % STEP_MS, market.start_ms)
            shared, own = self._path.deviations(market.asset, left_ms)
            lead = math.log(self._spot[market.asset] / strike) if strike else 0.0
            way = 1 if direction == "up" else -1
            group = windows.setdefault((market.start_ms, market.end_ms), [])
            group.append((way * lead / own, way * shared / own))
        for group in windows.values():  # given the common factor, the legs are independent
            total *= sum(
                weight * math.prod(_NORMAL.cdf(lead + loading * z) for lead, loading in group)
                for z, weight in _COMMON_FACTOR
            )
        return total
