"""The real bot against a simulated venue, over a loopback socket."""

import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import trio

from quotewire import Event, events
from quotewire._host import build
from quotewire_runtime._base.amounts import dollars
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.observers import only
from quotewire_runtime._base.text import printable
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._bot.runner import Runner
from quotewire_runtime._bot.signals import StopRequest
from quotewire_runtime._config.file import Config
from quotewire_runtime._observe.live_view import DECISIONS, LiveView, Rows, decision_line
from quotewire_runtime._observe.portfolio_text import (
    greek_rows,
    portfolio_figures,
    position_rows,
    profit_rows,
)
from quotewire_runtime._observe.screen import has_screen
from quotewire_runtime._observe.stats import describe_latency
from quotewire_runtime._observe.status import Subject
from quotewire_runtime._tools.sim import SimServer
from quotewire_runtime._tools.stopwatch import Stopwatch
from quotewire_runtime._venues import CONFIG, VENUES, throwaway_keys

READY_WITHIN = 10.0
_TIMES = {
    "decode to quote": "decode_to_quote_us",
    "  the engine": "engine_us",
    "  the strategy": "strategy_us",
}
_LIVE_ROWS = (*_TIMES, "expected profit")


class Demo:
    def __init__(
        self, venue: str, seconds: float, *, quiet: bool, dashboard_port: int | None
    ) -> None:
        self._name, self._seconds, self._quiet = venue, seconds, quiet
        self._dashboard_port = dashboard_port
        self._simulation = VENUES[venue].simulation
        self._showcase = self._simulation.showcase()
        self._stopwatch = Stopwatch()
        self._ready = trio.Event()

    async def run(self, stop: StopRequest) -> tuple[Exit, dict[str, Any]]:
        with ExitStack() as cleanup:
            directory = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="quotewire-demo-"))
            async with trio.open_nursery() as nursery:
                port = await nursery.start(SimServer(self._showcase.simulators).serve)
                section = self._simulation.point_at(
                    f"ws://127.0.0.1:{port}", self._showcase.settings
                )
                config = CONFIG.from_table({self._name: section}, Path(directory))
                notice = self._serve_dashboard(config, cleanup)
                self._bot = Runner(Plan(config, throwaway_keys(), quoting=True, live=True))
                view = self._watch(notice)
                nursery.start_soon(self._stop_when_time_is_up, stop)
                code = await self._bot.run(stop, view=view)
                nursery.cancel_scope.cancel()
        return code, self._figures() | self._showcase.last_figures()

    def _serve_dashboard(self, config: Config, cleanup: ExitStack) -> str | None:
        if self._dashboard_port is None:
            return None
        from quotewire_runtime._observe.dashboard import serving

        url = cleanup.enter_context(serving(lambda: Subject.of(config), self._dashboard_port))
        return f"The dashboard is at {url}"

    def _watch(self, notice: str | None) -> LiveView | None:
        driver = self._bot.drivers[self._name]
        self._stopwatch.attach(driver, self._bot.hosts[self._name])
        driver.observers.append(only((events.Ready,), lambda _: self._ready.set()))
        if has_screen() and not self._quiet:
            title = f"Quotewire ({build.build_name()}) on a simulated {self._name.title()}"
            return self._bot.live_view(f"{title}. {notice}" if notice else title, self._live_rows)
        if notice:
            print(notice, file=sys.stderr if self._quiet else sys.stdout, flush=True)
        if not self._quiet:
            driver.observers.append(only((events.Ready, *DECISIONS), self._print))
        return None

    async def _stop_when_time_is_up(self, stop: StopRequest) -> None:
        with trio.move_on_after(READY_WITHIN):
            await self._ready.wait()
        await trio.sleep(self._seconds)
        stop.set()

    def _print(self, event: Event) -> None:
        if isinstance(event, events.Ready):
            kind, text = "ready", f"logged in and subscribed to {', '.join(event.subscriptions)}"
        else:
            kind, text = decision_line(self._name, event)
        print(f"{kind:<7}{printable(text)}", flush=True)

    def _live_rows(self) -> Rows:
        rows = summary_rows(self._figures())
        return {label: rows[label] for label in _LIVE_ROWS if label in rows}

    def _figures(self) -> dict[str, Any]:
        tally = self._bot.reporter.tallies[self._name]
        figures = {
            "venue": self._name,
            "rfqs": tally.maker.rfqs_seen,
            "quotes": tally.counts["quotes"],
            "accepted": tally.counts["accepted"],
            "rejected": tally.counts["refusals"],
            "filled": tally.counts["fills"],
            "liability_micros": tally.maker.liability_micros,
            "build": build.build_name(),
        }
        if portfolio := tally.maker.portfolio:
            figures |= portfolio_figures(portfolio, portfolio.at_ms)
        return figures | self._stopwatch.figures() | self._showcase.figures()


def summary_rows(figures: dict[str, Any]) -> dict[str, str]:
    rows = {key: str(figures[key]) for key in ("rfqs", "quotes", "accepted", "rejected", "filled")}
    for key, value in figures.items():
        if key.endswith("_micros") and key != "fees_micros":
            rows[key.removesuffix("_micros").replace("_", " ")] = dollars(value)
    if "positions" in figures:
        rows |= profit_rows(figures) | greek_rows(figures) | position_rows(figures)
    rows["build"] = figures["build"]
    return rows | {name: describe_latency(figures[key]) for name, key in _TIMES.items()}
