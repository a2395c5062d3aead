"""From one price leg to the move that wins it."""

import math
from collections.abc import Mapping
from math import inf

from quotewire.longshot import Asset, Direction, Leg
from quotewire.parlay import _tails
from quotewire.parlay._joint import Move
from quotewire.parlay._prices import Prices
from quotewire.parlay._series import MAX_GAP, Series

YEAR_MS = 365 * 86_400_000
MAX_MONEYNESS = 0.7  # spot at half or twice the strike means that one of them is wrong
# How many standard deviations of what we cannot see are given to the taker.
UNSEEN_MOVE, UNSEEN_GAP = 1.1, 2.0
_UP = Direction.UP


class Declined(Exception):
    pass


class Moves:
    def __init__(
        self,
        prices: Prices,
        *,
        volatility: Mapping[Asset, float],
        volatility_floor: float,
        warm_up_seconds: float,
        max_price_age_seconds: float,
        min_seconds_left: float,
        feed_delay_seconds: float,
    ) -> None:
        self._series = prices._series
        self._variances = [volatility.get(asset, 0) ** 2 / YEAR_MS for asset in Asset]
        self._least_variance = volatility_floor**2 / YEAR_MS
        self._warm_up_ms = max(warm_up_seconds * 1000, 1)
        self._max_age_ms = int(max_price_age_seconds * 1000)
        self._min_left_ms = max(min_seconds_left * 1000, 1)
        self._delay_ms = feed_delay_seconds * 1000

    def of(self, leg: Leg, now: int, cautious: bool) -> Move:
        """If `cautious`, each doubt is settled in the taker's favour."""
        asset = leg.price_asset
        series = self._series[asset]
        if series.absurd:
            raise Declined(f"absurd_price: {asset.name}")
        if not series.price > 0:
            raise Declined(f"no_price: {asset.name}")
        if (age := abs(now - series.at_ms)) > self._max_age_ms:
            raise Declined(f"stale_price: {asset.name}")
        start = leg.start_at_ms - now
        end = start + 1000 * leg.price_duration_secs
        span = end + age if start < 0 else end - start
        variance = present_variance = self._variances[asset]
        if not variance:
            estimate = series.volatility
            if estimate.observed_ms < self._warm_up_ms or not estimate.weights[0]:
                raise Declined(f"no_volatility: {asset.name}")
            variance = max(estimate.over(max(end, 0)), self._least_variance)
            present_variance = max(estimate.variances[0], variance)
        if end < self._min_left_ms:
            raise Declined("too_late")

        # The lead is of spot over the strike, for the taker. A window yet to open starts level.
        way, lead = 1 if leg.direction == _UP else -1, 0.0
        if start < 0:
            start = 0
            lead, slack, opening_age = self._lead(series, leg, way)
            if cautious:
                unseen_ms = age + opening_age + self._delay_ms
                lead += slack + UNSEEN_MOVE * math.sqrt(present_variance * unseen_ms)
        if way < 0 or not cautious:  # a tie is DOWN, but the venue's source may have a finer tick
            lead -= way * series.tick.size / series.price / 2
        deviation = math.sqrt(variance * span)
        high = _tails.as_normal(lead / deviation) - way * deviation / 2
        return Move(asset, start, end, -way, -inf, high)

    def _lead(self, series: Series, leg: Leg, way: int) -> tuple[float, float, int]:
        """An open window's lead, how much greater it may be, and its opening price's age."""
        gap, slack = series.gap, 0.0
        strike = series.strikes.get((leg.start_at_ms, leg.price_duration_secs))
        if opening := series.price_at(leg.start_at_ms, self._max_age_ms):
            # Within our own source, where a steady gap to the venue's cancels.
            lead, opening_age = math.log(series.price / opening[0]), opening[1]
            if strike is not None:
                if abs(this_gap := math.log(strike / opening[0])) > MAX_GAP:
                    raise Declined(f"absurd_price: {leg.price_asset.name}")
                if series.at_ms < gap.good_until_ms:
                    slack = max(way * (gap.mean - this_gap), 0.0)
        elif strike is not None and series.at_ms < gap.good_until_ms:
            lead, opening_age = math.log(series.price / strike) + gap.mean, 0
            slack = UNSEEN_GAP * gap.doubt
        else:
            raise Declined(f"no_strike: {leg.price_asset.name}")
        if abs(lead) > MAX_MONEYNESS:
            raise Declined(f"absurd_price: {leg.price_asset.name}")
        return way * lead, slack, opening_age
