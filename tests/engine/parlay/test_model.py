import math
from random import Random

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm, t

from quotewire import Commitment, Decline, UsageError, events
from quotewire.longshot import Asset, Direction, Leg, MarketKind, Quote
from quotewire.parlay import Inventory, Model, Prices, _normal, _tails
from tests.engine.parlay.market import BTC, ETH, NOW, SOL, VOLATILITY, YEAR_MS, leg, market, rfq
from tests.support import EPOCH_MS


def opened(openings, now, **options):
    """Spot is 100, and `openings` holds earlier prices by asset and time."""
    prices = Prices()
    for (asset, at_ms), price in sorted(openings.items()):
        prices.update(asset, price, at_ms)
    for asset in Asset:
        prices.update(asset, 100, now)
    return Model(prices, lambda: now, **{"volatility": VOLATILITY} | options)


def reference(legs, strikes, now, by_asset, seed):
    """Straight from the definition, with SciPy. Spot is 100."""
    spans = [(max(g.start_at_ms, now), g.start_at_ms + 1000 * g.price_duration_secs) for g in legs]
    sigma = [VOLATILITY[g.price_asset] for g in legs]
    overlap = np.array([[max(min(a[1], b[1]) - max(a[0], b[0]), 0) for a in spans] for b in spans])
    assets = [g.price_asset for g in legs]
    covariance = overlap / YEAR_MS * np.outer(sigma, sigma) * by_asset[np.ix_(assets, assets)]
    variance, sign = np.diag(covariance), np.array([1 if g.direction else -1 for g in legs])
    away = np.log(np.array(strikes) / 100) / np.sqrt(variance)
    bounds = sign * (norm.ppf(t.cdf(away, 5, scale=math.sqrt(3 / 5))) + np.sqrt(variance) / 2)
    correlation = covariance / np.sqrt(np.outer(variance, variance)) * np.outer(sign, sign)
    normal = multivariate_normal(
        cov=correlation + 1e-9 * np.eye(len(legs)),
        allow_singular=True,
        seed=seed,
        abseps=2e-6,
        maxpts=100_000,
    )
    return normal.cdf(bounds)


@pytest.mark.parametrize("count", range(1, 10))
def test_probabilities_agree_with_scipy(count):
    rng, checked = Random(count), 0
    while checked < 25:
        loadings = np.array(
            [[rng.gauss(1, 0.6), rng.gauss(0, 0.6), rng.gauss(0, 0.3)] for _ in Asset]
        )
        table = loadings @ loadings.T + rng.choice((0.02, 0.3)) * np.eye(5)
        table /= np.sqrt(np.outer(np.diag(table), np.diag(table)))
        now = EPOCH_MS + rng.randrange(1, 3600) * 1000
        lean, lengths = (
            rng.random() < 0.5,
            rng.sample((60, 300, 900, 3600, 14_400, 86_400), rng.randint(1, 3)),
        )
        legs, openings = {}, {}
        while len(legs) < count:
            g = leg(
                rng.choice(list(Asset)),
                lean ^ (rng.random() < 0.15),
                rng.choice(lengths),
                rng.choice((0, 0, 1)),
                now,
            )
            legs[g.market_id] = g
            if g.start_at_ms < now:
                spread = VOLATILITY[g.price_asset] * math.sqrt((now - g.start_at_ms) / YEAR_MS)
                openings[g.price_asset, g.start_at_ms] = 100 * math.exp(rng.gauss(0, 0.5 * spread))
        strikes = [openings.get((g.price_asset, g.start_at_ms), 100) for g in legs.values()]
        pairs = {(a, b): table[a, b] for a in Asset for b in Asset if a < b}
        model = opened(openings, now, correlation=pairs)
        quote, chance = model(rfq(*legs.values())), model.probability(list(legs.values()))
        if isinstance(quote, Quote) and isinstance(chance, float):
            checked += 1
            expected = reference(list(legs.values()), strikes, now, table, checked)
            assert abs(chance - expected) <= min(0.002, 0.02 * expected)
            assert quote.odds * expected < 10_000  # never better than fair


@pytest.mark.parametrize("others", [1, 2, 4])
def test_a_bet_on_a_range_agrees_with_scipy(others):
    now, openings = EPOCH_MS + 250_000, {(asset, EPOCH_MS): 100 for asset in Asset}
    legs = [leg(seconds=60, ahead=0, now=now), leg(up=False, ahead=0, now=now)]
    legs += [leg(Asset(n), seconds=900, ahead=0, now=now) for n in range(1, others + 1)]
    model = opened(openings | {(BTC, legs[0].start_at_ms): 99.97}, now)
    table = 0.8 + 0.2 * np.eye(5)
    expected = reference(legs, [99.97] + [100] * (others + 1), now, table, 0)
    assert model.probability(legs) == pytest.approx(expected, rel=0.01)


