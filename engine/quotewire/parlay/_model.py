"""Prices a parlay as a basket of digital options on correlated, fat-tailed prices."""

from collections.abc import Callable, Mapping, Sequence
from math import inf, log2

from quotewire import Decline, UsageError
from quotewire.longshot import Asset, Direction, Leg, MarketKind, Quote, Rfq
from quotewire.parlay._correlation import Correlation, correlation_matrix
from quotewire.parlay._inventory import Inventory
from quotewire.parlay._joint import Move, UnknownCorrelation, joint_probability
from quotewire.parlay._moves import Declined, Moves
from quotewire.parlay._prices import Prices

MAX_ERROR, MAX_RELATIVE_ERROR = 0.002, 0.02
LATE_MS = 60_000  # in a window's last minute, a slightly old price is a real disadvantage
_BPS = 10_000
_LOWEST_ODDS, _HIGHEST_ODDS = 10_001, 10_000_000
_PRICE, _UP = MarketKind.PRICE, Direction.UP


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
        odds_margin_bps: int = 75,
        lean_bps: int = 1000,
        feed_delay_seconds: float = 1,
        correlation: Correlation | None = None,
        volatility: Mapping[Asset, float] | None = None,
        volatility_floor: float = 0.15,
        warm_up_seconds: float = 300,
        max_price_age_seconds: float = 5,
        min_seconds_left: float = 10,
        probabilities: Mapping[int, float] | None = None,
        inventory: Inventory | None = None,
    ) -> None:
        if not (margin_bps >= 0 and late_margin_bps >= 0 and margin_bps + late_margin_bps < _BPS):
            raise UsageError(
                "margin_bps and late_margin_bps must be 0 or more, and sum below 10000"
            )
        if not (0 <= odds_margin_bps < _BPS and 0 <= lean_bps < _BPS):
            raise UsageError("odds_margin_bps and lean_bps must be 0 or more, and below 10000")
        if not 0 <= feed_delay_seconds <= 3600:
            raise UsageError("feed_delay_seconds must be from 0 to 3600")
        if not all(0 < value <= 10 for value in (volatility_floor, *(volatility or {}).values())):
            raise UsageError("volatility is annualised, above 0 and at most 10 (50% is 0.5)")
        if not all(0 < chance < 1 for chance in (probabilities or {}).values()):
            raise UsageError("probabilities must be above 0 and below 1")
        self._move_of = Moves(
            prices,
            volatility=volatility or {},
            volatility_floor=volatility_floor,
            warm_up_seconds=warm_up_seconds,
            max_price_age_seconds=max_price_age_seconds,
            min_seconds_left=min_seconds_left,
            feed_delay_seconds=feed_delay_seconds,
        ).of
        self._clock = clock
        self._margin_bps, self._late_margin_bps = margin_bps, late_margin_bps
        self._kept_per_doubling = 1 - odds_margin_bps / _BPS
        self._lean, self._inventory = lean_bps / _BPS, inventory
        self._correlation = (
            prices._correlation.matrix if correlation is None else correlation_matrix(correlation)
        )
        self._probabilities = {} if probabilities is None else probabilities

    def __call__(self, rfq: Rfq) -> Quote | Decline:
        try:
            chance, error, of_prices, soonest_end_ms = self._evaluate(rfq.legs, cautious=True)
        except Declined as reason:
            return Decline(str(reason))
        paid: float = _BPS - self._margin_bps
        if soonest_end_ms < LATE_MS:
            paid -= self._late_margin_bps * (1 - soonest_end_ms / LATE_MS)
        if of_prices < 0.5:  # the longer the odds, the more an error of the model costs
            paid *= self._kept_per_doubling ** log2(0.5 / of_prices)
        if self._inventory is not None:
            paid *= 1 - self._lean * self._inventory.load(rfq.legs)
        odds = int(paid / (chance + error))
        if not _LOWEST_ODDS <= odds <= _HIGHEST_ODDS:
            return Decline("odds_out_of_range")
        return Quote(odds, rfq.wager_micros)

    def probability(self, legs: Sequence[Leg]) -> float | Decline:
        """The taker's chance of winning, with no margin."""
        try:
            return self._evaluate(legs, cautious=False)[0]
        except Declined as reason:
            return Decline(str(reason))

    def _evaluate(self, legs: Sequence[Leg], cautious: bool) -> tuple[float, float, float, float]:
        """The chance, a bound on its error, the price legs' chance, and the first window's end."""
        now = self._clock()
        directions: dict[int, Direction] = {}
        moves: dict[tuple[int, int, int], Move] = {}
        events: dict[int, float] = {}
        soonest_end = inf
        for leg in legs:
            if directions.setdefault(leg.market_id, leg.direction) != leg.direction:
                raise Declined("contradictory_legs")
            if leg.market_kind != _PRICE:
                events[leg.market_id] = self._event_probability(leg)
                continue
            move = self._move_of(leg, now, cautious)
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
                    raise Declined("contradictory_legs")
        try:
            of_prices, error = joint_probability(list(moves.values()), self._correlation)
        except UnknownCorrelation:
            raise Declined("no_correlation") from None
        chance = of_prices
        for event_chance in events.values():
            chance, error = chance * event_chance, error * event_chance
        if not chance * _HIGHEST_ODDS > _BPS / 2:  # also legs that only together are impossible
            raise Declined("odds_out_of_range")
        if error > MAX_ERROR or error > MAX_RELATIVE_ERROR * chance:
            raise Declined("too_uncertain")
        return chance, error, of_prices, soonest_end

    def _event_probability(self, leg: Leg) -> float:
        chance = self._probabilities.get(leg.market_id)
        if chance is None or not 0 < chance < 1:
            raise Declined(f"no_probability: market {leg.market_id}")
        return chance if leg.direction == _UP else 1 - chance
