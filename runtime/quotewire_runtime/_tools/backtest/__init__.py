"""Runs a config's strategy through the real engine and limits, over prices, on a virtual clock."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import trio

from quotewire import UsageError
from quotewire._host import DAY_MS
from quotewire.testing import World
from quotewire_runtime._base.text import either
from quotewire_runtime._config.file import Config
from quotewire_runtime._strategy.virtual import VirtualClock
from quotewire_runtime._tools.backtest.scorecard import Scorecard
from quotewire_runtime._tools.stage import Stage
from quotewire_runtime._venues import VENUES
from quotewire_runtime._venues.simulated import Backtester, Contest, PriceRow

SLICE_MS = 60_000  # between two reports of progress; a day is a whole number of them


@dataclass(frozen=True)
class Market:
    rows: Iterator[PriceRow]
    assets: tuple[str, ...]
    first_ms: int
    last_ms: int


class Backtest:
    def __init__(self, config: Config, *, seed: int, rfqs_per_second: float, rivals: int) -> None:
        able = {name: venue.simulation.backtester() for name, venue in VENUES.items()}
        choices = {name: each for name, each in able.items() if each is not None}
        name = next((name for name in config.venues if name in choices), None)
        if name is None:
            raise UsageError(f"a backtest needs a config with [{either(choices)}]")
        self.backtester: Backtester = choices[name]
        self._name, self._config = name, config
        self._seed, self._rate, self._rivals = seed, rfqs_per_second, rivals

    def invented_market(self, first_ms: int, seconds: int) -> Market:
        last_ms = first_ms + 1000 * seconds
        rows = self.backtester.invent_prices(self._seed, first_ms, last_ms)
        return Market(rows, self.backtester.assets, first_ms, last_ms)

    def run(
        self,
        market: Market,
        on_progress: Callable[[float], object],
        on_done: Callable[[Scorecard], object],
    ) -> None:
        """`on_done` gets the result at once, as a strategy's task may refuse to end."""
        name, backtester, clock = self._name, self.backtester, VirtualClock()
        section, first_ms = self._config.venues[name], market.first_ms
        card = Scorecard(backtester.takers, first_ms, market.last_ms)
        contest = Contest(
            rows=market.rows,
            assets=market.assets,
            last_ms=market.last_ms,
            seed=self._seed,
            rfqs_per_second=self._rate,
            rivals=self._rivals,
            on_bet=card.on_bet,
        )
        world = World(*backtester.simulators(section, contest), seed=self._seed, wall_ms=first_ms)
        world.latency = (0, 0)  # so that a window's opening price is seen at its opening
        random.seed(self._seed)  # for a strategy that draws from it
        settings = {name: backtester.settings(section, self._config.table[name])}
        stage = Stage(self._config, settings, world, clock, card.on_event, {})
        maker, end_ms = (
            stage.engines.makers[name],
            market.last_ms + 1000 * backtester.settles_within,
        )

        async def play() -> None:
            async with trio.open_nursery() as nursery:
                await stage.start(nursery, _pass_on_ctrl_c)
                while (now_ms := world.now.wall_ms) < end_ms:
                    if maker.halted and now_ms % DAY_MS == 0:  # the operator, on a new day
                        stage.clients[name].call(maker.resume)
                    await stage.run(min(SLICE_MS - now_ms % SLICE_MS, end_ms - now_ms) / 1000)
                    on_progress((now_ms - first_ms) / (end_ms - first_ms))
                card.stopped_by = maker.why_not_quoting if not maker.halted else None
                on_done(card)
                nursery.cancel_scope.cancel()

        trio.run(play, clock=clock)


def _pass_on_ctrl_c(error: BaseException) -> None:
    if isinstance(error, KeyboardInterrupt):
        raise error
    raise UsageError("the strategy called sys.exit")
