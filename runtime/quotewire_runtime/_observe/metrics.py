"""The Prometheus endpoint and the health check."""

import json
from collections.abc import Callable, Iterator
from itertools import accumulate

import trio
from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from quotewire import HttpReply, HttpRequest, events
from quotewire._host import STANDING_BY
from quotewire_runtime._net.server import serve_http
from quotewire_runtime._observe.tally import LATENCY_BOUNDS, Tally


class Endpoint(Collector):
    """Values are gathered when they are asked for, so counting costs the bot one addition."""

    def __init__(self, tallies: dict[str, Tally], hindrance: Callable[[str], str | None]) -> None:
        self._tallies, self._hindrance = tallies, hindrance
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
                why = {venue: self._hindrance(venue) for venue in self._tallies}
                body = json.dumps({venue: reason or "ok" for venue, reason in why.items()})
                is_well = set(why.values()) <= {None, STANDING_BY}
                return HttpReply(0, 200 if is_well else 503, body.encode())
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
            tally.update()
            maker = tally.maker
            add(CounterMetricFamily, "rfqs", maker.rfqs_seen, venue=venue)
            for name, count in tally.counts.items():
                add(CounterMetricFamily, name, count, venue=venue)
            for reason in events.SkipReason:
                add(CounterMetricFamily, "skips", tally.skips[reason], venue=venue, reason=reason)
            add(GaugeMetricFamily, "quoting", self._hindrance(venue) is None, venue=venue)
            add(GaugeMetricFamily, "liability_usd", maker.liability_micros / 1e6, venue=venue)
            add(GaugeMetricFamily, "pool_depth", maker.pool_depth, venue=venue)
            if held := maker.portfolio:
                add(GaugeMetricFamily, "realised_usd", held.realised_micros / 1e6, venue=venue)
                add(GaugeMetricFamily, "unrealised_usd", held.unrealised_micros / 1e6, venue=venue)
                for key, greeks in held.greeks.items():
                    add(GaugeMetricFamily, "delta", greeks.delta, venue=venue, underlying=key)
                    add(GaugeMetricFamily, "vega_usd", greeks.vega, venue=venue, underlying=key)
            if tally.skew_ms is not None:
                add(GaugeMetricFamily, "clock_skew_seconds", tally.skew_ms / 1000, venue=venue)
            bounds = [*map(str, LATENCY_BOUNDS), "+Inf"]
            counts = (tally.latency_counts[place] for place in range(len(bounds)))
            buckets = list(zip(bounds, accumulate(counts), strict=True))
            latency.add_metric([venue], buckets, tally.latency_sum)
        yield from families.values()
        yield latency
