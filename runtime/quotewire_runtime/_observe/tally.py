"""Counts what happens at one venue. A quote costs it an addition; the sums are made later."""

import re
from bisect import bisect_left
from collections import Counter
from functools import partial

from quotewire import Event, Maker, events
from quotewire._host import ASSUMED
from quotewire.events import SkipReason
from quotewire_runtime._base.activity import Activity, latency_counts
from quotewire_runtime._base.log import redact
from quotewire_runtime._base.observers import Observer, Selective
from quotewire_runtime._base.text import printable

LATENCY_BOUNDS = [us / 1e6 for us in (5, 10, 20, 50, 100, 200, 500, 1000, 5000, 20_000, 100_000)]
MAX_DETAIL = 60
_COUNTED: dict[type, str] = {
    events.NewQuote: "quotes",
    events.QuoteAccepted: "accepted",
    events.QuoteRejected: "refusals",
    events.Disconnected: "reconnects",
    events.Ignored: "ignored_messages",
}
_WITH_DETAIL = (SkipReason.LIMIT, SkipReason.DECLINED)  # the others' are rarely the same twice
_FRACTION = re.compile(r"\d*\.\d+(e-?\d+)?|\d{4,}")


class Meter:
    """Adds up what a tally has counted since the meter was last read."""

    def __init__(self, tally: "Tally") -> None:
        self._tally, self._activity = tally, Activity()

    def read(self, *, reset: bool = False) -> Activity:
        self._tally.update()
        activity = self._activity
        if reset:
            self._activity = Activity()
        return activity


class Tally(Selective):
    def __init__(self, maker: Maker) -> None:
        self.maker = maker
        self.counts = dict.fromkeys((*_COUNTED.values(), "fills"), 0)
        self.skew_ms: int | None = None
        # These three are current as of `update`.
        self.skips: Counter[str] = Counter()
        self.latency_counts: Counter[int] = Counter()  # by their place in `LATENCY_BOUNDS`
        self.latency_sum = 0.0
        self._latencies: list[float] = []
        self.observe_latency = self._latencies.append
        self._new_skips: Counter[tuple[SkipReason, str]] = Counter()
        self._new = Activity()
        self._passed_on = Activity()
        self._meters: list[Meter] = []

    def new_meter(self) -> Meter:
        self._meters.append(meter := Meter(self))
        return meter

    def observer_of(self, kind: type[Event]) -> Observer | None:
        for counted, name in _COUNTED.items():
            if issubclass(kind, counted):
                return partial(self._count, name)
        noted = (events.Skipped, events.Filled, events.Settled, events.Realised, events.ClockSkew)
        return self._note if kind in noted else None

    def update(self) -> None:
        new, self._new, before = self._new, Activity(), self._passed_on
        new.rfqs = self.maker.rfqs_seen - before.rfqs
        new.quotes = self.counts["quotes"] - before.quotes
        new.accepted = self.counts["accepted"] - before.accepted
        self._passed_on = Activity(
            self.maker.rfqs_seen, self.counts["quotes"], self.counts["accepted"]
        )
        for (reason, detail), count in self._new_skips.items():
            self.skips[reason] += count
            kind = skip_kind(reason, detail)
            new.skips[kind] = new.skips.get(kind, 0) + count
        self._new_skips.clear()
        new.latencies = latency_counts(self._latencies)
        self.latency_counts.update(map(partial(bisect_left, LATENCY_BOUNDS), self._latencies))
        self.latency_sum += sum(self._latencies)
        self._latencies.clear()
        for meter in self._meters:
            meter._activity.add(new)

    def _count(self, name: str, _: Event) -> None:
        self.counts[name] += 1

    def _note(self, event: Event) -> None:
        if type(event) is events.Skipped:
            detail = event.detail if event.reason in _WITH_DETAIL else ""
            self._new_skips[event.reason, detail] += 1
        elif type(event) is events.Filled:
            self.counts["fills"] += 1
            # Reconciliation also books positions from before this ledger, and worst cases.
            self._new.auctions_won += bool(event.closes) and not event.fill.id.startswith(ASSUMED)
        elif isinstance(event, events.Settled | events.Realised):
            self._new.profit_micros += event.profit_micros
        elif type(event) is events.ClockSkew:
            self.skew_ms = event.skew_ms


def skip_kind(reason: SkipReason, detail: str) -> str:
    """Safe to store, and the same for reasons that differ only in a figure."""
    if not (detail and reason in _WITH_DETAIL):
        return reason.value
    return f"{reason}: {printable(_FRACTION.sub('N', redact(detail)))[:MAX_DETAIL]}"
