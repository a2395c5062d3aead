"""The public `Bot`, in this process."""

import gc
import json
import signal
import sqlite3
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from fuzz import cast
from quotewire import HttpReply, UsageError, events
from quotewire.longshot import Quote
from quotewire.testing import CoincallVenue, LongshotVenue
from quotewire_runtime import Bot, BotError, LedgerError
from quotewire_runtime._bot import embedded, halting
from tests.runtime.conftest import SECRETS, eventually


@pytest.fixture(autouse=True)
def secrets(monkeypatch):
    for name, value in SECRETS.items():
        monkeypatch.setenv(name, value)


def parlay_bot(desk, venue=None, strategy=cast.coin_flips, **options):
    venue = desk.serve(venue or LongshotVenue(rfqs_per_second=30, rivals=0))
    section = {"url": f"{desk.sim.url}/ws", "limits": {"total": 1e6, "per_quote": 500.5}}
    config = {"ledger": desk.path / "quotewire.db", "longshot": section}
    return venue, Bot(config, strategies={"longshot": strategy}, **{"live": True} | options)


def option_bot(desk, **options):
    venue = desk.serve(CoincallVenue(rfqs_per_second=0))
    desk.configure("coincall")
    desk.sim.do(venue.invent_rfq)
    return venue, Bot(desk.path / "bot.toml", live=True, **options)


def rests(desk, venue, count=2):
    return eventually(lambda: len(desk.sim.do(venue.open_quotes)) == count)


def test_on_a_thread_it_quotes_halts_resumes_and_runs_again(desk):
    heard, frozen = [], gc.get_freeze_count()
    venue, bot = parlay_bot(desk, on_event=heard.append)
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    with bot.in_thread(), ThreadPoolExecutor() as pool:
        eventually(lambda: bot.status()["longshot"]["fills"])
        with pytest.raises(LedgerError, match="another bot"), bot.in_thread():
            pass
        pool.submit(bot.halt, "drill").result()
        before, seen = sum(isinstance(e, events.NewQuote) for e in heard), len(heard)
        eventually(lambda: len(heard) > seen + 10)
        assert sum(isinstance(event, events.NewQuote) for event in heard) == before
        assert bot.status()["longshot"]["why_not_quoting"] == "halted: drill"
        pool.submit(bot.resume).result()
        eventually(lambda: sum(isinstance(e, events.NewQuote) for e in heard) > before)
        assert [signal.getsignal(number) for number in signal.valid_signals()] == handlers
    assert (isinstance(heard[-1], events.Stopped), gc.get_freeze_count()) == (True, frozen)
    desk.configure("longshot")
    assert desk.status()["fills"] == len(venue.exchange.positions)
    desk.sim.do(lambda: setattr(venue, "rfqs_per_second", 0))
    with bot.in_thread():
        assert bot.status()["longshot"]["fills"] == len(venue.exchange.positions)
    assert json.loads(json.dumps(bot.status())) == bot.status()


def test_a_halt_from_within_price_stops_that_very_quote(desk):
    def price(rfq):
        bot.halt("from within")
        return cast.coin_flips(rfq)

    heard = []
    venue, bot = parlay_bot(desk, strategy=price, on_event=heard.append)
    with bot.in_thread():
        eventually(lambda: events.Halted("from within") in heard)
    assert not venue.counts


def test_a_class_is_made_on_the_thread_that_calls_it(desk):
    class Pricer:
        def __init__(self):
            self.odds = sqlite3.connect(":memory:")

        def price(self, rfq):
            return Quote(*self.odds.execute("SELECT 19000, 1000000").fetchone())

    venue, bot = parlay_bot(desk, strategy=Pricer)
    with bot.in_thread():
        eventually(lambda: venue.counts["accepted"])


def test_it_is_a_dry_run_unless_told_otherwise(desk):
    heard = []
    venue, bot = parlay_bot(desk, live=False, on_event=heard.append)
    with bot.in_thread():
        eventually(lambda: any(getattr(event, "reason", "") == "dry_run" for event in heard))
    assert not venue.counts


def test_leaving_the_block_by_an_error_cancels_and_lets_the_error_through(desk):
    venue, bot = option_bot(desk, on_event=lambda event: 1 / 0)
    with pytest.raises(KeyError), bot.in_thread():
        rests(desk, venue)
        raise KeyError
    assert not desk.sim.do(venue.open_quotes)


async def test_under_trio_a_cancellation_cancels_the_quotes_first(desk):
    venue, bot = await trio.to_thread.run_sync(option_bot, desk)
    async with trio.open_nursery() as nursery:
        await nursery.start(bot.run)
        assert bot.status()["coincall"]["running"]
        await trio.to_thread.run_sync(rests, desk, venue)
        nursery.cancel_scope.cancel()
    assert (venue.open_quotes(), bot.status()["coincall"]["running"]) == ([], False)
    assert trio.socket.set_custom_hostname_resolver(None) is None


def host_program(desk, body):
    """A program of a user's, with two quotes resting."""
    venue, _ = option_bot(desk)
    program = f"""import signal, sys, time, trio, quotewire_runtime
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
bot = quotewire_runtime.Bot("bot.toml", live=True)
try:
    {body}
except KeyboardInterrupt:
    print("interrupted")"""
    process = desk.start(program=["-c", program])
    rests(desk, venue)
    return venue, process


