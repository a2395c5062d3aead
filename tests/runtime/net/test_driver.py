"""The driver and the kill switch's watcher, with a scripted engine."""

import math
import stat
import threading
import time
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from quotewire import (
    Close,
    Commitment,
    Connect,
    Ended,
    HttpReply,
    HttpRequest,
    Machine,
    Send,
    State,
    events,
)
from quotewire.longshot import Quoted
from quotewire.options import OptionQuoted
from quotewire_runtime._base import clock
from quotewire_runtime._base.observers import ByKind, only
from quotewire_runtime._ledger import switch as _switch
from quotewire_runtime._ledger.switch import KillSwitch
from quotewire_runtime._net import dispatch
from quotewire_runtime._net import driver as _driver
from quotewire_runtime._net.dispatch import NO_QUOTES, Guard
from quotewire_runtime._net.driver import Driver
from quotewire_runtime._net.network import Network
from tests.support import LongshotHand, one

REQUEST = HttpRequest(1, "GET", "http://127.0.0.1:9/", {}, b"", 1)


class Scripted(Machine):
    def __init__(self):
        super().__init__()
        self.heard, self.script = [], []

    def _on_start(self):
        pass

    def say(self, actions, now):
        return actions

    def receive(self, message, now):
        self.heard.append((message, now))
        return self.script

    def connected(self, now):
        return []

    def disconnected(self, now, **why):
        self.heard.append(why)
        return []

    def wake_in(self, seconds, now):
        self._scheduler.now = now
        self._scheduler.after("wake", seconds, lambda: self.heard.append("woken"))
        return []


class FakeLink:
    def __init__(self, *_):
        self.end, self.abandoned = trio.Event(), False

    async def run(self):
        await self.end.wait()
        return Ended("why", 429, "7")

    def abandon(self):
        self.abandoned = True


@pytest.fixture
def driver(monkeypatch):
    monkeypatch.setattr(_driver, "DirectLink", FakeLink)
    switch = SimpleNamespace(trusted_until=math.inf)
    guard = Guard(lambda quoted: driver.stores(quoted), switch, lambda: None)
    driver = Driver(Scripted(), Network(), "http://127.0.0.1:9", guard)
    driver.sent, driver.seen, driver.latencies, driver.requests = [], [], [], []
    driver.observers.append(driver.seen.append)
    driver.on_latency = driver.latencies.append
    driver.opened(driver.sent.append)

    async def send(request):
        driver.requests.append(request)
        return HttpReply(request.id, 200)

    driver._http.send = send
    driver.say = lambda *actions: driver.call(driver.engine.say, list(actions))
    return driver


def option_quote(quote_id=""):
    return OptionQuoted(Commitment(id="q", at_ms=0, liability_micros=1, quote_id=quote_id))


def test_now_is_in_milliseconds(driver, monkeypatch):
    for module in (dispatch, clock):
        monkeypatch.setattr(module, "time_ns", lambda: 1_797_724_800_000_999_999)
    driver.receive("x")
    assert {clock.now().wall_ms, driver.engine.heard[0][1].wall_ms} == {1_797_724_800_000}


@pytest.mark.parametrize("stores", [True, False])
async def test_only_the_command_of_a_quote_that_was_not_stored_is_dropped(driver, nursery, stores):
    driver.stores = lambda quoted: stores or quoted.commitment.quote_id == "found"
    await nursery.start(driver.run)
    quoted = one(LongshotHand().log_in().rfq(), Quoted)
    driver.say(
        Send("first"), quoted, Send("quote"), Send("pong"), option_quote("found"), Send("ping")
    )
    driver.say(option_quote(), REQUEST, REQUEST, option_quote(), Send("option"))
    await trio.testing.wait_all_tasks_blocked()
    dropped = {"quote", "option"} if stores is False else set()
    assert set(driver.sent) == {"first", "quote", "pong", "ping", "option"} - dropped
    assert (len(driver.requests), len(driver.seen)) == (1 if dropped else 2, 4)
    assert [0 <= seconds < 5 for seconds in driver.latencies] == [True] * 4


def test_there_is_no_driver_without_a_guard_and_the_one_for_feeds_lets_no_quote_through():
    with pytest.raises(TypeError, match="guard"):
        Driver(Scripted(), Network(), None)
    driver, sent = Driver(Scripted(), Network(), None, NO_QUOTES), []
    driver.opened(sent.append)
    driver.call(driver.engine.say, [option_quote(), Send("quote"), Send("pong")])
    assert sent == ["pong"]


def test_nothing_is_started_unless_it_is_running(driver):
    driver.say(REQUEST, Connect("ws://x/"), events.Stopped("why"))
    assert (driver.requests, driver._link, driver.error) == ([], None, "why")


async def test_a_link_that_we_close_is_not_reported_and_one_that_ends_is(driver, nursery):
    await nursery.start(driver.run)
    driver.say(Close(), Connect("ws://x/"))
    first = driver._link[0]
    driver.say(Close(), Send("lost"), Connect("ws://x/"))
    first.end.set()
    driver._link[0].end.set()
    await trio.testing.wait_all_tasks_blocked()
    assert (first.abandoned, driver.sent) == (True, [])
    assert driver.engine.heard == [{"reason": "why", "status": 429, "retry_after": "7"}]


