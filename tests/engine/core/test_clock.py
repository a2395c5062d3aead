"""Expiry is judged by the venue's time."""

import pytest

from quotewire import DEFER, events
from quotewire.longshot import Quote
from tests.scene import Scene
from tests.support import EPOCH_MS, LongshotHand, one, only, rfq_frame, sent, simulated

both_versions = pytest.mark.parametrize("version", [1, 2])


def notices(log):
    return [notice.detail for notice in only(log, events.Notice) if notice.kind == "clock_skew"]


@both_versions
@pytest.mark.parametrize("step_ms", [5000, -5000])
def test_a_step_after_login_is_named_once_and_costs_no_rfq(version, step_ms):
    scene = Scene(version, ping_unit_ms=None)
    scene.client.skew_ms = step_ms
    assert scene.bet()
    scene.run(60)
    assert notices(scene.log) == [
        f"our clock is {step_ms / 1000:+.1f} s from the venue's; check NTP"
    ]


@both_versions
@pytest.mark.parametrize("skew_ms", [-5000, 5000])
def test_a_clock_that_is_wrong_at_login_decides_no_expiry(version, skew_ms):
    scene = Scene(version, skew_ms=skew_ms)
    now_ms = scene.world.now.wall_ms
    for number, expires_at_ms in enumerate((now_ms - 3000, now_ms + 500)):
        frame = rfq_frame(number, expires_at_ms, version=version)
        scene.venue.send(max(scene.venue.sockets), frame)
    scene.run(0.003)
    assert [skip.reason for skip in scene.of(events.Skipped)] == ["expired"]
    assert (scene.counted, len(notices(scene.log))) == (15, 1)


def test_a_clock_that_is_off_by_less_than_v1_can_tell_is_given_up():
    scene = Scene(1, skew_ms=700, ping_unit_ms=None)
    assert [scene.bet() for _ in range(12)][::11] == [False, True]
    assert [notice.kind for notice in scene.of(events.Notice)] == ["stale_rfqs"]


@pytest.mark.parametrize("unit_ms", [1, 1000, 0.001, 0.000_001])
def test_a_ping_moves_the_venues_time_on_and_never_back(unit_ms):
    hand = LongshotHand(wire=2).log_in()
    for stamp_ms in (EPOCH_MS + 5000, EPOCH_MS - 5000, EPOCH_MS + 3_600_000):
        hand.feed({"type": "ping", "timestamp": round(stamp_ms / unit_ms)})
        assert hand.engine.venue_time_ms == pytest.approx(EPOCH_MS + 5000, abs=1, rel=0)
    assert notices(hand.wait(1)) == ["our clock is -5.0 s from the venue's; check NTP"]


def test_a_slow_login_does_not_set_the_venues_time_back():
    hand = LongshotHand(wire=2)
    hand.call("connected")
    hand.wait(3)
    challenge = {"challenge_id": "3f2b8c1e-7a4d-4e6f-9b10-5c8d2e7f1a90", "timestamp_ms": EPOCH_MS}
    assert not notices(hand.feed({"type": "auth_challenge", **challenge}))
    assert hand.engine.venue_time_ms == EPOCH_MS + 3000


def test_a_late_answer_goes_by_the_venues_time_too():
    rfqs = []
    hand = LongshotHand(lambda rfq: rfqs.append(rfq) or DEFER).log_in()
    hand.rfq()
    hand.skew_ms = 5000
    assert sent(hand.call("answer", rfqs[0].request_id, Quote(20_000, 1)))


@pytest.mark.parametrize("name", ["coincall", "derive"])
@pytest.mark.parametrize("skew_ms", [-3 * 3_600_000, 3 * 3_600_000])
def test_option_venues_trade_from_a_wrong_clock(name, skew_ms):
    world, _, client = simulated(name, skew_ms=skew_ms)
    assert world.run(20, until=lambda: client.of(events.Filled))
    assert notices(client.events)
    assert not client.of(events.QuoteRejected)


@pytest.mark.parametrize("status", [308, 404])
def test_a_handshake_refused_for_good_is_named_and_not_hammered(status):
    hand = LongshotHand()
    event = one(hand.call("disconnected", status=status), events.Disconnected)
    assert (event.reason, event.retry_in >= 5) == (f"handshake refused: HTTP {status}", True)
    assert hand.engine.why_not_quoting == f"not connected (waiting): {event.reason}"
