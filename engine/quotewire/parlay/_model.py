"""Prices a parlay as a basket of digital options on correlated, driftless log-normal prices."""

from collections.abc import Callable, Mapping, Sequence
from math import inf, log, sqrt

from quotewire import Decline, UsageError
from quotewire.longshot import Asset, Direction, Leg, MarketKind, Quote, Rfq
from quotewire.parlay._correlation import Correlation, correlation_matrix
from quotewire.parlay._joint import Move, UnknownCorrelation, joint_probability
from quotewire.parlay._prices import YEAR_MS, Prices

MAX_ERROR, MAX_RELATIVE_ERROR = 0.002, 0.02
LATE_MS = 60_000  # in a window's last minute, a slightly old price is a real disadvantage
MAX_MONEYNESS = 0.7  # spot at half or twice the strike means that one of them is wrong
_BPS = 10_000
_LOWEST_ODDS, _HIGHEST_ODDS = 10_001, 10_000_000
_PRICE, _UP = MarketKind.PRICE, Direction.UP


class _Declined(Exception):
    pass


class Model:
    """A strategy: call it with an `Rfq`. `clock` gives the wall time in milliseconds.

    It offers the whole wager, and the engine shrinks that to the remaining limits.
    `probabilities` maps a mention or event market's id to its chance of UP; it is read live.
    """

    def __init__(
        self,
        prices: Prices,
        clock: Callable[[], int],
        *,
        margin_bps: int = 200,
        late_margin_bps: int = 500,
        correlation: Correlation = 0.8,
        volatility: Mapping[Asset, float] | None = None,
        volatility_floor: float = 0.2,
        warm_up_seconds: float = 300,
        max_price_age_seconds: float = 5,
        min_seconds_left: float = 10,
        probabilities: Mapping[int, float] | None = None,
    ) -> None:
        if not (margin_bps >= 0 and late_margin_bps >= 0 and margin_bps + late_margin_bps < _BPS):
            raise UsageError(
                "margin_bps and late_margin_bps must be 0 or more, and sum below 10000"
            )
        if not all(0 < value <= 10 for value in (volatility_floor, *(volatility or {}).values())):
            raise UsageError("volatility is annualised, above 0 and at most 10 (50% is 0.5)")
        if not all(0 < chance < 1 for chance in (probabilities or {}).values()):
            raise UsageError("probabilities must be above 0 and below 1")
        self._series = prices._series
        self._strikes = prices._strikes
        self._clock = clock
        self._margin_bps = margin_bps
        self._late_margin_bps = late_margin_bps
        self._correlation = correlation_matrix(correlation)
        self._volatility = [(volatility or {}).get(asset) for asset in Asset]
        self._volatility_floor = volatility_floor
        self._warm_up_ms = max(warm_up_seconds * 1000, 1)
        self._max_age_ms = int(max_price_age_seconds * 1000)
        self._min_left_ms = max(min_seconds_left * 1000, 1)
        self._probabilities = {} if probabilities is None else probabilities

    def __call__(self, rfq: Rfq) -> Quote | Decline:
        try:
            chance, error, soonest_end_ms = self._evaluate(rfq.legs)
        except _Declined as reason:
            return Decline(str(reason))
        margin: float = self._margin_bps
        if soonest_end_ms < LATE_MS:
            margin += self._late_margin_bps * (1 - soonest_end_ms / LATE_MS)
        odds = int((_BPS - margin) / (chance + error))
        if not _LOWEST_ODDS <= odds <= _HIGHEST_ODDS:
            return Decline("odds_out_of_range")
        return Quote(odds, rfq.wager_micros)

    def probability(self, legs: Sequence[Leg]) -> float | Decline:
        """The taker's chance of winning, with no margin."""
        try:
            return self._evaluate(legs)[0]
        except _Declined as reason:
            return Decline(str(reason))

    def _evaluate(self, legs: Sequence[Leg]) -> tuple[float, float, float]:
        """The probability, a bound on its error, and the time until the first window ends."""
        now = self._clock()
        directions: dict[int, Direction] = {}
        moves: dict[tuple[int, int, int], Move] = {}
        events: dict[int, float] = {}
        soonest_end = inf
        for leg in legs:
            if directions.setdefault(leg.market_id, leg.direction) != leg.direction:
                raise _Declined("contradictory_legs")
            if leg.market_kind != _PRICE:
                events[leg.market_id] = self._event_probability(leg)
                continue
            move = self._move(leg, now)
            if move.end < soonest_end:
                soonest_end = move.end
            # Open windows of one asset that end together are bets on the very same move.
            same = moves.setdefault((move.asset, move.start, move.end), move)
            if same is not move:
                if same.sign == move.sign:
                    same.high = min(same.high, move.high)
                else:
                    same.low = max(same.low, -move.high)
                if same.low >= same.high:
                    raise _Declined("contradictory_legs")
        try:
            chance, error = joint_probability(list(moves.values()), self._correlation)
        except UnknownCorrelation:
            raise _Declined("no_correlation") from None
        for event_chance in events.values():
            chance, error = chance * event_chance, error * event_chance
        if not chance * _HIGHEST_ODDS > _BPS / 2:  # also legs that only together are impossible
            raise _Declined("odds_out_of_range")
        if error > MAX_ERROR or error > MAX_RELATIVE_ERROR * chance:
            raise _Declined("too_uncertain")
        return chance, error, soonest_end

    def _event_probability(self, leg: Leg) -> float:
        chance = self._probabilities.get(leg.market_id)
        if chance is None or not 0 < chance < 1:
            raise _Declined(f"no_probability: market {leg.market_id}")
        return chance if leg.direction == _UP else 1 - chance

    def _move(self, leg: Leg, now: int) -> Move:
        asset = leg.price_asset
        series = self._series[asset]
        if series.absurd:
            raise _Declined(f"absurd_price: {asset.name}")
        if not series.price > 0:
            raise _Declined(f"no_price: {asset.name}")
        if abs(now - series.at_ms) > self._max_age_ms:
            raise _Declined(f"stale_price: {asset.name}")
        volatility = self._volatility[asset]
        if volatility is None:
            if series.observed_ms < self._warm_up_ms:
                raise _Declined(f"no_volatility: {asset.name}")
            volatility = max(series.volatility, self._volatility_floor)

        start = leg.start_at_ms - now
        end = start + 1000 * leg.price_duration_secs
        if end < self._min_left_ms:
            raise _Declined("too_late")
        lead = 0.0  # of spot over the strike; a window yet to open starts level
        if start < 0:
            start = 0
            strike = self._strikes.get(
                (asset, leg.start_at_ms, leg.price_duration_secs)
            ) or series.price_at(leg.start_at_ms, self._max_age_ms)
            if strike is None:
                raise _Declined(f"no_strike: {asset.name}")
            lead = log(series.price / strike)
            if abs(lead) > MAX_MONEYNESS:
                raise _Declined(f"absurd_price: {asset.name}")
        deviation = volatility * sqrt((end - start) / YEAR_MS)
        d2 = max(min(lead / deviation - deviation / 2, 8.0), -8.0)
        # UP is a move above -d2, which is the negated move below d2. A tie has no probability.
        if leg.direction == _UP:
            return Move(asset, start, end, -1, -inf, d2)
        return Move(asset, start, end, 1, -inf, -d2)
