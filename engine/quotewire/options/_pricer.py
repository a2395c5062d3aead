"""The built-in option strategy. docs/option-model.md explains each term."""

from collections.abc import Sequence
from decimal import Decimal

from quotewire._core.answers import Decline
from quotewire._core.errors import UsageError
from quotewire._core.money import EXACT
from quotewire.options._black import YEAR_MS, black
from quotewire.options._model import OptionRfq, Price, Side

OFFSET = 0.8  # how far one strike's vega cancels another's, within an expiry
MARK_TOLERANCE, MARK_TOLERANCE_OF_FORWARD = 0.1, 0.0002
_UNITS, _UNIT = 1e9, Decimal("1e-9")
_BUY = Side.BUY


class Model:
    """Black-76 on the venue's forward and mark volatility, with a spread for the package's risk."""

    def __init__(
        self,
        *,
        spread_vol_points: float = 1.0,
        spread_delta_bps: float = 10.0,
        min_spread_bps: float = 1.0,
        lean: float = 0.75,
        min_seconds_left: float = 1800.0,
    ) -> None:
        given = (spread_vol_points, spread_delta_bps, min_spread_bps, min_seconds_left)
        if not (all(0 <= value < 1e9 for value in given) and 0 <= lean <= 1):
            raise UsageError("lean must be from 0 to 1, and no other setting may be negative")
        self._per_vega = float(spread_vol_points)
        self._per_delta = spread_delta_bps / 10_000
        self._floor = min_spread_bps / 10_000
        self._lean = float(lean)
        self._least_years = 1000 * min_seconds_left / YEAR_MS

    def __call__(self, rfq: OptionRfq) -> list[Price] | Decline:
        if len(rfq.markets) != len(rfq.legs) or not rfq.legs:
            return Decline("no market data")
        underlying = rfq.legs[0].underlying
        rows: list[tuple[float, float, float, float]] = []
        vegas: dict[int, float] = {}
        net_delta = gross_vega = floor = fees = weights = 0.0
        for at, leg in enumerate(rfq.legs):
            if (market := rfq.markets[at]) is None:
                return Decline(f"no market data: {leg.instrument}")
            if leg.underlying != underlying:
                return Decline("the legs are on different underlyings")
            forward, mark, size = market.forward, float(market.mark), float(leg.quantity)
            amount = size if leg.side is _BUY else -size
            value, delta, vega = mark, 1.0, 0.0  # a perpetual's
            if leg.expiry_ms is not None and leg.strike is not None:
                years = (leg.expiry_ms - rfq.now_ms) / YEAR_MS
                if years <= self._least_years:
                    return Decline("too near expiry")
                strike, discount = float(leg.strike), market.discount
                value, delta, vega = black(
                    bool(leg.is_call), forward, strike, years, market.volatility
                )
                value, delta, vega = discount * value, discount * delta, discount * vega
                if abs(value - mark) > MARK_TOLERANCE * value + MARK_TOLERANCE_OF_FORWARD * forward:
                    return Decline(f"the mark does not fit its volatility: {leg.instrument}")
                vegas[leg.expiry_ms] = vegas.get(leg.expiry_ms, 0.0) + amount * vega
            weight = vega * self._per_vega + forward * (abs(delta) * self._per_delta + 1e-6)
            rows.append((amount, value, weight, float(market.tick)))
            net_delta += amount * delta * forward
            gross_vega += size * vega
            floor += size * forward * self._floor
            fees += size * market.fee
            weights += size * weight

        net_vega = vega_risk = 0.0
        for vega in vegas.values():
            net_vega += vega
            vega_risk += abs(vega)
        vega_risk = OFFSET * vega_risk + (1 - OFFSET) * gross_vega
        spread = vega_risk * self._per_vega + abs(net_delta) * self._per_delta
        held = rfq.greeks
        shift = self._lean * (
            held.vega_load * net_vega * self._per_vega * OFFSET
            + held.delta_load * net_delta * self._per_delta
        )
        to_buy = _spread_over(rows, 1.0, (max(spread + shift, floor) + fees) / weights)
        to_sell = _spread_over(rows, -1.0, (max(spread - shift, floor) + fees) / weights)
        return [
            Price(to_buy[at], to_sell[at]) if leg.side is _BUY else Price(to_sell[at], to_buy[at])
            for at, leg in enumerate(rfq.legs)
        ]


def _spread_over(
    rows: list[tuple[float, float, float, float]], way: float, edge: float
) -> Sequence[Decimal | None]:
    """Each leg's price when we buy (1) or sell (-1) the package, at `edge` for each weight.

    No price may be under a tick. What that costs us is made up on the legs that we sell.
    """
    shortfall = sold = 0.0
    for amount, value, weight, tick in rows:
        if way * amount < 0:
            sold += abs(amount) * weight
        elif value - edge * weight < tick:
            shortfall += abs(amount) * (tick - value + edge * weight)
    if shortfall > 0 and sold == 0:
        return [None] * len(rows)
    prices = []
    for amount, value, weight, tick in rows:
        if way * amount < 0:
            price = value + (edge + shortfall / sold) * weight
        else:
            price = value - edge * weight
        prices.append(EXACT.multiply(int(max(price, tick) * _UNITS + 0.5), _UNIT))
    return prices
