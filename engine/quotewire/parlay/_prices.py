"""Spot prices, strikes and what is estimated from them, from a feed or from the embedder."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from quotewire import UsageError
from quotewire._core.json import UNREADABLE, refuse_deep
from quotewire.longshot import Asset
from quotewire.longshot._model import WINDOWS
from quotewire.parlay._correlation import Agreement, EstimatedCorrelation
from quotewire.parlay._estimates import SourceGap, Tick, Time, Volatility
from quotewire.parlay._series import OUTAGE_MS, Series

_Price = Annotated[float, Meta(gt=1e-12, lt=1e12)]


class _SavedSeries(Struct):
    at_ms: Time
    volatility: Volatility
    tick: Tick
    gap: SourceGap
    openings: list[tuple[Time, _Price]]


class _Saved(Struct, tag=1, tag_field="version"):
    series: dict[Asset, _SavedSeries]
    agreements: list[tuple[Asset, Asset, Agreement]]


class Prices:
    """What the model knows of the market. `PriceFeed` fills it, or you can."""

    def __init__(self) -> None:
        self._series = [Series() for _ in Asset]
        self._correlation = EstimatedCorrelation()

    def update(self, asset: Asset, price: float, wall_ms: int) -> None:
        """An absurd price is not stored, and stops quotes on its asset until a sane one comes."""
        series = self._series[asset]
        if series.update(float(price), int(wall_ms)) and series.way is not None:
            for number, other in enumerate(self._series):
                is_abreast = other.sampled_ms == series.sampled_ms and other is not series
                if is_abreast and other.way is not None:
                    self._correlation.add(asset, number, series.way, other.way, series.sampled_ms)

    def latest(self, asset: Asset) -> tuple[float, int] | None:
        """The price and its time. None before the first, and while the feed's is absurd."""
        series = self._series[asset]
        return (series.price, series.at_ms) if series.price > 0 and not series.absurd else None

    def set_strike(self, asset: Asset, start_at_ms: int, duration_secs: int, strike: float) -> None:
        """Give a window's official strike, which measures the gap between its source and ours."""
        if not 1e-12 < strike < 1e12:
            raise UsageError(f"{strike} is not a usable strike")
        self._series[asset].set_strike(start_at_ms, duration_secs, float(strike))

    def save(self) -> str:
        """The estimates and the open windows' first prices, for `restore`."""
        series = {
            asset: _SavedSeries(each.at_ms, each.volatility, each.tick, each.gap, _openings(each))
            for asset, each in zip(Asset, self._series, strict=True)
            if each.at_ms > 0
        }
        pairs = [(Asset(a), Asset(b), each) for (a, b), each in self._correlation.pairs.items()]
        return msgspec.json.encode(_Saved(series, pairs)).decode()

    def restore(self, saved: str) -> None:
        """Call it before the first price, and only with what was saved from the same feed."""
        if any(series.at_ms for series in self._series):
            raise UsageError("restore the estimates before the first price")
        try:
            refuse_deep(saved)
            state = msgspec.json.decode(saved, type=_Saved)
        except UNREADABLE as error:
            raise UsageError(f"these are not saved estimates: {error}") from None
        for asset, each in state.series.items():
            series = self._series[asset]
            series.volatility, series.tick, series.gap = each.volatility, each.tick, each.gap
            series.resume(each.at_ms, each.openings)
        self._correlation.resume({(a, b): each for a, b, each in state.agreements})


def _openings(series: Series) -> list[tuple[int, float]]:
    starts = {series.at_ms - series.at_ms % (1000 * seconds) for seconds in WINDOWS.values()}
    starts |= {start for start, seconds in series.strikes if start + 1000 * seconds > series.at_ms}
    seen = ((start, series.price_at(start, OUTAGE_MS)) for start in starts if start <= series.at_ms)
    return sorted({(start - then[1], then[0]) for start, then in seen if then})
