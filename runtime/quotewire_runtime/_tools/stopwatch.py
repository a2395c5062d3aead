"""Splits each quote's time, from message in to quote stored, between engine and strategy."""

from collections import deque
from typing import Any

from quotewire import events
from quotewire_runtime._base.observers import only
from quotewire_runtime._net.dispatch import Dispatcher
from quotewire_runtime._observe.stats import percentiles_us
from quotewire_runtime._strategy.host import Host

MAX_QUOTES = 2_000  # the latest; the live view sorts them twice a second
MAX_CALLS = 256


class Stopwatch:
    def __init__(self) -> None:
        self._calls: deque[tuple[Any, float]] = deque(maxlen=MAX_CALLS)
        self._priced: deque[float] = deque()  # for each quote whose whole time is yet to be told
        self._quotes: deque[tuple[float, float]] = deque(maxlen=MAX_QUOTES)

    def attach(self, driver: Dispatcher, host: Host) -> None:
        host.time_calls(lambda rfq, seconds: self._calls.append((rfq.request_id, seconds)))
        driver.observers.append(only((events.NewQuote,), self._on_quote))
        self._pass_on, driver.on_latency = driver.on_latency, self._on_latency

    def figures(self) -> dict[str, dict[str, float]]:
        return {
            "decode_to_quote_us": percentiles_us([whole for whole, _ in self._quotes]),
            "engine_us": percentiles_us([whole - priced for whole, priced in self._quotes]),
            "strategy_us": percentiles_us([priced for _, priced in self._quotes]),
        }

    def _on_quote(self, quoted: events.NewQuote) -> None:
        ours = quoted.commitment.request_id
        calls = (seconds for asked, seconds in reversed(self._calls) if str(asked) == ours)
        self._priced.append(next(calls, 0.0))

    def _on_latency(self, whole: float) -> None:
        self._pass_on(whole)
        priced = self._priced.popleft()
        # A quote that waited its turn goes out in a later input than the one that priced it.
        self._quotes.append((whole, priced if priced <= whole else 0.0))
