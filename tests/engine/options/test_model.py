"""The built-in strategy, and its Black-76 against QuantLib's."""

import math
from decimal import Decimal as D
from random import Random

import pytest
import QuantLib as ql
from msgspec import structs

from quotewire import Decline, Greeks, UsageError
from quotewire.options import Market, Model, OptionLeg, OptionRfq, Side
from quotewire.options._black import YEAR_MS, black, gamma_and_theta

FORWARD, YEARS, VOLATILITY = 100_000.0, 0.1, 0.5


def reference(is_call, strike, forward=FORWARD, years=YEARS, volatility=VOLATILITY, discount=1.0):
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, strike)
    return ql.BlackCalculator(payoff, forward, volatility * math.sqrt(years), discount)


def package(*legs, greeks=Greeks(), **market):  # noqa: B008
    """Each leg is a signed size, a strike and whether it is a call."""
    named, markets = [], []
    for size, strike, is_call in legs:
        side = Side.BUY if size > 0 else Side.SELL
        terms = ("BTC", round(YEARS * YEAR_MS), D(strike), is_call)
        named.append(OptionLeg(f"BTC-{strike}-{is_call}", side, D(abs(size)), *terms))
        mark = D(reference(is_call, strike, discount=market.get("discount", 1.0)).value())
        usual = {"index": FORWARD, "forward": FORWARD, "mark": mark, "volatility": VOLATILITY}
        markets.append(Market(**usual | market))
    return OptionRfq("derive", "1", tuple(named), 10**13, 0, tuple(markets), greeks=greeks)


def edges(rfq, model=Model()):  # noqa: B008
    """What we gain on the marks when we buy the package, and when we sell it."""
    buying = selling = 0
    for leg, market, price in zip(rfq.legs, rfq.markets, model(rfq), strict=True):
        gains = leg.quantity * (market.mark - price.bid), leg.quantity * (price.offer - market.mark)
        ours, other = gains if leg.side is Side.BUY else gains[::-1]
        buying, selling = buying + ours, selling + other
    return float(buying), float(selling)


def test_prices_and_greeks_agree_with_quantlib():
    rng = Random(0)
    for _ in range(2000):
        forward, years = 10 ** rng.uniform(-1, 5), 10 ** rng.uniform(-4, 0.5)
        volatility, is_call = rng.uniform(0.05, 3), rng.random() < 0.5
        strike = forward * math.exp(rng.gauss(0, 2) * volatility * math.sqrt(years))
        theirs = reference(is_call, strike, forward, years, volatility)
        value, delta, vega = black(is_call, forward, strike, years, volatility)
        gamma, theta = gamma_and_theta(vega, forward, years, volatility)
        in_usd = theirs.value(), theirs.vega(years) / 100, theirs.thetaPerDay(forward, years)
        in_coins = theirs.deltaForward(), theirs.gammaForward() * forward / 100
        assert (value, vega, theta) == pytest.approx(in_usd, rel=1e-7, abs=1e-9 * forward)
        assert (delta, gamma) == pytest.approx(in_coins, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("discount", [1.0, 0.97])
def test_the_spread_is_so_many_points_of_volatility(discount):
    model = Model(spread_vol_points=2, spread_delta_bps=0)
    [price] = model(package((1, 100_000, True), discount=discount))
    wanted = [
        reference(True, 100_000, volatility=v, discount=discount).value() for v in (0.48, 0.52)
    ]
    assert (float(price.bid), float(price.offer)) == pytest.approx(wanted, abs=0.2)


def test_the_floor_and_the_fee_are_always_earned():
    model = Model(spread_vol_points=0, spread_delta_bps=0, min_spread_bps=3)
    assert edges(package((2, 100_000, True), fee=25.0), model) == pytest.approx((110, 110))


def test_a_package_is_priced_on_its_net_risk():
    call, other, put = (1, 100_000, True), (-1, 102_000, True), (1, 100_000, False)
    alone = edges(package(call))[0]
    assert edges(package(call, other))[0] < 0.4 * alone
    assert edges(package(call, put))[0] > 1.3 * alone


@pytest.mark.parametrize("load", ["delta_load", "vega_load"])
def test_it_leans_against_inventory_and_never_through_the_mark(load):
    flat, long = (edges(package((1, 100_000, True), greeks=Greeks(**{load: n}))) for n in (0, 1))
    assert long[0] > flat[0] == pytest.approx(flat[1])
    assert flat[1] > long[1] > 0


def test_no_package_is_ever_quoted_at_a_loss():
    rng = Random(1)
    for _ in range(1000):
        strikes = rng.sample(range(50_000, 200_000, 5000), rng.randint(2, 6))
        legs = [(rng.choice((-3, -1, 1, 2)), strike, rng.random() < 0.5) for strike in strikes]
        loads = Greeks(delta_load=rng.uniform(-1, 1), vega_load=rng.uniform(-1, 1))
        rfq, model = package(*legs, greeks=loads, fee=10.0), Model(lean=1)
        if all(price.bid and price.offer for price in model(rfq)):
            assert all(price.bid <= price.offer for price in model(rfq))
            assert min(edges(rfq, model)) >= 19.99 * sum(abs(leg[0]) for leg in legs)


def test_a_worthless_option_is_offered_and_not_bid():
    [price] = Model()(package((1, 300_000, True)))
    assert (price.bid, price.offer >= 10) == (None, True)


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"markets": ()}, "no market data"),
        ({"markets": (None,)}, "no market data"),
        ({"now_ms": round(YEARS * YEAR_MS) - 1_799_000}, "too near expiry"),
        ({"markets": package((1, 100_000, True), volatility=0.8).markets}, "does not fit"),
    ],
)
def test_it_declines_with_the_reason(change, why):
    answer = Model()(structs.replace(package((1, 100_000, True)), **change))
    assert isinstance(answer, Decline)
    assert why in answer.reason


@pytest.mark.parametrize("settings", [{"lean": 2}, {"spread_vol_points": -1}, {"lean": math.nan}])
def test_nonsense_settings_are_refused(settings):
    with pytest.raises(UsageError):
        Model(**settings)
