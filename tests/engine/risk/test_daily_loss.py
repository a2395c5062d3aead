import pytest

from quotewire import Commitment, Snapshot, events
from tests.scene import NOON_MS, Scene
from tests.support import EPOCH_MS, USDC

HOUR_MS, DAY_MS = 3_600_000, 86_400_000
TODAY = EPOCH_MS // DAY_MS


def losing(limit=20, **options):
    return Scene(limits={"daily_loss": limit}, **options)


def lose(scene, wager=10):
    """We lose one and a half times the wager."""
    assert scene.bet((scene.market(seconds=60), "up"), wager=wager)
    scene.run(100)


def restarted(scene, skew_ms=0, **stored):
    scene.client.kill()
    scene.start(skew_ms, snapshot=Snapshot(**stored))
    return scene


@pytest.mark.parametrize("corrected", [False, True])
def test_a_clock_that_is_in_tomorrow_hides_no_loss(corrected):
    scene = losing(at_ms=EPOCH_MS + 22 * HOUR_MS, skew_ms=3 * HOUR_MS)
    scene.run(5)
    if corrected:
        scene.client.skew_ms = 0
    lose(scene)
    assert scene.maker.halted is None
    lose(scene)
    assert scene.maker.halted == "daily_loss: 30 USDC lost today (UTC)"


@pytest.mark.parametrize("skew_ms", [0, DAY_MS, -DAY_MS])
@pytest.mark.parametrize(("day", "halts"), [(TODAY, True), (TODAY - 1, False), (TODAY + 1, False)])
def test_stored_profit_counts_on_its_own_day(skew_ms, day, halts):
    scene = restarted(losing(), skew_ms, profit_by_day={day: -20 * USDC}, profit_today_micros=-USDC)
    assert scene.bet() is not halts


def test_a_days_loss_ends_at_midnight():
    scene = restarted(losing(at_ms=EPOCH_MS - 600_000), profit_today_micros=-19 * USDC)
    scene.run(600)
    lose(scene)
    assert scene.maker.halted is None


def test_yesterdays_settlement_does_not_count_today():
    scene = losing(10, at_ms=EPOCH_MS - 600_000)
    scene.bet()
    scene.broken = {"/v1/": 503}
    scene.run(700)
    scene.broken = {}
    scene.run(40)
    assert (scene.settled, scene.maker.why_not_quoting) == ([(-15, False)], None)


def test_a_breach_during_another_halt_is_reported():
    scene = losing(10)
    scene.bet()
    scene.client.call(scene.maker.halt, "maintenance")
    scene.run(400)
    reasons = [event.reason for event in scene.of(events.Halted)]
    assert reasons == ["maintenance", "daily_loss: 15 USDC lost today (UTC)"]
    scene.client.call(scene.maker.resume)
    assert scene.bet()


def test_resume_forgives_no_breach_that_was_not_reported():
    scene = losing(10)
    scene.client.kill()
    scene.venue.faults.refuse = 1
    scene.start(snapshot=Snapshot(profit_by_day={TODAY: -15 * USDC}, halted="maintenance"))
    scene.client.call(scene.maker.resume)
    scene.venue.faults.refuse = 0
    scene.run(10)
    assert "daily_loss: 15" in scene.maker.halted


def test_what_was_forgiven_yesterday_is_not_forgiven_today():
    scene = losing(10, at_ms=EPOCH_MS - 300_000)
    lose(scene, 100)
    scene.client.call(scene.maker.resume)
    scene.run(300)
    lose(scene)
    assert "daily_loss: 15" in scene.maker.halted


def test_after_a_recovery_the_limit_is_whole_again():
    scene = losing(20)
    lose(scene, 100)
    scene.client.call(scene.maker.resume)
    scene.bet((scene.market(seconds=60), "down"), wager=150)
    scene.run(100)
    lose(scene, 20)
    assert "daily_loss: 30" in scene.maker.halted


def test_fills_that_cannot_be_read_pause_quoting_and_do_not_halt_it():
    scene = losing()
    scene.bet((scene.market(), "down"), wager=20)
    scene.broken = {"/v1/": 503}
    scene.run(890)
    assert scene.maker.why_not_quoting is None
    scene.run(20)
    assert (scene.bet(), scene.of(events.Notice)[-1].kind) == (False, "daily_loss_unread")
    scene.broken = {}
    scene.run(35)
    assert (scene.bet(), scene.profit, scene.of(events.Halted)) == (True, 20, [])


def test_a_loss_waits_for_the_wins_that_ended_with_it():
    scene = losing(10, history="forbidden")
    scene.bet((scene.market("BTC"), "up"))
    scene.bet((won := scene.market("ETH"), "down"))
    scene.broken = {"asset=ETH": 503, f"markets/{won.id}": 503}
    scene.run(340)
    assert (scene.profit, scene.maker.halted, scene.bet()) == (-15, None, False)
    scene.broken = {}
    scene.run(10)
    assert (scene.profit, scene.bet()) == (-5, True)


def test_a_lapsed_fill_stops_counting_as_lost_once_it_has_settled():
    scene = losing(20)
    scene.bet((scene.market(), "down"))
    scene.run(900)
    restarted(scene, lapsed_fills=(scene.of(events.Filled)[0].fill,))
    lose(scene, 14)
    assert (scene.settled[-2:], scene.maker.halted) == ([(10, False), (-21, False)], None)


def test_a_stored_halt_holds():
    scene = restarted(losing(), halted="maintenance")
    assert (scene.bet(), scene.maker.why_not_quoting) == (False, "halted: maintenance")


def test_an_event_fill_counts_as_unread_only_without_word_of_it():
    event = Commitment(id="e", at_ms=NOON_MS - HOUR_MS, liability_micros=50 * USDC, legs=("1:up",))
    scene = losing()
    scene.broken = {"/v1/": 503}
    assert not restarted(scene, fills=(event,)).bet()


def test_a_lost_event_whose_time_is_not_known_counts_today():
    scene = losing(10, at_ms=EPOCH_MS - 600_000, history="forbidden")
    scene.rule(event := scene.event(), late=1000)
    scene.venue.markets.traded[event.id] = event
    scene.bet((event, "up"))
    scene.client.kill()
    scene.run(1200)
    scene.restart()
    assert "daily_loss: 15" in scene.maker.halted
