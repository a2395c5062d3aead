"""`halt` reaches the running bot, or fails aloud."""

import os
import shutil

import pytest

from quotewire import Commitment, UsageError, events
from quotewire.testing import CoincallVenue, LongshotVenue
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._bot import halting as _halting
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.registry import announced
from quotewire_runtime._ledger.switch import KillSwitch
from tests.runtime.conftest import STRATEGY, eventually


class Running:
    """What a running bot holds and leaves for `halt` to find."""

    def __init__(self, folder):
        folder.mkdir()
        self.config, self.ledger, self.warnings = folder / "bot.toml", folder / "mine.db", []
        self.config.write_text(f'# {folder}\nledger = "mine.db"\n[longshot]\nstrategy = "a.py:b"\n')
        self.books = Bookkeeper(self.ledger)
        self.books.note("longshot", "why_not_quoting", "halted: drill")
        self.books.commit_here()

    def halt(self, config=None):
        code = _halting.halt(config or self.config, "drill", self.warnings.append)
        return code, KillSwitch(self.ledger).reason()


@pytest.fixture
def running(tmp_path):
    bot = Running(tmp_path / "bot")
    with announced(bot.config, bot.ledger):
        yield bot
    bot.books.close()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda config: config.write_text('ledger = "mine.db\n[longshot]'),
        lambda config: config.write_text('ledger = "other.db"\n[longshot]'),
        lambda config: config.write_text("ledger = 7"),
        lambda config: config.write_bytes(b"\xff\xfe\xfd"),
        lambda config: config.write_text(""),
        lambda config: config.unlink(),
    ],
)
def test_whatever_became_of_the_config(running, spoil):
    spoil(running.config)
    assert (running.halt(), running.warnings) == ((0, "drill"), [])
    assert _halting.resume(running.config) == ["drill"]
    assert KillSwitch(running.ledger).reason() is None


@pytest.mark.parametrize("name_it", [os.symlink, os.link, os.rename])
def test_however_the_config_is_named(running, tmp_path, name_it):
    name_it(running.config, other := tmp_path / "elsewhere.toml")
    assert running.halt(other) == (0, "drill")
    assert not (tmp_path / "mine.db").exists()


@pytest.mark.parametrize("name", ["copy.toml", "bot/other.toml", "typo.toml"])
def test_a_config_that_no_bot_has_run_from_fails_aloud(running, tmp_path, name):
    if name == "copy.toml":
        shutil.copy(running.config, tmp_path / name)
    elif name != "typo.toml":
        (tmp_path / name).write_text("[longshot]")
    with pytest.raises(UsageError, match="NO running bot was halted"):
        running.halt(tmp_path / name)


def test_a_bot_that_left_no_card_is_found_from_a_broken_config(tmp_path):
    bot = Running(tmp_path / "bot")
    bot.config.write_text(bot.config.read_text().replace('b"', "b"))
    assert bot.halt() == (0, "drill")
    bot.books.close()
    with pytest.raises(UsageError, match=r"not valid TOML.*is on, but no bot uses it"):
        bot.halt()


def test_a_stopped_bot_is_halted_for_its_next_start(tmp_path):
    bot = Running(tmp_path / "bot")
    bot.books.close()
    assert bot.halt() == (0, "drill")
    assert "no bot is running" in bot.warnings[0]


def test_a_switch_that_cannot_be_thrown_is_no_halt(running, monkeypatch):
    monkeypatch.setattr(KillSwitch, "throw", lambda *_: open("/"))  # noqa: SIM115
    with pytest.raises(LedgerError, match="NOT halted"):
        running.halt()


def test_a_bot_that_neither_confirms_nor_cancels_is_reported(running, monkeypatch):
    monkeypatch.setattr(_halting, "CANCEL_WITHIN", 0.1)
    quote = Commitment(id="a", at_ms=1, liability_micros=1, quote_id="q-77")
    running.books.observe("coincall", events.QuoteUnknown(quote))
    running.books.note("longshot", "why_not_quoting", None)
    running.books.commit_here()
    assert running.halt() == (5, "drill")
    assert ["has not confirmed" in running.warnings[0], "q-77" in running.warnings[1]] == [True] * 2


def test_a_switch_that_cannot_be_read_is_on(tmp_path):
    (tmp_path / "l.db.halt").mkdir()
    assert "cannot read the kill switch" in KillSwitch(tmp_path / "l.db").reason()


BLOCKS_THEN_RAISES = """
import os, time
from quotewire.longshot import Quote

def price(rfq):
    if not os.path.exists("go on"):
        print("blocking", flush=True)
        while not os.path.exists("go on"):
            time.sleep(0.01)
        raise ValueError
    return Quote(20_000, rfq.wager_micros)
"""


def test_nothing_is_signed_after_a_strategy_blocks_through_a_halt_and_raises(desk):
    venue = desk.serve(LongshotVenue(rfqs_per_second=20))
    venue.habits.rfq_window_ms = 60_000
    desk.configure("longshot")
    (desk.path / "mine.py").write_text(BLOCKS_THEN_RAISES)
    desk.bot("--log-level", "debug")
    desk.sees("blocking", "out")
    assert "has not confirmed" in desk.run("halt", "bot.toml").stderr
    (desk.path / "go on").touch()
    desk.sees('reason="halted"', times=3)
    assert not venue.counts


def test_a_halt_cancels_quotes_although_a_strategy_holds_the_loop(desk):
    longshot, coincall = LongshotVenue(rfqs_per_second=0), CoincallVenue(rfqs_per_second=0)
    desk.serve(longshot, coincall)
    desk.configure("longshot", "coincall")
    stuck = "    print('stuck', flush=True)\n    while 1: pass\n    return"
    (desk.path / "mine.py").write_text(STRATEGY.replace("    return", stuck))
    desk.bot()
    desk.sim.do(coincall.invent_rfq)
    eventually(lambda: desk.status("coincall")["open_quotes"] == 2)
    desk.sees("longshot ready")
    desk.sim.do(longshot.exchange.invent_order)
    desk.sees("stuck", "out")
    desk.run("halt", "bot.toml")
    assert not desk.sim.do(coincall.open_quotes)