@pytest.mark.parametrize("how", ["trio.run(bot.run)", "with bot.in_thread(): time.sleep(99)"])
def test_so_does_ctrl_c_even_if_it_comes_twice(desk, how):
    venue, process = host_program(desk, how)
    process.send_signal(signal.SIGINT)
    time.sleep(0.005)
    process.send_signal(signal.SIGINT)
    process.wait(30)
    assert (desk.text("out"), desk.sim.do(venue.open_quotes)) == ("interrupted\n", [])


@pytest.mark.parametrize(
    "how",
    [
        "with bot.in_thread(): time.sleep(99)",
        "kept = bot.in_thread(); kept.__enter__(); time.sleep(99)",
    ],
)
def test_so_does_a_handler_that_exits_even_if_the_block_is_never_left(desk, how):
    venue, process = host_program(desk, how)
    desk.stop(process, code=7)
    assert not desk.sim.do(venue.open_quotes)


def test_under_trio_such_a_handler_at_least_leaves_their_names(desk):
    venue, process = host_program(desk, "trio.run(bot.run)")
    eventually(lambda: desk.status("coincall")["open_quotes"] == 2)
    process.terminate()
    process.wait(30)
    assert all(quote.id in desk.text() for quote in desk.sim.do(venue.open_quotes))


def test_an_exit_from_within_a_callback_on_the_main_thread_stops_the_bot(desk):
    venue, bot = option_bot(
        desk, on_event=lambda event: type(event) is events.QuoteAccepted and sys.exit(7)
    )
    with pytest.raises(SystemExit, match="7"):
        trio.run(bot.run)
    assert (len(venue.quotes), desk.sim.do(venue.open_quotes)) == (2, [])


def test_each_run_reads_the_file_afresh(desk):
    _, bot = option_bot(desk)
    (desk.path / "bot.toml").write_text(desk.text("bot.toml").replace("1e4", "3"))
    with bot.in_thread():
        assert bot.status()["coincall"]["limits"]["size_total"]["limit"] == "3"


def test_quotes_that_cannot_be_cancelled_are_an_error(desk, monkeypatch):
    monkeypatch.setattr(halting, "CANCEL_WITHIN", 0.3)
    venue, bot = option_bot(desk)
    with pytest.raises(BotError, match="2 of our quotes may remain") as caught, bot.in_thread():
        eventually(lambda: bot.status()["coincall"]["open_quotes"] == 2)
        venue.http = lambda request: HttpReply(request.id, 403)
        with pytest.raises(BotError, match=r"^halted; .*may remain"):
            bot.halt()
    assert caught.value.exit_code == 5


def test_a_refusal_is_an_error_with_the_advice(desk):
    _, bot = parlay_bot(desk, LongshotVenue(allowed=[]))
    with pytest.raises(BotError, match="allow-list") as caught:
        trio.run(bot.run)
    assert caught.value.exit_code == 3


def test_a_strategy_that_blocks_does_not_hold_up_the_program(desk, monkeypatch):
    monkeypatch.setattr(embedded, "STOP_WITHIN", 0.3)
    stuck, free = threading.Event(), threading.Event()
    venue, bot = parlay_bot(
        desk, strategy=lambda r: stuck.set() or (free.wait() and cast.coin_flips(r))
    )
    with pytest.raises(BotError, match="holds its loop"), bot.in_thread():
        assert stuck.wait(30)
    free.set()
    eventually(lambda: not bot.status()["longshot"]["running"])
    assert not venue.counts


def test_an_error_at_start_comes_plain_and_leaves_the_ledger_free(desk, monkeypatch):
    desk.serve(LongshotVenue())
    desk.configure("longshot", extra=f"[metrics]\nport = {desk.sim.url.rpartition(':')[2]}")
    bot = Bot(desk.path / "bot.toml", strategies={"longshot": cast.coin_flips})
    with pytest.raises(UsageError, match="cannot listen"), bot.in_thread():
        pass
    with pytest.raises(UsageError, match="cannot listen"):
        trio.run(bot.run)
    with pytest.raises(UsageError, match="from asyncio, use"):
        bot.run().send(None)
    monkeypatch.delenv("MM_PRIVATE_KEY")
    with pytest.raises(UsageError, match="MM_PRIVATE_KEY is not set"), bot.in_thread():
        pass
    assert not bot.status()["longshot"]["running"]


@pytest.mark.parametrize(
    ("config", "options", "message"),
    [
        ("missing.toml", {}, "cannot read missing.toml"),
        (5, {}, "a path or a dict"),
        ({"longshot": {"totl": 1}}, {}, "did you mean longshot.limits.total"),
        ({"longshot": {}}, {"live": "false"}, "True or False"),
        ({"longshot": {}}, {"on_event": lambda: None}, r"write \(event\)"),
        ({"longshot": {}}, {"strategies": {"longshot": divmod}}, r"strategies\['longshot'\]"),
    ],
)
def test_a_mistake_in_the_arguments(config, options, message):
    with pytest.raises(UsageError, match=message):
        Bot(config, **options)
