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

from quotewire import Event, Now, events
from quotewire._core.money import from_micros
from quotewire._core.session import STEP_TIMEOUT
from quotewire.longshot import MarketKind, Quoted
from quotewire.longshot._model import WINDOWS
from quotewire.testing import CoincallVenue, DeriveVenue, FeedVenue, LongshotVenue, Venue
from quotewire.testing._longshot.markets import CORRELATION, VOLATILITY
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.text import printable
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._bot.runner import Bot
from quotewire_runtime._bot.signals import StopRequest
from quotewire_runtime._config.file import from_table
from quotewire_runtime._config.keys import throwaway_keys
from quotewire_runtime._observe.recording import decision_of
from quotewire_runtime._observe.stats import describe_latency, percentiles_us
from quotewire_runtime._tools.sim import SimServer

RECENT_LINES = 12
SETTLED_WITHIN = 1500  # seconds; the simulator's longest parlay ends sooner
_WINDOW_NAMES = {seconds: name for name, seconds in WINDOWS.items()}
_STYLES = {"FILLED": "bold green", "ready": "bold cyan", "skip": "dim"}


def _venues(name: str) -> list[Venue]:
    if name == "longshot":
        longshot = LongshotVenue(seed=None, rfqs_per_second=12)
        return [longshot, FeedVenue(longshot)]
    if name == "coincall":
        return [CoincallVenue(seed=None, rfqs_per_second=3)]
    return [DeriveVenue(seed=None, rfqs_per_second=3, requests_per_window=500)]


def _section(name: str, url: str) -> dict[str, Any]:
    if name == "longshot":
        model = {
            "feed_url": url.removesuffix("/ws") + FeedVenue.socket_path,
            "correlation": str(CORRELATION),
            "volatility": {asset: str(value) for asset, value in VOLATILITY.items()},
        }
        limits = {"total": 100_000, "per_quote": 300}
        return {"url": url, "strategy": "model", "model": model, "limits": limits}
    sizes = {"size_per_quote": 10, "size_total": 10_000}
    section = {
        "url": url,
        "strategy": "quotewire_runtime.templates.options:price",
        "limits": sizes | {"premium_per_quote": 50_000, "premium_total": 10_000_000},
    }
    account = {"environment": "testnet", "wallet": "0x" + "11" * 20, "subaccount_id": 1001}
    return section | (account | {"requests_per_window": 500} if name == "derive" else {})


class Demo:
    def __init__(self, venue: str, seconds: float, quiet: bool) -> None:
        self._name, self._seconds, self._quiet = venue, seconds, quiet
        self._venues = _venues(venue)
        self._is_terminal = sys.stdout.isatty() and not quiet
        self._recent: deque[tuple[str, str]] = deque(maxlen=RECENT_LINES)
        self._latencies: deque[float] = deque(maxlen=100_000)
        self._ready = trio.Event()
        self._fair_profit = 0.0
        self._valued: set[str] = set()

    async def run(self, stop: StopRequest) -> tuple[Exit, dict[str, Any]]:
        with tempfile.TemporaryDirectory(prefix="quotewire-demo-") as directory:
            async with trio.open_nursery() as nursery:
                port = await nursery.start(SimServer(self._venues).serve)
                url = f"ws://127.0.0.1:{port}{self._venues[0].socket_path}"
                config = from_table({self._name: _section(self._name, url)}, Path(directory))
                keys = throwaway_keys(CoincallVenue.KEY, CoincallVenue.SECRET)
                self._bot = Bot(Plan(config, keys, quoting=True, live=True))
                self._bot.drivers[self._name].observers.append(self._observe)
                self._bot.drivers[self._name].on_latency = self._latencies.append
                nursery.start_soon(self._show_until_time_is_up, stop)
                code = await self._bot.run(stop)
                nursery.cancel_scope.cancel()
        return code, self._figures() | self._settle()

    async def _show_until_time_is_up(self, stop: StopRequest) -> None:
        with trio.move_on_after(STEP_TIMEOUT):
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
        elif decision := decision_of(event):
            kind, _, terms = decision[1].partition(" ")
            text = f"{decision[0][-6:]}  {terms}{_legs(event) if isinstance(event, Quoted) else ''}"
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
            "decode_to_quote_us": percentiles_us(self._latencies),
        }
        if isinstance(venue := self._venues[0], LongshotVenue):
            for key in venue.exchange.positions.keys() - self._valued:
                position = venue.exchange.positions[key]
                chance = venue.markets.chance(position.legs, venue.now.wall_ms)
                self._fair_profit += position.stake - chance * position.payout
                self._valued.add(key)
            figures["expected_profit_micros"] = round(self._fair_profit)
        return figures

    def _settle(self) -> dict[str, Any]:
        """Run the simulator's clock forward until every position has settled."""
        if not isinstance(venue := self._venues[0], LongshotVenue):
            return {}
        venue.rfqs_per_second = 0
        venue.advance(
            Now(venue.now.monotonic + SETTLED_WITHIN, venue.now.wall_ms + 1000 * SETTLED_WITHIN)
        )
        positions = venue.exchange.positions.values()
        return {"settled_profit_micros": sum(position.maker_profit for position in positions)}

    def _view(self) -> Panel:
        rows = summary_rows(self._figures())
        latency = rows.pop("decode to quote")
        counts = Table(*rows, box=None, header_style="dim", padding=(0, 2, 0, 0))
        counts.add_row(*rows.values(), style="bold")
        lines = [
            Text(f"{kind:<7}{text}", _STYLES.get(kind, ""), no_wrap=True, overflow="ellipsis")
            for kind, text in self._recent
        ]
        body = Group(counts, Text.assemble(("\ndecode to quote  ", "dim"), latency, "\n"), *lines)
        return Panel(body, title=f"Quotewire on a simulated {self._name.title()}", width=100)


def _legs(quoted: Quoted) -> str:
    names = [
        f"{leg.price_asset.name} {_WINDOW_NAMES[leg.price_duration_secs]}"
        if leg.market_kind is MarketKind.PRICE
        else "event"
        for leg in quoted.rfq.legs
    ]
    pairs = zip(names, quoted.rfq.legs, strict=True)
    return "  " + " + ".join(f"{name} {leg.direction.name.lower()}" for name, leg in pairs)


def summary_rows(figures: dict[str, Any]) -> dict[str, str]:
    rows = {key: str(figures[key]) for key in ("rfqs", "quotes", "accepted", "rejected", "filled")}
    for key, value in figures.items():
        if key.endswith("_micros"):
            rows[key.removesuffix("_micros").replace("_", " ")] = f"{from_micros(value):,.2f}"
    return rows | {"decode to quote": describe_latency(figures["decode_to_quote_us"])}