def test_the_stated_error_bounds_hold():
    rng = Random(0)
    for _ in range(300):
        h, k, rho = (
            rng.gauss(0, 1),
            rng.gauss(0, 1),
            rng.choice((rng.uniform(-1, 1), 1 - 10 ** rng.uniform(-5, -1))),
        )
        expected = multivariate_normal.cdf([h, k], cov=[[1, rho], [rho, 1]], allow_singular=True)
        assert abs(_normal.both_below(h, k, rho) - expected) <= _normal.PAIR_ERROR


def test_the_textbook_case():
    model, _ = market()
    assert 1 / model.probability([leg(BTC), leg(ETH)]) == pytest.approx(2.515, abs=0.003)
    assert model(rfq(leg(BTC), leg(ETH))) == Quote(pytest.approx(25_152 * 0.98, rel=0.004), 10**6)


def test_independent_groups_multiply_and_repeats_collapse():
    chance = market()[0].probability
    assert chance([leg(), leg(ahead=2), leg()]) == pytest.approx(chance([leg()]) ** 2)


def test_perfectly_correlated_assets_are_one_bet():
    chance = market(correlation=1, volatility=dict.fromkeys(Asset, 0.5))[0].probability
    assert chance([leg(BTC), leg(ETH), leg(SOL)]) == pytest.approx(chance([leg()]), abs=1e-5)
    assert chance([leg(BTC), leg(ETH, up=False), leg(SOL)]) == Decline("odds_out_of_range")


def test_the_tails_are_students():
    points = [*np.linspace(-8, 8, 4001), -63.9, 20, 63.9]
    expected = -np.sign(points) * norm.ppf(t.cdf(-np.abs(points), 5, scale=math.sqrt(3 / 5)))
    assert list(map(_tails.as_normal, points)) == pytest.approx(expected, abs=1e-5)
    assert _tails.as_normal(1e300) == -_tails.as_normal(-64) > 5.8


def test_configured_volatility_is_the_standard_deviation_of_a_year():
    deviation, steps = 0.5 * math.sqrt(280_000 / YEAR_MS), np.linspace(0.01, 25, 1250)
    above = [
        market(100 * math.exp(-step * deviation))[0]._move_of(leg(ahead=0), NOW, False).high
        for step in steps
    ]
    assert np.sum(4 * steps * norm.cdf(above)) * 0.02 == pytest.approx(1, abs=0.02)


def test_windows_that_end_together_bet_on_one_move():
    now = EPOCH_MS + 280_000
    short, long = leg(seconds=60, ahead=0, now=now), leg(up=False, ahead=0, now=now)
    model = opened({(BTC, EPOCH_MS): 100, (BTC, short.start_at_ms): 99.98}, now)
    between = model.probability([short]) + model.probability([long]) - 1
    assert model.probability([short, long]) == pytest.approx(between)
    model = opened({(BTC, EPOCH_MS): 100, (BTC, short.start_at_ms): 100.05}, now)
    assert model(rfq(short, long)) == Decline("contradictory_legs")


def margin(model, *legs):
    return 1 - model(rfq(*legs)).odds / 10_000 * model.probability(legs)


def test_the_margin_widens_as_a_window_ends():
    times = (200_000, 260_000, 285_000)
    margins = [margin(market(now=EPOCH_MS + at)[0], leg(ahead=0)) for at in times]
    assert 0.02 < margins[0] < margins[1] < margins[2]


def test_the_margin_grows_with_the_odds():
    model, run = market()[0], [leg(ahead=n) for n in range(1, 6)]
    margins = [margin(model, *run[:count]) for count in (1, 3, 5)]
    assert margins == pytest.approx([0.02, 0.0346, 0.049], abs=0.001)
    assert margin(market(odds_margin_bps=0)[0], *run) == pytest.approx(0.02, abs=0.001)


@pytest.mark.parametrize("up", [True, False])
def test_an_old_price_costs_as_much_as_a_slow_feed_and_only_in_an_open_window(up):
    def margins(age_ms, delay):
        prices = market()[1]
        model = Model(prices, lambda: NOW + age_ms, volatility=VOLATILITY, feed_delay_seconds=delay)
        return margin(model, leg(up=up, ahead=0)), margin(model, leg(up=up))

    current, old, slow = margins(0, 0), margins(3000, 0), margins(0, 3)
    assert current == pytest.approx((0.02, 0.02), abs=0.001)
    assert old == pytest.approx(slow, abs=0.002)
    assert (old[0] > 0.1, old[1]) == (True, current[1])


