import json
import math
from random import Random

import numpy as np
import pytest

from quotewire import Decline, UsageError
from quotewire.longshot import Asset, Quote
from quotewire.parlay import Model, Prices
from quotewire.testing._longshot.path import InventedPath
from tests.engine.parlay.market import BTC, ETH, NOW, SOL, YEAR_MS, leg, market, rfq
from tests.support import EPOCH_MS


class Walk:
    """Normal steps. ETH follows BTC at 0.9, and SOL at 0.3."""

    def __init__(self, tick=None):
        self.prices, self.now_ms, self.tick = Prices(), EPOCH_MS, tick
        self.spot, self.rng = dict.fromkeys((BTC, ETH, SOL), 100.0), Random(0)

    def model(self, **options):
        return Model(self.prices, lambda: self.now_ms, **options)

    def run(self, seconds, volatility=0.5, every=1):
        step = volatility * math.sqrt(1000 * every / YEAR_MS)
        for _ in range(seconds // every):
            self.now_ms += 1000 * every
            common = self.rng.gauss()
            for asset, rho in zip(self.spot, (1, 0.9, 0.3), strict=True):
                shock = rho * common + math.sqrt(1 - rho**2) * self.rng.gauss()
                price = self.spot[asset] = self.spot[asset] * math.exp(step * shock)
                shown = round(price / self.tick) * self.tick if self.tick else price
                self.prices.update(asset, shown, self.now_ms)
        return self

    def volatility(self, seconds):
        return math.sqrt(self.prices._series[BTC].volatility.over(1000 * seconds) * YEAR_MS)

    def leg(self, *args, **options):
        return leg(*args, now=self.now_ms, **options)


@pytest.mark.parametrize("every", [1, 2, 7, 30])
def test_volatility_and_each_pairs_correlation_are_found_at_any_pace_of_prices(every):
    walk = Walk().run(6 * 3600, every=every)
    assert walk.volatility(3600) == pytest.approx(0.5, rel=0.15)
    for other, rho in ((ETH, 0.9), (SOL, 0.3)):
        apart = walk.model().probability([walk.leg(), walk.leg(other, up=False)])
        assert apart == pytest.approx(math.acos(rho) / 2 / math.pi, abs=0.025)


def test_configured_values_are_never_replaced_by_estimates():
    walk = Walk().run(3600, volatility=2)
    model = walk.model(correlation=0.8, volatility={BTC: 0.5, SOL: 0.8})
    assert 1 / model.probability([walk.leg(), walk.leg(SOL)]) == pytest.approx(2.517, abs=0.003)


def test_a_burst_counts_most_for_the_shortest_windows():
    walk = Walk().run(4 * 3600).run(90, volatility=2)
    assert walk.volatility(15) > 1.3 * walk.volatility(3600) > 1.3 * 0.55


def test_estimated_correlations_are_always_possible_together():
    prices, rng = Prices(), Random(0)
    estimate = prices._correlation
    for minute in range(300):
        for (_, b), pair in estimate.pairs.items():
            if minute > 100 or b < 3:
                pair.mean, pair.weight = rng.choice((-1, 1, rng.uniform(-1, 1))), 500
        estimate.add(0, 1, 0, 0, 60_000 * (minute + 1))
        table = np.array(estimate.matrix)
        assert np.linalg.eigvalsh(table)[0] > -1e-9
        assert np.diag(table) == pytest.approx(1)


def test_ties_go_to_down_and_earn_up_no_better_odds():
    walk = Walk(tick=0.02).run(3600)
    model, (up, down) = walk.model(), (walk.leg(up=way, seconds=60) for way in (True, False))
    assert model.probability([down]) == pytest.approx(0.56, abs=0.02)
    assert model.probability([up]) + model.probability([down]) == pytest.approx(1)
    assert model(rfq(down)).odds < 18_000 < model(rfq(up)).odds < 19_620
    smooth = Walk().run(3600)
    assert smooth.model().probability([smooth.leg(seconds=60)]) == pytest.approx(0.5, abs=0.001)


def test_estimated_volatility_has_a_floor():
    prices = Prices()
    for seconds in range(-400, 21):
        prices.update(BTC, 100 + (seconds > 0) / 100, EPOCH_MS + 1000 * seconds)
    floored = Model(prices, lambda: NOW, volatility={BTC: 0.15}).probability([leg(ahead=0)])
    assert Model(prices, lambda: NOW).probability([leg(ahead=0)]) == floored


def restarted(walk, seconds_down):
    saved, walk.prices = walk.prices.save(), Prices()
    walk.prices.restore(saved)
    walk.now_ms += 1000 * seconds_down
    return walk


def test_a_restart_keeps_the_estimates_and_the_open_windows_but_not_the_price():
    twin, walk = Walk(0.01).run(3700), restarted(Walk(0.01).run(3700), 0)
    assert walk.model()(rfq(walk.leg())) == Decline("no_price: BTC")
    legs = [walk.leg(ahead=0, seconds=3600), walk.leg(SOL, ahead=0, up=False)]
    before, after = (each.run(1).model()(rfq(*legs)).odds for each in (twin, walk))
    assert after == pytest.approx(before, rel=0.01)


def test_a_window_that_opened_while_we_were_down_is_declined():
    walk = restarted(Walk().run(1190), 20).run(1)
    assert walk.model()(rfq(walk.leg(ahead=0))) == Decline("no_strike: BTC")
    assert isinstance(walk.model()(rfq(walk.leg(ahead=0, seconds=900))), Quote)


def test_after_a_long_stop_it_warms_up_again_and_the_old_volatility_fades():
    walk = restarted(Walk().run(3600), 86_400).run(290, volatility=2)
    assert walk.model()(rfq(walk.leg())) == Decline("no_volatility: BTC")
    assert isinstance(walk.run(20, volatility=2).model()(rfq(walk.leg())), Quote)
    assert walk.volatility(3600) > 1.4


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text[:-9],
        lambda text: text.replace('"version":1', '"version":2'),
        lambda text: text.replace('"variances":[', '"variances":[-'),
        lambda text: text.replace('"weights":[', '"weights":[1,'),
        lambda _: "[" * 100_000,
        lambda _: json.dumps(None),
    ],
)
def test_damaged_estimates_are_refused_whole(spoil):
    prices = Prices()
    with pytest.raises(UsageError, match="not saved estimates"):
        prices.restore(spoil(Walk().run(30).prices.save()))
    assert prices.save() == Prices().save()


