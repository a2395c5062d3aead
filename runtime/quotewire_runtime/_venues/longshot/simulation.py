"""Longshot's simulator, as `sim` and `demo` use it."""

from dataclasses import dataclass
from typing import Any

from quotewire import Now, testing
from quotewire.testing import FeedVenue, LongshotVenue
from quotewire.testing._host import VOLATILITY
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._venues.flags import flag
from quotewire_runtime._venues.longshot.examiner import ParlayExaminer
from quotewire_runtime._venues.longshot.settings import Settings
from quotewire_runtime._venues.simulated import Backtester, Examiner, Showcase, Simulation, Table

SETTLED_WITHIN = 1500  # seconds; the simulator's longest parlay ends sooner


@dataclass(frozen=True)
class SimFlags:
    wire_version: int = flag(1, "The wire version that it speaks.", min=1, max=2)
    rivals: int = flag(2, "How many rival makers quote.", min=0, max=100)
    allow: list[str] | None = flag(None, "Admit only these makers.")


class LongshotSimulation(Simulation):
    flags = SimFlags

    def serve(
        self, seed: int, rate: float, flags: SimFlags, keys: Keys
    ) -> dict[str, testing.Venue]:
        venue = LongshotVenue(
            flags.wire_version,
            seed=seed,
            rfqs_per_second=rate,
            rivals=flags.rivals,
            allowed=flags.allow,
        )
        return {"longshot": venue, "feed": FeedVenue(venue, seed)}

    def point_at(self, origin: str, settings: Table) -> Table:
        model = {**(settings.get("model") or {}), "feed_url": origin + FeedVenue.socket_path}
        urls = {"url": origin + LongshotVenue.socket_path, "api_url": None}
        return settings | urls | {"model": model}

    def backtester(self) -> Backtester:
        from quotewire_runtime._venues.longshot.backtest import ParlayBacktester  # loads NumPy

        return ParlayBacktester()

    def showcase(self) -> Showcase:
        return _Showcase(LongshotVenue(seed=None, rfqs_per_second=12))

    def examiners(self, section: Settings, settings: Table) -> list[Examiner[Any]]:
        versions = [section.version] if section.version else [1, 2]
        return [ParlayExaminer(version, section, settings) for version in versions]


class _Showcase(Showcase):
    def __init__(self, venue: LongshotVenue) -> None:
        model = {"volatility": VOLATILITY}  # there is no time to estimate it
        limits = {"total": 200_000, "per_quote": 300, "per_market": 25_000, "per_asset": 100_000}
        settings = {"strategy": "model", "model": model, "limits": limits}
        super().__init__([venue, FeedVenue(venue)], settings)
        self._venue = venue
        self._fair_profit = 0.0
        self._valued: set[str] = set()

    def figures(self) -> dict[str, int]:
        venue = self._venue
        for key in venue.exchange.positions.keys() - self._valued:
            position = venue.exchange.positions[key]
            chance = venue.markets.chance(position.legs, venue.now.wall_ms)
            self._fair_profit += position.stake - chance * position.payout
            self._valued.add(key)
        return {"expected_profit_micros": round(self._fair_profit)}

    def last_figures(self) -> dict[str, int]:
        """Run the simulator's clock forward until every position has settled."""
        venue, now = self._venue, self._venue.now
        venue.rfqs_per_second = 0
        venue.advance(Now(now.monotonic + SETTLED_WITHIN, now.wall_ms + 1000 * SETTLED_WITHIN))
        positions = venue.exchange.positions.values()
        return {"settled_profit_micros": sum(position.maker_profit for position in positions)}