def fill(name, micros, *sides):
    legs = tuple(f"{n}:{way}" for n, (_, way) in enumerate(sides, 5))
    windows = tuple(asset and f"{asset} 300 {EPOCH_MS}" for asset, _ in sides)
    return Commitment(id=name, at_ms=0, liability_micros=micros, legs=legs, windows=windows)


def test_it_quotes_worse_on_what_adds_to_the_largest_exposure():
    inventory = Inventory(1000, [fill("old", 300, ("BTC", "up"), ("BTC", "up"), ("ETH", "down"))])
    plain, leaning = market()[0], market(inventory=inventory)[0]

    def lean(*legs):
        return round(1 - leaning(rfq(*legs)).odds / plain(rfq(*legs)).odds, 3)

    assert [lean(leg()), lean(leg(up=False)), lean(leg(ETH)), lean(leg(SOL))] == [0.03, 0, 0, 0]
    inventory.on_event(events.Filled(fill("new", 200, ("BTC", "down"))))
    assert (lean(leg()), lean(leg(), leg(ETH, up=False, ahead=2))) == (0.01, 0.03)
    inventory.on_event(events.FillAmended("new", fill("named", 5000, ("BTC", "down"))))
    assert (lean(leg()), lean(leg(up=False))) == (0, 0.1)
    inventory.on_event(events.Settled("named", "won", 1, 0))
    inventory.on_event(events.FillReleased("old", "ended"))
    assert (lean(leg()), inventory._net, inventory._fills) == (0, {}, {})


def test_an_event_market_is_an_exposure_of_its_own():
    inventory = Inventory(1000, [fill("1", 500, ("", "down")), fill("no legs", 500)])
    assert (inventory.load([EVENT]), inventory.load([leg(up=False)])) == (0.5, 0)


EVENT = Leg(5, 0, MarketKind.MENTION, Direction.DOWN, 0, BTC, 0)


@pytest.mark.parametrize(
    ("legs", "options", "reason"),
    [
        ([leg(), leg(up=False)], {}, "contradictory_legs"),
        ([leg(seconds=900), *(leg(up=False, ahead=n) for n in (3, 4, 5))], {}, "odds_out_of_range"),
        ([leg(ahead=0)], {"spot": 105}, "odds_out_of_range"),
        ([leg(ahead=0)], {"now": EPOCH_MS + 295_000}, "too_late"),
        (
            [leg(seconds=3600, ahead=0, now=NOW + 3_600_000)],
            {"now": NOW + 3_600_000},
            "no_strike: BTC",
        ),
        ([leg(ETH)], {"volatility": {BTC: 0.5}}, "no_volatility: ETH"),
        ([leg(), leg(SOL)], {"correlation": {(BTC, ETH): 0.8}}, "no_correlation"),
        ([leg()], {"spot": 150}, "absurd_price: BTC"),
        ([leg()], {"spot": math.nan}, "absurd_price: BTC"),
        ([leg()], {"spot": -1}, "absurd_price: BTC"),
        ([EVENT], {}, "no_probability: market 5"),
    ],
)
def test_it_declines_with_a_reason(legs, options, reason):
    assert market(**options)[0](rfq(*legs)) == Decline(reason)


def test_an_absent_or_stale_price_declines():
    prices = Prices()
    model = Model(prices, lambda: NOW, volatility=VOLATILITY)
    assert model(rfq(leg())) == Decline("no_price: BTC")
    prices.update(BTC, 100, NOW - 5001)
    assert model(rfq(leg())) == Decline("stale_price: BTC")


def test_a_jump_is_believed_once_it_has_held():
    prices = Prices()
    for at_ms, price in ((-12_000, 100), (-11_000, 150), (0, 151)):
        prices.update(BTC, price, NOW + at_ms)
    assert isinstance(Model(prices, lambda: NOW, volatility=VOLATILITY)(rfq(leg())), Quote)


def test_a_supplied_probability_prices_an_event():
    assert market(probabilities={5: 0.75})[0](rfq(EVENT)).odds == 39_200


@pytest.mark.parametrize(
    "options",
    [
        {"correlation": 1.1},
        {"correlation": -0.5},
        {"correlation": {(BTC, ETH): 0.9, (BTC, SOL): 0.9, (ETH, SOL): -0.9}},
        {"correlation": {(BTC, ETH): 0.9, (ETH, BTC): 0.8}},
        {"margin_bps": 9900},
        {"volatility": {BTC: 50}},
        {"odds_margin_bps": -1},
        {"lean_bps": 10_000},
        {"feed_delay_seconds": math.nan},
        {"probabilities": {1: 1}},
    ],
)
def test_impossible_settings_are_refused(options):
    with pytest.raises(UsageError, match=next(iter(options))):
        market(**options)
