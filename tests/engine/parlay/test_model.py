import math
from random import Random
from uuid import UUID

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from quotewire import Decline, UsageError, events
from quotewire.longshot import Asset, Direction, Leg, MarketKind, OrderType, Quote, Rfq
from quotewire.parlay import Model, PriceFeed, Prices, StrikeFetcher, _normal
from quotewire.testing import FeedVenue, LongshotVenue, World
from tests.support import EPOCH_MS, Hand, one, sent

BTC, ETH, SOL = Asset.BTC, Asset.ETH, Asset.SOL
YEAR_MS = 365 * 86_400_000
NOW = EPOCH_MS + 20_000
VOLATILITY = dict(zip(Asset, (0.5, 0.65, 0.8, 0.8, 1.1), strict=True))


def leg(asset=BTC, up=True, seconds=300, ahead=1, now=NOW):
    start = (now // (1000 * seconds) + ahead) * 1000 * seconds
    market = hash((asset, start, seconds)) % 2**60
    return Leg(market, start, MarketKind.PRICE, Direction(not up), 0, asset, seconds)


def rfq(*legs):
    return Rfq(UUID(int=1), 10**6, NOW + 500, None, OrderType.IOC, legs)


def market(spot=100.0, now=NOW, **options):
    prices = Prices()
    for asset in Asset:
        prices.update(asset, 100, EPOCH_MS)
        prices.update(asset, spot, now)
    return Model(prices, lambda: now, **{"volatility": VOLATILITY} | options), prices


def reference(legs, strikes, now, by_asset, seed):
    """Straight from the definition, with SciPy. Spot is 100."""
    spans = [(max(g.start_at_ms, now), g.start_at_ms + 1000 * g.price_duration_secs) for g in legs]
    sigma = [VOLATILITY[g.price_asset] for g in legs]
    overlap = np.array([[max(min(a[1], b[1]) - max(a[0], b[0]), 0) for a in spans] for b in spans])
    assets = [g.price_asset for g in legs]
    covariance = overlap / YEAR_MS * np.outer(sigma, sigma) * by_asset[np.ix_(assets, assets)]
    variance, sign = np.diag(covariance), np.array([1 if g.direction else -1 for g in legs])
    bounds = sign * (np.log(np.array(strikes) / 100) + variance / 2) / np.sqrt(variance)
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
        model, prices = market(
            now=now, correlation={(a, b): table[a, b] for a in Asset for b in Asset if a < b}
        )
        lean, lengths = (
            rng.random() < 0.5,
            rng.sample((60, 300, 900, 3600, 14_400, 86_400), rng.randint(1, 3)),
        )
        legs, strikes = {}, {}
        while len(legs) < count:
            g = leg(
                rng.choice(list(Asset)),
                lean ^ (rng.random() < 0.15),
                rng.choice(lengths),
                rng.choice((0, 0, 1)),
                now,
            )
            legs[g.market_id], strikes[g.market_id] = g, 100
            if g.start_at_ms < now:
                spread = VOLATILITY[g.price_asset] * math.sqrt((now - g.start_at_ms) / YEAR_MS)
                strikes[g.market_id] = 100 * math.exp(rng.gauss(0, 0.5 * spread))
                prices.set_strike(
                    g.price_asset, g.start_at_ms, g.price_duration_secs, strikes[g.market_id]
                )
        if isinstance(quote := model(rfq(*legs.values())), Quote):
            checked += 1
            expected = reference(list(legs.values()), list(strikes.values()), now, table, checked)
            assert abs(model.probability(list(legs.values())) - expected) <= min(
                0.002, 0.02 * expected
            )
            assert quote.odds * expected < 10_000  # never better than fair


@pytest.mark.parametrize("others", [1, 2, 4])
def test_a_bet_on_a_range_agrees_with_scipy(others):
    model, prices = market(now=(now := EPOCH_MS + 250_000))
    legs = [leg(seconds=60, ahead=0, now=now), leg(up=False, ahead=0, now=now)]
    legs += [leg(Asset(n), seconds=900, ahead=0, now=now) for n in range(1, others + 1)]
    prices.set_strike(BTC, legs[0].start_at_ms, 60, 99.97)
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
    assert model(rfq(leg(BTC), leg(ETH))) == Quote(pytest.approx(25_152 * 0.98, rel=0.001), 10**6)


def test_independent_groups_multiply_and_repeats_collapse():
    chance = market()[0].probability
    assert chance([leg(), leg(ahead=2), leg()]) == pytest.approx(chance([leg()]) ** 2)


def test_perfectly_correlated_assets_are_one_bet():
    chance = market(correlation=1, volatility=dict.fromkeys(Asset, 0.5))[0].probability
    assert chance([leg(BTC), leg(ETH), leg(SOL)]) == pytest.approx(chance([leg()]), abs=1e-5)
    assert chance([leg(BTC), leg(ETH, up=False), leg(SOL)]) == Decline("odds_out_of_range")


def test_windows_that_end_together_bet_on_one_move():
    model, prices = market(now=(now := EPOCH_MS + 280_000))
    short, long = leg(seconds=60, ahead=0, now=now), leg(up=False, ahead=0, now=now)
    prices.set_strike(BTC, short.start_at_ms, 60, 99.98)
    between = model.probability([short]) + model.probability([long]) - 1
    assert model.probability([short, long]) == pytest.approx(between)
    prices.set_strike(BTC, short.start_at_ms, 60, 100.02)
    assert model(rfq(short, long)) == Decline("contradictory_legs")


def test_the_venues_strike_beats_the_feeds():
    model, prices = market(100.1)
    assert model.probability([leg(ahead=0)]) > 0.7
    prices.set_strike(BTC, EPOCH_MS, 300, 100.2)
    assert model.probability([leg(ahead=0)]) < 0.3


def test_the_margin_widens_as_a_window_ends():
    odds = [
        market(now=EPOCH_MS + at)[0](rfq(leg(ahead=0))).odds for at in (200_000, 260_000, 285_000)
    ]
    assert odds[0] > 19_590 > odds[1] > odds[2] > 18_500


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
        {"probabilities": {1: 1}},
    ],
)
def test_impossible_settings_are_refused(options):
    with pytest.raises(UsageError, match=next(iter(options))):
        market(**options)