def test_estimates_cannot_be_restored_over_newer_ones():
    with pytest.raises(UsageError, match="before the first price"):
        market()[1].restore(Prices().save())


def test_the_latest_price_is_public_unless_it_is_absurd():
    prices = market(101)[1]
    assert (Prices().latest(BTC), prices.latest(BTC)) == (None, (101, NOW))
    prices.update(BTC, -1, NOW)
    assert prices.latest(BTC) is None


def test_the_simulators_prices_are_not_the_models():
    path = InventedPath(Random(0))
    levels = np.log([list(path.step().values()) for _ in range(43_200)])
    returns, minutes = np.diff(levels, axis=0), np.diff(levels[::60], axis=0)
    assert np.mean(returns[:, 0] ** 4) / np.var(returns[:, 0]) ** 2 > 10  # jumps
    spells = np.std(returns[:43_000, 0].reshape(43, -1), axis=1)
    assert spells.max() > 2.5 * spells.min()
    assert 0.02 < np.mean(minutes[:, SOL] == 0) < 0.1
    pairs = np.corrcoef(minutes.T)
    assert pairs[BTC, ETH] > pairs[BTC, Asset.HYPE] + 0.1


@pytest.mark.parametrize(("times", "seconds"), [(1.09, 5), (0.5, 15), (1e-5, 15)])
def test_a_glitch_does_not_spoil_the_estimates(times, seconds):
    walk = Walk().run(3600)
    walk.spot[BTC] *= times
    walk.run(seconds).spot[BTC] /= times
    assert walk.run(3600).volatility(300) == pytest.approx(0.5, rel=0.15)
