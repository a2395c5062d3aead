"""The geometry of the plots. Each is drawn in a box of 100 by 100, which the page stretches."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, chain, count

from quotewire._host import DAY_MS
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._base.amounts import counted, dollars, duration, utc
from quotewire_runtime._ledger.history import MINUTE_MS

MAX_BUCKETS, MIN_MINUTES, MAX_TICKS = 72, 10, 5
_MINUTE_STEPS = (1, 2, 5, 10, 20, 30, 60, 120, 180, 360, 720)
_DAY_STEPS = (1, 2, 7, 14, 30, 90, 365)
_STEPS_MS = (*(n * MINUTE_MS for n in _MINUTE_STEPS), *(n * DAY_MS for n in _DAY_STEPS))

Scale = Callable[[float], float]
Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class Chart:
    paths: dict[str, str]  # by their class in `style.css`
    x_ticks: Ticks
    y_ticks: Ticks
    tips: list[tuple[float, float, str]]  # from where, how wide, and what to say


@dataclass(frozen=True)
class Timeline:
    """Minutes, summed into buckets that are `step_ms` long and keyed by their start."""

    buckets: dict[int, Activity]
    step_ms: int
    start_ms: int
    end_ms: int

    @classmethod
    def of(cls, minutes: list[tuple[int, Activity]], now_ms: int) -> "Timeline":
        times = [now_ms, *(at_ms for at_ms, _ in minutes)]
        first, last = min(*times, now_ms - (MIN_MINUTES - 1) * MINUTE_MS), max(times)
        step, buckets = _step_for(last - first, MAX_BUCKETS), dict[int, Activity]()
        for at_ms, activity in minutes:
            buckets.setdefault(at_ms // step * step, Activity()).add(activity)
        return cls(buckets, step, first // step * step, (last // step + 1) * step)

    def x(self, at_ms: float) -> float:
        return _scale(self.start_ms, self.end_ms)(at_ms)

    def chart(self, paths: dict[str, str], y_ticks: Ticks, say: Callable[[Activity], str]) -> Chart:
        width = self.x(self.start_ms + self.step_ms)
        tips = [(self.x(at), width, f"{_when(at)}: {say(it)}") for at, it in self.buckets.items()]
        return Chart(paths, _time_ticks(self.start_ms, self.end_ms), y_ticks, tips)


def traffic(timeline: Timeline) -> Chart | None:
    """RFQs and quotes a minute, as bars."""
    buckets, step = timeline.buckets, timeline.step_ms
    highest = max((max(each.rfqs, each.quotes) for each in buckets.values()), default=0)
    if not highest:
        return None
    rate = MINUTE_MS / step
    y, y_ticks = _linear_axis(0, max(highest * rate, 1), lambda value: f"{value:,g}")

    def bars(height: Callable[[Activity], int]) -> str:
        return "".join(
            f"M{timeline.x(at + 0.12 * step)} 100V{y(height(each) * rate)}"
            f"H{timeline.x(at + 0.88 * step)}V100Z"
            for at, each in buckets.items()
        )

    return timeline.chart(
        {"bars faint": bars(lambda each: each.rfqs), "bars": bars(lambda each: each.quotes)},
        y_ticks,
        lambda each: (
            f"{counted(each.rfqs, 'RFQ')}, {counted(each.quotes, 'quote')}, "
            f"{each.auctions_won:,} filled"
        ),
    )


def latency(timeline: Timeline) -> Chart | None:
    """The median and the 99th percentile, on a logarithmic scale."""
    points = {at: it.percentiles_us() for at, it in timeline.buckets.items() if it.latencies}
    if not points:
        return None
    y, y_ticks = _log_axis(
        min(each["p50"] for each in points.values()), max(each["p99"] for each in points.values())
    )

    def line(name: str) -> str:
        """It breaks where nothing was quoted."""
        return "".join(
            f"{'L' if at - timeline.step_ms in points else 'M'}"
            f"{timeline.x(at + timeline.step_ms / 2)} {y(each[name])}h0"
            for at, each in points.items()
        )

    def say(each: Activity) -> str:
        words = (f"{name} {_micros(us)}" for name, us in each.percentiles_us().items())
        return ", ".join(words) or "no quotes"

    return timeline.chart({"line second": line("p99"), "line": line("p50")}, y_ticks, say)


def profit(steps: list[tuple[int, int]], now_ms: int) -> Chart | None:
    """The running sum of settlements, from zero."""
    if not steps:
        return None
    times, sums = [at for at, _ in steps], list(accumulate(amount for _, amount in steps))
    end = max(now_ms, times[-1])
    start = min(times[0] - (end - times[0]) // 30, end - MIN_MINUTES * MINUTE_MS)
    x = _scale(start, end)
    y, y_ticks = _linear_axis(
        min(0, *sums), max(10**6, *sums), lambda micros: dollars(round(micros)).removesuffix(".00")
    )
    corners = zip(times, sums, strict=True)
    line = f"M0 {y(0)}" + "".join(f"H{x(at)}V{y(total)}" for at, total in corners) + "H100"
    tone = "gain" if sums[-1] >= 0 else "loss"
    tips = [
        (x(at), round(x(until) - x(at), 2), f"{_when(at)}: {dollars(total, signed=True)}")
        for at, until, total in zip(times, [*times[1:], end], sums, strict=True)
    ]
    paths = {f"area {tone}": f"{line}V{y(0)}Z", "zero": f"M0 {y(0)}H100", f"line {tone}": line}
    return Chart(paths, _time_ticks(start, end), y_ticks, tips)


def calibration(series: dict[str, list[tuple[float, float, int]]]) -> Chart | None:
    """Dots of an implied chance, a share won and a count, by style. Both axes go by the root."""
    if not any(series.values()):
        return None
    along, up = _scale(0, 1), _scale(1, 0)
    marks = (0.01, 0.05, 0.15, 0.3, 0.5, 0.75)
    paths, tips = {"zero": "M0 100L100 0"}, []
    for style, dots in series.items():
        places = [(along(implied**0.5), up(won**0.5)) for implied, won, _ in dots]
        paths[style] = "".join(f"M{x} {y}h0" for x, y in places)
        for (x, _), (implied, won, bets) in zip(places, dots, strict=True):
            tips.append((x - 1, 2.0, f"implied {implied:.1%}, won {won:.1%} of {bets:,}"))
    x_ticks = [(along(mark**0.5), f"{mark:.0%}") for mark in marks]
    return Chart(paths, x_ticks, [(up(mark**0.5), f"{mark:.0%}") for mark in (0, *marks, 1)], tips)


def _scale(at_0: float, at_100: float) -> Scale:
    return lambda value: round(100 * (value - at_0) / (at_100 - at_0), 2)


def _linear_axis(low: float, high: float, label: Callable[[float], str]) -> tuple[Scale, Ticks]:
    least = (high - low) / (MAX_TICKS - 1)
    unit = 10 ** math.floor(math.log10(least))
    step = next(unit * times for times in (1, 2, 5, 10) if unit * times >= least)
    first, last = math.floor(low / step), math.ceil(high / step)
    y = _scale(last * step, first * step)
    return y, [(y(n * step), label(n * step)) for n in range(first, last + 1)]


def _log_axis(low_us: float, high_us: float) -> tuple[Scale, Ticks]:
    digits = (1, 3) if high_us < 30 * low_us else (1,)
    marks = [digit * 10.0**power for power in range(-1, 10) for digit in digits]
    shown = marks[bisect_left(marks, low_us) - 1 : bisect_right(marks, high_us) + 1]
    along = _scale(math.log(shown[-1]), math.log(shown[0]))
    ticks = [(along(math.log(mark)), _micros(mark).replace(".0", "")) for mark in shown]
    return lambda us: along(math.log(us)), ticks


def _step_for(span_ms: int, most: int) -> int:
    steps = chain(_STEPS_MS, (_STEPS_MS[-1] * 2**n for n in count(1)))
    return next(step for step in steps if span_ms <= most * step)


def _time_ticks(start_ms: int, end_ms: int) -> Ticks:
    step, x = _step_for(end_ms - start_ms, MAX_TICKS), _scale(start_ms, end_ms)
    form = "%b %Y" if step > 30 * DAY_MS else "%b %d" if step >= DAY_MS else "%H:%M"
    times = range(start_ms // step * step, end_ms, step)
    return [(x(at), utc(at).strftime(form)) for at in times if 4 <= x(at) <= 96]  # within the box


def _when(at_ms: int) -> str:
    return f"{utc(at_ms):%b %d %H:%M}"


def _micros(us: float) -> str:
    return duration(us, "\N{MICRO SIGN}s")
