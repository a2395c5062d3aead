"""Counts of what happened, and the Prometheus endpoint and health check that show them."""

import json
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate

import trio
from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from quotewire import Event, HttpReply, HttpRequest, Maker, events
from quotewire_runtime._base.observers import Observer, Selective
from quotewire_runtime._net.server import serve_http

LATENCY_BOUNDS = [us / 1e6 for us in (5, 10, 20, 50, 100, 200, 500, 1000, 5000, 20_000, 100_000)]
_COUNTED: dict[type, str] = {
    events.NewQuote: "quotes",
    events.QuoteAccepted: "accepted",
    events.QuoteRejected: "refusals",
    events.Filled: "fills",
    events.Disconnected: "reconnects",
    events.Ignored: "ignored_messages",
}


@dataclass
class Tally(Selective):
    maker: Maker
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_COUNTED.values(), 0))
    skips: Counter[str] = field(default_factory=Counter)
    skew_ms: int | None = None
    latency_counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS) + 1))
    latency_sum: float = 0.0

    def observer_of(self, kind: type[Event]) -> Observer | None:
        for counted, name in _COUNTED.items():
            if issubclass(kind, counted):
                return partial(self._count, name)
        return self._note if kind in (events.Skipped, events.ClockSkew) else None

    def _count(self, name: str, _: Event) -> None:
        self.counts[name] += 1

    def _note(self, event: events.Skipped | events.ClockSkew) -> None:
        if isinstance(event, events.Skipped):
            self.skips[event.reason] += 1
        else:
            self.skew_ms = event.skew_ms

    def observe_latency(self, seconds: float) -> None:
        self.latency_counts[bisect_left(LATENCY_BOUNDS, seconds)] += 1
        self.latency_sum += seconds


class Endpoint(Collector):
    """Values are gathered when they are asked for, so counting costs the bot one addition."""

    def __init__(self, tallies: dict[str, Tally]) -> None:
        self._tallies = tallies
        self._registry = CollectorRegistry()
        self._registry.register(self)

    @trio.lowlevel.enable_ki_protection
    async def serve(self, stream: trio.SocketStream) -> None:
        await serve_http(stream, self._respond, "text/plain; version=0.0.4; charset=utf-8")

    def _respond(self, request: HttpRequest) -> HttpReply:
        match request.url.partition("?")[0]:
            case "/metrics":
                return HttpReply(0, 200, generate_latest(self._registry))
            case "/health":
                why = {venue: t.maker.why_not_quoting for venue, t in self._tallies.items()}
                body = json.dumps({venue: reason or "ok" for venue, reason in why.items()})
                return HttpReply(0, 503 if any(why.values()) else 200, body.encode())
        return HttpReply(0, 404, b"try /metrics or /health\n")

    def collect(self) -> Iterator[Metric]:
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}

        def add(kind: type, name: str, value: float, **labels: str) -> None:
            if name not in families:
                families[name] = kind(f"quotewire_{name}", name.replace("_", " "), labels=labels)
            families[name].add_metric(list(labels.values()), value)

        latency = HistogramMetricFamily(
            "quotewire_decode_to_quote_seconds", "message in to quote signed", labels=["venue"]
        )
        for venue, tally in self._tallies.items():
            maker = tally.maker
            add(CounterMetricFamily, "rfqs", maker.rfqs_seen, venue=venue)
            for name in _COUNTED.values():
                add(CounterMetricFamily, name, tally.counts[name], venue=venue)
            for reason in events.SkipReason:
                add(CounterMetricFamily, "skips", tally.skips[reason], venue=venue, reason=reason)
            add(GaugeMetricFamily, "quoting", maker.why_not_quoting is None, venue=venue)
            add(GaugeMetricFamily, "liability_usd", maker.liability_micros / 1e6, venue=venue)
            add(GaugeMetricFamily, "pool_depth", maker.pool_depth, venue=venue)
            if tally.skew_ms is not None:
                add(GaugeMetricFamily, "clock_skew_seconds", tally.skew_ms / 1000, venue=venue)
            bounds = [*map(str, LATENCY_BOUNDS), "+Inf"]
            buckets = list(zip(bounds, accumulate(tally.latency_counts), strict=True))
            latency.add_metric([venue], buckets, tally.latency_sum)
        yield from families.values()
        yield latency
