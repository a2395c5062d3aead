"""One suite for every venue: what the shared lifecycle promises."""

import sys
from asyncio import CancelledError
from random import Random

import pytest

from fuzz import cast
from fuzz.checker import true_fills
from quotewire import DEFER, Close, Connect, Now, Send, State, UsageError, events
from quotewire._core.backoff import retry_after_seconds
from quotewire._core.session import TRANSITIONS
from quotewire.testing import World
from tests.support import EPOCH_MS, Hand, one, only, simulated

JUNK = ["", "{", "[]", "null", '{"type":"new"}', '{"a":' + "[" * 100_000, "\ud800", b"\x00", "pong"]


@pytest.fixture(params=cast.VENUES)
def name(request):
    return request.param


@pytest.fixture
def hand(name):
    hand = Hand(cast.new_maker(cast.new_venue(name)))
    hand.call("start")
    return hand


def quotes(client):
    return len(client.of(events.QuoteAccepted))


def test_it_goes_from_rfq_to_fill(name):
    world, venue, client = simulated(name)
    world.run(20)
    venue.rfqs_per_second = 0
    world.run(10)
    booked = {event.fill.id for event in client.of(events.Filled)}
    for amended in client.of(events.FillAmended):
        booked = booked - {amended.id} | {amended.fill.id}
    assert booked == true_fills(venue) != set()
    assert not client.of(events.Disconnected) + client.of(events.Ignored)


def test_an_idle_connection_stays_up_and_is_noted(name):
    world, _, client = simulated(name, venue_options={"rfqs_per_second": 0})
    world.run(299)
    assert not client.of(events.Notice)
    world.run(100)
    assert not client.of(events.Disconnected)
    assert [notice.kind for notice in client.of(events.Notice)] == ["quiet_feed"]


@pytest.mark.parametrize("mishap", ["cut", "stall"])
def test_it_reconnects_resubscribes_and_quotes_again(name, mishap):
    world, _, client = simulated(name)
    world.run(3)
    topics = client.engine.subscriptions
    getattr(client, mishap)()
    assert world.run(50, until=lambda: len(client.of(events.Ready)) == 2)
    before = quotes(client)
    assert world.run(20, until=lambda: quotes(client) > before)
    assert client.engine.subscriptions == topics


@pytest.mark.parametrize("junk", JUNK, ids=range(len(JUNK)))
def test_junk_costs_only_itself(name, junk):
    world, _, client = simulated(name)
    world.run(1)
    client.events.clear()
    client.call(client.engine.receive, junk)
    assert [type(event) for event in client.events] == [events.Ignored]
    assert client.engine.ignored == 1
    assert world.run(20, until=lambda: quotes(client))
    assert not client.of(events.Disconnected)


def test_a_deep_frame_cannot_overflow_the_stack_when_the_recursion_limit_is_raised(name):
    world, _, client = simulated(name)
    world.run(1)
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(10**6)
    try:  # the brackets in the string must not be taken for real ones
        client.call(client.engine.receive, '{"a":"\\"' + "]" * 400_000 + '","b":' + "[" * 400_000)
    finally:
        sys.setrecursionlimit(limit)
    assert "nested more than" in client.events[-1].detail


def test_a_halt_outlasts_a_reconnect_until_resume(name):
    world, _, client = simulated(name)
    world.run(3)
    client.call(client.engine.halt, "drill")
    world.run(1)
    before = quotes(client)
    client.cut()
    world.run(10)
    assert (quotes(client), client.engine.why_not_quoting) == (before, "halted: drill")
    client.call(client.engine.resume)
    assert world.run(20, until=lambda: quotes(client) > before)


def test_a_dry_run_prices_and_sends_no_quote(name):
    world, venue, client = simulated(name, live=False)
    world.run(10)
    assert "dry_run" in {skip.reason for skip in client.of(events.Skipped)}
    assert (quotes(client), client.engine.liability_micros, true_fills(venue)) == (0, 0, set())


def test_a_strategy_that_raises_costs_one_rfq(name):
    venue, errors = cast.new_venue(name), [KeyError("oops"), SystemExit(), CancelledError()]

    def flaky(rfq):
        if errors:
            raise errors.pop()
        return cast.usual_strategy(venue)(rfq)

    world = World(venue)
    client = world.add(cast.new_maker(venue, strategy=flaky))
    assert world.run(20, until=lambda: quotes(client))
    failures = [s.detail for s in client.of(events.Skipped) if s.reason == "strategy_error"]
    assert failures[2].startswith("KeyError: 'oops' (test_lifecycle.py:")