async def test_the_alarm_follows_the_deadline_and_the_stop(driver):
    with trio.fail_after(5):
        async with trio.open_nursery() as nursery:
            await nursery.start(driver.run)
            for seconds in (999, -1):
                await trio.testing.wait_all_tasks_blocked()
                driver.call(driver.engine.wake_in, seconds)
            await trio.sleep(0.05)
            assert (driver.engine.heard, driver.running) == (["woken"], True)
            driver.call(driver.engine.stop)
    assert (driver.running, driver._http._client.is_closed) == (False, True)


async def test_after_an_internal_error_the_engine_is_stopped_and_the_error_raised(driver):
    driver.engine.tick = lambda now: 1 / 0
    driver.call(driver.engine.wake_in, 0)
    with pytest.raises(ExceptionGroup) as caught:
        await driver.run()
    assert (driver.seen, caught.group_contains(ZeroDivisionError)) == ([events.Stopped()], True)


def test_a_failing_observer_is_logged_once_and_costs_the_others_nothing(driver, caplog):
    driver.observers.insert(0, lambda _: 1 / 0)
    driver.say(events.Resumed(), events.Resumed())
    assert (len(driver.seen), caplog.text.count("an observer failed")) == (2, 1)


def test_an_observer_hears_the_kinds_that_it_chose_from_when_it_is_added(driver):
    driver.say(events.Resumed(), events.Halted("early"))
    halts, asked = [], []
    driver.observers += [only((events.Halted,), halts.append), ByKind(asked.append)]
    driver.say(events.Resumed(), events.Halted("late"), events.Resumed())
    driver.say(events.Resumed())
    assert (halts, asked) == ([events.Halted("late")], [events.Resumed, events.Halted])
    assert len(driver.seen) == 6


def test_when_it_checks_in(driver, monkeypatch):
    clock, order = [100.0], driver.engine.heard
    monkeypatch.setattr(dispatch, "monotonic", lambda: clock[0])
    driver.check_in = lambda: order.append("check")

    def steps(action, at):
        order.clear()
        clock[0] = at
        action()
        return [step if isinstance(step, str) else "input" for step in order]

    def receive():
        driver.receive("x")

    assert steps(receive, 100) == ["input", "check"]
    assert steps(receive, 100.019) == ["input"]
    assert steps(receive, 100 + dispatch.CHECK_IN_EVERY) == ["input", "check"]
    for action, first in ((receive, ["input"]), (driver.say, [])):
        for name in ("one", "two"):
            driver.follow_up(lambda name=name: order.append(name))
        assert steps(action, clock[0]) == [*first, "check", "one", "two"]
    driver._switch.trusted_until = clock[0]
    assert (steps(receive, clock[0]), steps(driver.say, clock[0])) == (
        ["check", "input"],
        ["check"],
    )


def test_inputs_are_kept_for_a_recorder(driver):
    driver.inputs = []
    driver.receive("x")
    driver.call(driver.engine.disconnected, reason="why")
    assert [(kind, *args) for _, kind, _, *args in driver.inputs] == [
        ("receive", "x"),
        ("disconnected", "why"),
    ]


def test_a_switch_is_private_and_a_look_at_it_is_trusted_briefly(tmp_path):
    switch = KillSwitch(tmp_path / "l.db")
    switch.lift()
    assert (switch.trusted_until, switch.reason()) == (-math.inf, None)
    assert 0 < switch.trusted_until - time.monotonic() + 0.05 < 0.05 + _switch.TAKES_EFFECT_WITHIN
    for written, read in (("", "halted by an operator"), ("x" * 999, "x" * 300)):
        switch.throw(written)
        assert switch.reason() == read
    assert stat.S_IMODE((tmp_path / "l.db.halt").stat().st_mode) == 0o600


def test_the_watcher_renews_that_trust_only_while_nothing_has_changed(tmp_path, monkeypatch):
    switch, calls, turn, done = (
        KillSwitch(tmp_path / "l.db"),
        [],
        threading.Semaphore(0),
        threading.Semaphore(0),
    )
    monkeypatch.setattr(_switch.time, "sleep", lambda _: (done.release(), turn.acquire(timeout=5)))

    def look():
        calls.clear()
        switch.trusted_until, began = 0, time.monotonic()
        turn.release()
        assert done.acquire(timeout=5)
        return calls, began < switch.trusted_until <= time.monotonic() + _switch.TRUSTED_FOR

    with switch.watched(lambda: calls.append("change"), while_on=lambda: calls.append("on")):
        assert done.acquire(timeout=5)
        switch.reason()
        assert look() == ([], True)
        switch.throw("drill")
        assert look() == (["change", "on"], False)
        switch.reason()
        assert look() == (["on"], True)
    turn.release()


def test_messages_that_can_wait_are_overtaken_and_then_served_while_idle():
    engine = Scripted()
    engine.can_wait_if_it_has, engine.state = "rfq", State.READY
    dispatcher = dispatch.Dispatcher(engine, NO_QUOTES)
    for message in ("rfq 1", "rfq 2", "last look"):
        dispatcher.receive(message)
    assert [message for message, _ in engine.heard] == ["last look"]
    assert (dispatcher.idle(), dispatcher.idle(), dispatcher.idle())[::2] == (True, False)
    assert [message for message, _ in engine.heard] == ["last look", "rfq 1", "rfq 2"]
