"""The venue's strikes come from another source than our prices."""

from random import Random

import pytest

from quotewire import Decline, HttpRequest
from quotewire.longshot import Asset
from quotewire.parlay import Model, Prices, StrikeFetcher
from quotewire.testing import LongshotVenue, World
from tests.engine.parlay.market import BTC, VOLATILITY, leg, market, rfq
from tests.support import EPOCH_MS, only

LATE = EPOCH_MS + 1_230_000  # within an hour whose start a late bot has missed


def both_ways(model, **where):
    return [model(rfq(leg(up=up, ahead=0, **where))) for up in (True, False)]


@pytest.mark.parametrize("strike", [100.03, 99.97, 101])
def test_a_gap_between_the_sources_is_not_taken_for_a_move(strike):
    model, prices = market(now=EPOCH_MS + 60_000)
    without = both_ways(model)
    prices.set_strike(BTC, EPOCH_MS, 300, strike)
    assert both_ways(model) == without
    assert max(quote.odds for quote in without) < 20_000


def test_a_strike_that_is_far_from_our_price_stops_quotes():
    model, prices = market()
    prices.set_strike(BTC, EPOCH_MS, 300, 105)
    assert both_ways(model) == [Decline("absurd_price: BTC")] * 2


def late_bot(gaps_bps, strike=100.03, now=LATE):
    """Nothing has moved. It has seen one minute's opening for each of the gaps."""
    prices = Prices()
    for back, gap in reversed(list(enumerate(gaps_bps))):
        start = LATE - 30_000 - 60_000 * back
        prices.set_strike(BTC, start, 60, 100 + gap / 100)  # it may come before our price
        prices.update(BTC, 100, start)
    prices.update(BTC, 100, now)
    prices.set_strike(BTC, EPOCH_MS, 86_400, strike)
    prices.set_strike(BTC, EPOCH_MS, 3600, strike)
    return Model(prices, lambda: now, volatility=VOLATILITY)


def test_the_venues_strike_is_used_only_with_a_measured_gap():
    assert both_ways(late_bot([]), seconds=3600) == [Decline("no_strike: BTC")] * 2
    hour = leg(ahead=0, seconds=3600)
    assert late_bot([3] * 15).probability([hour]) == pytest.approx(0.5, abs=0.002)
    assert late_bot([3] * 15, strike=100.5).probability([hour]) < 0.15
    much_later = late_bot([3] * 15, now=LATE + 7 * 3_600_000)
    assert both_ways(much_later, seconds=86_400) == [Decline("no_strike: BTC")] * 2


def test_a_gap_that_wanders_or_was_seen_once_costs_more():
    steady, once, wandering = (
        both_ways(late_bot(gaps), seconds=3600) for gaps in ([3] * 16, [3], [-1, 7] * 8)
    )
    for side in (0, 1):
        assert 19_600 > steady[side].odds > once[side].odds > wandering[side].odds


def test_a_strike_that_departs_from_the_usual_gap_is_charged_to_the_side_that_it_helps():
    usual, odd = (both_ways(late_bot([gap, *[0] * 15]), seconds=60, now=LATE) for gap in (0, 3))
    assert odd[0] == usual[0]
    assert odd[1].odds < 0.8 * usual[1].odds


def fetching(version, **habits):
    venue, prices, actions = LongshotVenue(version, rfqs_per_second=0), Prices(), []
    vars(venue.habits).update(habits)
    world = World(venue)
    world.add(StrikeFetcher("http://sim", prices), actions.append)
    return world, venue, prices, actions


def test_against_version_1_it_soon_slows_down():
    world, _, prices, actions = fetching(1)
    world.run(3005)
    assert len(actions) < 20
    assert not any(series.strikes for series in prices._series)


@pytest.mark.parametrize("strike_delay", [0, 3, 20])
def test_a_missing_market_or_a_late_strike_holds_up_no_other(strike_delay):
    world, venue, prices, actions = fetching(2, unlisted=("HYPE", 300), strike_delay=strike_delay)
    world.run(2 * strike_delay + 5)
    for _ in range(12):
        for asset in set(Asset) - {Asset.HYPE}:
            window = venue.markets.window(asset.name, 300, world.now.wall_ms)
            expected = venue.markets.strike(window, world.now.wall_ms)
            assert prices._series[asset].strikes[window.start_ms, 300] == pytest.approx(expected)
        world.run(300)
    windows = 5 * (61 + 13 + 5 + 2 + 1 + 1)
    assert len(only(actions, HttpRequest)) < windows * {0: 2.4, 3: 3.4, 20: 6.4}[strike_delay]


def test_a_step_of_the_clock_does_not_stop_it():
    world, _, prices, _ = fetching(2)
    for skew_ms in (86_400_000, -86_400_000, 0):
        world.clients[0].skew_ms = skew_ms
        world.run(Random(skew_ms).uniform(200, 300))
    start = (world.now.wall_ms - 5000) // 60_000 * 60_000
    assert (start, 60) in prices._series[BTC].strikes
