"""The bot's safety checks, each by itself: in one process, with the test as the transport."""

import json
import math
import threading
import time

import pytest
import trio

from quotewire import events
from quotewire.testing import CoincallVenue, DeriveVenue, LongshotVenue
from quotewire_runtime._base.clock import now
from quotewire_runtime._bot import runner as _bot
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._bot.runner import Runner
from quotewire_runtime._bot.signals import StopRequest
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._ledger import journal as _journal
from quotewire_runtime._ledger.switch import KillSwitch
from quotewire_runtime._net import dispatch
from quotewire_runtime._tools.sim import SimServer
from quotewire_runtime._venues import CONFIG
from quotewire_runtime._venues.longshot.journal import RawRfqs
from tests.runtime.conftest import SECRETS
from tests.support import USDC, rfq_frame

LONGSHOT = {"strategy": "fuzz.cast:coin_flips", "limits": {"total": 10**6, "daily_loss": 100}}
OPTIONS = {
    "strategy": "quotewire_runtime.templates.options:price",
    "limits": dict.fromkeys(
        ("size_per_quote", "size_total", "premium_per_quote", "premium_total"), 10**7
    ),
}
DERIVE = {"wallet": "0x" + "11" * 20, "subaccount_id": 1001, "environment": "testnet"}


def new_bot(folder, **sections):
    return Runner(Plan(CONFIG.from_table(sections, folder), Keys(SECRETS), quoting=True, live=True))


class Wired:
    def __init__(self, folder):
        self.bot = new_bot(folder, longshot={"url": "ws://127.0.0.1:9/ws"} | LONGSHOT)
        self.driver, self.sent, self.count = self.bot.drivers["longshot"], [], 0
        self.maker, self.switch = self.driver.engine, KillSwitch(folder / "quotewire.db")
        self.driver.call(self.maker.start)
        self.driver.opened(self.sent.append)
        self.hear(type="auth_challenge", nonce="ab" * 32, timestamp=now().wall_ms // 1000)
        self.hear(type="auth_result", success=True)
        self.hear(type="subscribed")

    def hear(self, **frame):
        self.driver.receive(json.dumps(frame))

    def quotes(self):
        before, self.count = len(self.sent), self.count + 1
        self.hear(**rfq_frame(self.count, now().wall_ms + 60_000))
        return len(self.sent) > before


@pytest.fixture
def wired(tmp_path):
    wired = Wired(tmp_path)
    assert wired.quotes()
    yield wired
    wired.bot._cleanup.close()


def fail(*_):
    raise OSError("no space left on the disk")


def test_a_quote_that_cannot_be_journalled_is_not_sent(wired, monkeypatch):
    monkeypatch.setattr(RawRfqs, "store", fail)
    assert not wired.quotes()
    wired.hear(type="ping")
    assert wired.sent[-1] == '{"type":"pong"}'
    wired.bot._check_controls()
    assert "cannot write the journal" in wired.maker.halted == wired.switch.reason()


def test_the_switch_is_read_before_an_rfq_if_nothing_has_looked_lately(wired):
    wired.switch.throw("drill")
    time.sleep(0.1)
    assert (wired.quotes(), wired.maker.halted) == (False, "drill")
    wired.switch.lift()
    time.sleep(0.1)
    assert wired.quotes()


def test_the_switch_is_read_within_a_long_batch(wired):
    wired.switch.throw("drill")
    wired.bot._controls.switch.trusted_until = math.inf
    time.sleep(dispatch.CHECK_IN_EVERY)
    wired.quotes()
    assert not wired.quotes()


@pytest.mark.parametrize("halted", [False, True])
def test_a_slow_answer_is_signed_only_if_the_switch_is_still_off(wired, halted):
    host = wired.bot.hosts["longshot"]

    def slow(rfq, price=host._price):
        if halted:
            wired.switch.throw("drill")
        time.sleep(0.003)
        return price(rfq)

    host._price = slow
    assert wired.quotes() is not halted


def test_a_daily_loss_during_another_halt_shows_in_the_switch_and_the_ledger(wired):
    wired.switch.throw("maintenance")
    wired.bot._check_controls()
    wired.maker._book._profit_by_day[now().wall_ms // 86_400_000] = -150 * USDC
    wired.maker._review_obstacles()
    wired.driver.call(wired.maker.tick)
    wired.bot._books.commit_here()
    reasons = wired.bot._books.database.halt_reasons()
    assert reasons == ["maintenance", wired.switch.reason()]
    assert reasons[1].startswith("daily_loss: 150")


def test_an_event_that_the_ledger_misses_halts(wired):
    wired.bot._books.keeper_of = lambda _, kind: (
        (lambda _: fail()) if kind is events.Ignored else None
    )
    wired.hear(type="junk")
    wired.driver.flush()
    assert "the ledger missed an event" in wired.maker.halted


async def until(condition):
    with trio.fail_after(30):
        while not condition():
            await trio.sleep(0.01)


@pytest.mark.parametrize(("venue", "name"), [(CoincallVenue, "coincall"), (DeriveVenue, "derive")])
async def test_an_option_quote_that_cannot_be_journalled_is_not_sent(
    nursery, tmp_path, monkeypatch, venue, name
):
    venue = venue(rfqs_per_second=10)
    url = f"ws://127.0.0.1:{await nursery.start(SimServer([venue]).serve)}{venue.socket_path}"
    monkeypatch.setattr(_journal.UNTIL_COMMITTED, "store", fail)
    bot = new_bot(tmp_path, **{name: {"url": url} | OPTIONS | (DERIVE if name == "derive" else {})})
    async with trio.open_nursery() as running:
        running.start_soon(bot.run, stop := StopRequest())
        await until(lambda: bot.makers[name].halted)
        stop.set()
    assert (bot.reporter.tallies[name].counts["quotes"] > 0, venue.quotes) == (True, {})


async def test_a_stuck_ledger_halts_quoting(nursery, tmp_path, monkeypatch):
    monkeypatch.setattr(_bot, "STUCK_AFTER_ROUNDS", 2)
    port = await nursery.start(SimServer([LongshotVenue(rfqs_per_second=0)]).serve)
    bot = new_bot(tmp_path, longshot={"url": f"ws://127.0.0.1:{port}/ws"} | LONGSHOT)
    unstuck, write = threading.Event(), bot._books._write
    bot._books._write = lambda batch: unstuck.wait(30) and write(batch)
    async with trio.open_nursery() as running:
        running.start_soon(bot.run, stop := StopRequest())
        await until(lambda: bot.makers["longshot"].halted)
        unstuck.set()
        await until(lambda: bot._books.failure is None)
        stop.set()
    assert "is stuck in a write" in bot.makers["longshot"].halted
