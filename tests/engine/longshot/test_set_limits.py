import pytest

from quotewire import UsageError, events
from quotewire.longshot import Limits
from quotewire.options import OptionLimits
from tests.scene import BOB, Scene
from tests.support import USDC


def set_limits(scene, **dollars):
    limits = Limits(**{name: round(n * USDC) for name, n in ({"total": 10**6} | dollars).items()})
    scene.client.call(scene.maker.set_limits, limits)
    assert scene.maker.limits == limits


@pytest.mark.parametrize("name", ["total", "per_market", "per_asset", "per_taker"])
def test_a_new_limit_counts_what_is_already_at_risk(name):
    scene = Scene()
    assert scene.bet()
    set_limits(scene, **{name: 29.999999})
    assert (scene.bet(), scene.last_skip) == (False, f"limit {name}")
    set_limits(scene, **{name: 30})
    assert (scene.bet(), scene.bet()) == (True, False)
    set_limits(scene)
    assert (scene.bet(), scene.counted, len(scene.of(events.Ready))) == (True, 45, 1)


def test_a_quote_in_flight_counts_against_a_new_limit_and_is_freed_from_it():
    scene = Scene()
    scene.ask(min_odds=90_000)  # it will not fill
    scene.run(0.1)
    set_limits(scene, per_taker=20)
    scene.ask()
    scene.run(0.1)
    assert scene.last_skip == "limit per_taker"
    scene.run(1)
    assert (scene.bet(), scene.bet(), scene.bet(taker=BOB)) == (True, False, True)


@pytest.mark.parametrize(
    ("limit", "value"), [("per_quote", 14), ("min_odds", 0.025001), ("max_odds", 0.024999)]
)
def test_bounds_on_one_quote_come_and_go(limit, value):
    scene = Scene()
    set_limits(scene, **{limit: value})
    assert (scene.bet(), scene.last_skip) == (False, f"limit {limit}")
    set_limits(scene)
    assert scene.bet()


@pytest.mark.parametrize("before", [{}, {"daily_loss": 100}])
def test_a_daily_loss_below_todays_halts_at_once_and_a_higher_one_lifts_nothing(before):
    scene = Scene(limits=before)
    scene.bet()
    scene.run(400)
    set_limits(scene, daily_loss=15.000001)
    assert (scene.profit, scene.maker.halted) == (-15, None)
    set_limits(scene, daily_loss=15)
    assert scene.maker.halted.startswith("daily_loss")
    set_limits(scene, daily_loss=1000)
    assert not scene.bet()
    scene.client.call(scene.maker.resume)
    assert scene.bet()


@pytest.mark.parametrize("limits", [Limits(), OptionLimits(), {"total": 1}])
def test_limits_that_are_refused_change_nothing(limits):
    scene = Scene(limits={"total": 20})
    with pytest.raises(UsageError):
        scene.maker.set_limits(limits, scene.world.now)
    assert (scene.bet(), scene.bet()) == (True, False)