def test_the_feed_gives_volatility_and_opening_prices_for_hours():
    venue, prices = LongshotVenue(rfqs_per_second=0), Prices()
    world = World(venue, FeedVenue(venue))
    world.latency = (0, 0)
    client = world.add(PriceFeed("ws://sim/feed", prices))
    model = Model(prices, lambda: world.now.wall_ms)
    world.run(200)
    assert model(rfq(leg(ahead=2))) == Decline("no_volatility: BTC")
    world.run(9000)
    assert prices._series[BTC].volatility == pytest.approx(0.5, rel=0.15)
    window = venue.markets.window("BTC", 60, EPOCH_MS + 60_000)
    strike = venue.markets.strike(window, world.now.wall_ms)
    assert prices._series[BTC].price_at(window.start_ms, 5000) == pytest.approx(strike, rel=1e-8)
    assert not client.of(events.Disconnected)


def test_estimated_volatility_has_a_floor():
    prices = Prices()
    for seconds in range(-400, 21):
        prices.update(BTC, 100 + (seconds > 0) / 100, EPOCH_MS + 1000 * seconds)
    floored = Model(prices, lambda: NOW, volatility={BTC: 0.2}).probability([leg(ahead=0)])
    assert Model(prices, lambda: NOW).probability([leg(ahead=0)]) == floored


def test_the_feeds_frames():
    hand = Hand(PriceFeed("ws://sim/feed", prices := Prices()))
    hand.call("start")
    assert sent(hand.call("connected")) == [
        {"method": "subscribe", "subscription": {"type": "allMids"}}
    ]
    assert one(hand.feed("Websocket connection established."), events.Ignored)
    assert one(
        hand.feed({"channel": "allMids", "data": {"mids": {"BTC": "97000.5", "ETH": "?"}}}),
        events.Ready,
    )
    assert (prices._series[BTC].price, prices._series[ETH].absurd) == (97000.5, True)
    assert sent(hand.wait(15)) == [{"method": "ping"}]
    assert hand.feed({"channel": "pong"}) == []
    assert one(hand.feed({"channel": "error", "data": "no"}), events.VenueError)
    with pytest.raises(UsageError):
        hand.call("subscribe", ["trades"])


@pytest.mark.parametrize(("version", "strikes"), [(1, 0), (2, 30 + 5 * 50 + 5 * 10 + 5 * 3)])
def test_strikes_are_fetched_as_windows_open(version, strikes):
    venue, prices, requests = LongshotVenue(version, rfqs_per_second=0), Prices(), []
    world = World(venue)
    world.add(StrikeFetcher("http://sim", prices), requests.append)
    world.run(3005)
    assert len(prices._strikes) == min(strikes, 256)
    assert len(requests) < 2 * strikes + 20
    if strikes:
        window = venue.markets.window("BTC", 300, world.now.wall_ms)
        expected = venue.markets.strike(window, world.now.wall_ms)
        assert prices._strikes[BTC, window.start_ms, 300] == pytest.approx(expected)