def test_a_deferred_answer_is_quoted(name):
    venue = cast.new_venue(name)

    def later(rfq):
        answer = cast.usual_strategy(venue)(rfq)
        world.after(0.1, lambda: client.call(client.engine.answer, rfq.request_id, answer))
        return DEFER

    world = World(venue)
    client = world.add(cast.new_maker(venue, strategy=later))
    assert world.run(20, until=lambda: client.of(events.Filled))


def test_the_same_inputs_give_the_same_outputs(name):
    def story():
        world, venue, client = simulated(name)
        venue.faults.drop = venue.faults.lose = 0.02
        world.run(20)
        return client.events

    assert story() == story()


def test_live_quoting_needs_limits(name):
    venue = cast.new_venue(name)
    no_limits = type(cast.new_maker(venue).limits)()
    with pytest.raises(UsageError, match="live quoting needs"):
        cast.new_maker(venue, limits=no_limits)


def test_backoff_grows_is_jittered_and_is_capped(hand):
    waits = []
    for _ in range(12):
        waits.append(one(hand.call("disconnected"), events.Disconnected).retry_in)
        assert not only(hand.wait(waits[-1] - 0.01), Connect)
        assert only(hand.wait(0.02), Connect)
    for attempt, wait in enumerate(waits):
        assert min(0.5 * 2**attempt, 30) / 2 <= wait <= min(0.5 * 2**attempt, 30)
    assert len(set(waits)) == 12


def test_backoff_resets_only_after_a_stable_period(name):
    world, _, client = simulated(name)
    for uptime in (1, 1, 1, 1, 1, 31):
        world.run(30, until=lambda: client.engine.state is State.READY)
        world.run(uptime)
        client.cut()
    waits = [event.retry_in for event in client.of(events.Disconnected)]
    assert waits[4] >= 4
    assert waits[5] <= 0.5


@pytest.mark.parametrize(
    ("header", "least"), [(None, 5), ("120", 120), ("Sun, 20 Dec 2026 00:01:00 GMT", 60)]
)
def test_a_429_is_waited_out(hand, header, least):
    actions = hand.call("disconnected", status=429, retry_after=header)
    assert least <= one(actions, events.Disconnected).retry_in <= least * 1.1


@pytest.mark.parametrize(
    ("header", "seconds"), [("soon", 7), ("nan", 7), ("-3", 7), ("1e99", 3600)]
)
def test_an_absurd_retry_after_is_tamed(header, seconds):
    assert retry_after_seconds(header, EPOCH_MS, 7) == seconds


def test_connecting_and_logging_in_have_deadlines(hand):
    assert "connect took" in one(hand.wait(10.1), events.Disconnected).reason
    assert hand.call("connected") == [Close()]  # too late
    hand.wait(1)
    hand.call("connected")
    assert only(hand.wait(10.1), Close)


@pytest.mark.parametrize("seconds", [0, 0.003, 0.008, 0.012, 2])
def test_it_stops_from_any_state(name, seconds):
    world, _, client = simulated(name)
    world.run(seconds)
    client.call(client.engine.stop)
    assert world.run(2, until=lambda: client.engine.stopped)
    assert (client.events[-1], client.engine.deadline) == (events.Stopped(), None)


def test_a_callers_mistake_raises(hand):
    with pytest.raises(UsageError):
        hand.call("start")
    with pytest.raises(UsageError):
        hand.feed("{}")
    with pytest.raises(UsageError, match="cannot subscribe"):
        hand.call("subscribe", ["nonsense"])
    hand.call("connected")
    with pytest.raises(UsageError):
        hand.call("connected")


def test_an_early_tick_does_nothing(hand):
    deadline = hand.engine.deadline
    assert (hand.engine.tick(Now(deadline - 0.001, EPOCH_MS)), hand.engine.deadline) == (
        [],
        deadline,
    )


def test_every_state_can_stop():
    assert all(moves["stop"] is State.STOPPED for moves in TRANSITIONS.values() if moves)


def test_no_action_shows_a_credential(name):
    venue, actions = cast.new_venue(name), []
    world = World(venue)
    world.add(cast.new_maker(venue, rng=Random(1)), actions.append)
    world.run(3)
    assert only(actions, Send)
    for secret in (
        "sim-token",
        "Simulated+Key",
        "simulated-secret",
        "simulated-p",
        "sign=",
        "signature",
    ):
        assert secret not in repr(actions).replace("signature_type", "")
