"""The real bot against a simulated venue, over a loopback socket."""

import sys
import tempfile
from collections import deque
from pathlib import Path
from typing import Any

import trio
from rich.console import Console, Group
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from quotewire import Event, events
from quotewire._host import build, from_micros
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.text import printable
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._bot.runner import Runner
from quotewire_runtime._bot.signals import StopRequest
from quotewire_runtime._observe.recording import decision_of
from quotewire_runtime._observe.stats import describe_latency
from quotewire_runtime._tools.sim import SimServer
from quotewire_runtime._tools.stopwatch import Stopwatch
from quotewire_runtime._venues import CONFIG, VENUES, throwaway_keys

RECENT_LINES = 12
READY_WITHIN = 10.0
_TIMES = {
    "decode to quote": "decode_to_quote_us",
    "  the engine": "engine_us",
    "  the strategy": "strategy_us",
}
_STYLES = {"FILLED": "bold green", "ready": "bold cyan", "skip": "dim"}


class Demo:
    def __init__(self, venue: str, seconds: float, quiet: bool) -> None:
        self._name, self._seconds, self._quiet = venue, seconds, quiet
        self._simulation = VENUES[venue].simulation
        self._showcase = self._simulation.showcase()
        self._is_terminal = sys.stdout.isatty() and not quiet
        self._recent: deque[tuple[str, str]] = deque(maxlen=RECENT_LINES)
        self._stopwatch = Stopwatch()
        self._ready = trio.Event()

    async def run(self, stop: StopRequest) -> tuple[Exit, dict[str, Any]]:
        with tempfile.TemporaryDirectory(prefix="quotewire-demo-") as directory:
            async with trio.open_nursery() as nursery:
                port = await nursery.start(SimServer(self._showcase.simulators).serve)
                section = self._simulation.point_at(
                    f"ws://127.0.0.1:{port}", self._showcase.settings
                )
                config = CONFIG.from_table({self._name: section}, Path(directory))
                self._bot = Runner(Plan(config, throwaway_keys(), quoting=True, live=True))
                self._bot.drivers[self._name].observers.append(self._observe)
                self._stopwatch.attach(self._bot.drivers[self._name], self._bot.hosts[self._name])
                nursery.start_soon(self._show_until_time_is_up, stop)
                code = await self._bot.run(stop)
                nursery.cancel_scope.cancel()
        return code, self._figures() | self._showcase.last_figures()

    async def _show_until_time_is_up(self, stop: StopRequest) -> None:
        with trio.move_on_after(READY_WITHIN):
            await self._ready.wait()
        with trio.move_on_after(self._seconds):
            if not self._is_terminal:
                await trio.sleep_forever()
            with Live(console=Console(), auto_refresh=False) as live:
                while True:
                    live.update(self._view(), refresh=True)
                    await trio.sleep(0.25)
        stop.set()

    def _observe(self, event: Event) -> None:
        if isinstance(event, events.Ready):
            self._ready.set()
            kind, text = "ready", f"logged in and subscribed to {', '.join(event.subscriptions)}"
        elif isinstance(event, events.Filled):
            fill = event.fill
            kind, text = (
                "FILLED",
                f"{fill.request_id[-6:]}  liability {from_micros(fill.liability_micros):,.2f}",
            )
        elif decision := decision_of(self._name, event):
            kind, _, terms = decision[1].partition(" ")
            legs = self._showcase.legs(event) if isinstance(event, events.NewQuote) else ""
            text = f"{decision[0][-6:]}  {terms}  {legs}".rstrip()
        else:
            return
        self._recent.append((kind, printable(text)))
        if not (self._is_terminal or self._quiet):
            print(f"{kind:<7}{printable(text)}", flush=True)

    def _figures(self) -> dict[str, Any]:
        tally = self._bot.tallies[self._name]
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
        return figures | self._stopwatch.figures() | self._showcase.figures()

    def _view(self) -> Panel:
        rows = summary_rows(self._figures())
        times = [Text.assemble((f"{name:<17}", "dim"), rows.pop(name)) for name in _TIMES]
        build_name = rows.pop("build")
        counts = Table(*rows, box=None, header_style="dim", padding=(0, 2, 0, 0))
        counts.add_row(*rows.values(), style="bold")
        lines = [
            Text(f"{kind:<7}{text}", _STYLES.get(kind, ""), no_wrap=True, overflow="ellipsis")
            for kind, text in self._recent
        ]
        body = Group(counts, Text(), *times, Text(), *lines)
        title = f"Quotewire ({build_name}) on a simulated {self._name.title()}"
        return Panel(body, title=title, width=100)


def summary_rows(figures: dict[str, Any]) -> dict[str, str]:
    rows = {key: str(figures[key]) for key in ("rfqs", "quotes", "accepted", "rejected", "filled")}
    for key, value in figures.items():
        if key.endswith("_micros"):
            rows[key.removesuffix("_micros").replace("_", " ")] = f"{from_micros(value):,.2f}"
    rows["build"] = figures["build"]
    return rows | {name: describe_latency(figures[key]) for name, key in _TIMES.items()}
