"""Every way out of the process, and what a strategy may do in it."""

import json
import os
import signal
import socket
import subprocess

import pytest

from quotewire import HttpReply
from quotewire.testing import CoincallVenue, LongshotVenue
from tests.runtime.conftest import STRATEGY, eventually

OPTIONS = "from quotewire_runtime.templates.options import price as usual\n"
THREAD = "import threading, time\nthreading.Thread(target=time.sleep, args=[999]).start()\n"


def resting(desk, source=f"{OPTIONS}price = usual", **options):
    """A Coincall bot with two quotes at the venue."""
    venue = desk.serve(CoincallVenue(rfqs_per_second=0))
    desk.configure("coincall")
    config = desk.text("bot.toml").replace("quotewire_runtime.templates.options", "mine.py")
    (desk.path / "bot.toml").write_text(config)
    (desk.path / "mine.py").write_text(source)
    bot = desk.bot(**options)
    desk.sim.do(venue.invent_rfq)
    eventually(lambda: len(desk.sim.do(venue.open_quotes)) == 2)
    return venue, bot


def on_second_call(line, kind="def"):
    return f"""{OPTIONS}import asyncio, time, trio
calls = []
{kind} price(rfq):
    calls.append(rfq)
    if len(calls) == 2:
        print("second", flush=True)
        {line}
    return usual(rfq)
"""


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGUSR1])
def test_a_closed_terminal_is_as_sigterm(desk, number):
    venue, bot = resting(desk)
    desk.stop(bot, number)
    assert not desk.sim.do(venue.open_quotes)


def test_under_nohup_it_is_not(desk):
    venue, bot = resting(desk, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN))
    bot.send_signal(signal.SIGHUP)
    desk.sim.do(venue.invent_rfq)
    eventually(lambda: len(desk.sim.do(venue.open_quotes)) == 4)


@pytest.mark.parametrize(
    ("kind", "error"),
    [
        ("def", "asyncio.CancelledError"),
        ("def", "KeyboardInterrupt"),
        ("async def", "asyncio.CancelledError"),
        ("async def", "BaseExceptionGroup('all', [KeyboardInterrupt(), GeneratorExit()])"),
    ],
)
def test_whatever_a_strategy_raises_costs_one_rfq(desk, kind, error):
    venue, bot = resting(desk, on_second_call(f"raise {error}", kind))
    desk.sim.do(venue.invent_rfq)
    desk.sees("strategy_error")
    desk.sim.do(venue.invent_rfq)
    eventually(lambda: len(desk.sim.do(venue.open_quotes)) == 4)
    desk.stop(bot, tracebacks=1)
    assert not desk.sim.do(venue.open_quotes)


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        ("def", "time.sleep(999)"),
        ("async def", "while True: pass"),
        ("async def", "await trio.to_thread.run_sync(time.sleep, 999)"),
    ],
)
def test_a_stuck_strategy_does_not_keep_quotes_from_being_cancelled(desk, kind, line):
    venue, bot = resting(desk, on_second_call(line, kind))
    desk.sim.do(venue.invent_rfq)
    desk.sees("second", "out")
    desk.stop(bot, tracebacks=int("to_thread" not in line))  # it shows where it was stuck
    assert not desk.sim.do(venue.open_quotes)


def test_nor_does_a_task_that_its_run_task_started(desk):
    source = f"""{OPTIONS}import os, time, trio
class price:
    price = staticmethod(usual)
    async def run(self):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.block)
    async def block(self):
        while not os.path.exists("block"):
            await trio.sleep(0.02)
        print("blocking", flush=True)
        time.sleep(999)
"""
    venue, bot = resting(desk, source)
    (desk.path / "block").touch()
    desk.sees("blocking", "out")
    desk.run("halt", "bot.toml")
    assert not desk.sim.do(venue.open_quotes)
    desk.stop(bot, tracebacks=2)  # the nursery's, and within it the task's


@pytest.mark.parametrize(
    "line",
    [
        "while True:\n            try: time.sleep(999)\n            except BaseException: pass",
        "import sqlite3; a, b = (sqlite3.connect('x', 999) for _ in 'ab'); "
        "a.execute('begin exclusive'); b.execute('begin exclusive')",
    ],
    ids=["stubborn", "in C"],
)
def test_one_that_cannot_be_interrupted_leaves_their_names(desk, line):
    venue, bot = resting(desk, on_second_call(line))
    eventually(lambda: desk.status("coincall")["open_quotes"] == 2)
    desk.sim.do(venue.invent_rfq)
    desk.sees("second", "out")
    desk.stop(bot, code=5)
    assert all(quote.id in desk.text() for quote in venue.open_quotes())


def test_a_crash_of_trio_itself_leaves_their_names(desk):
    line = "trio.lowlevel.spawn_system_task(trio.sleep, -1)"
    venue, bot = resting(desk, on_second_call(line, "async def"))
    desk.sim.do(venue.invent_rfq)
    assert (bot.wait(30), "of our quotes may remain" in desk.text()) == (5, True)


def test_signals_are_taken_back_from_asyncio(desk):
    line = "loop = asyncio.new_event_loop(); loop.add_signal_handler(15, print); loop.close()"
    venue, bot = resting(desk, on_second_call(line))
    desk.sim.do(venue.invent_rfq)
    eventually(lambda: desk.status("coincall")["open_quotes"] == 4)  # and so it has supervised
    desk.stop(bot)
    assert not desk.sim.do(venue.open_quotes)


def test_cancels_that_are_refused_are_named_and_exit_5(desk):
    """Although the strategy has turned logging off, and printed to a pipe that nobody reads."""
    desk.env["PYTHONUNBUFFERED"] = ""
    source = f"{OPTIONS}price = usual\nimport logging\nlogging.disable()\nprint('hi')"
    reader, writer = os.pipe()
    os.close(reader)
    venue, bot = resting(desk, source, stdout=writer)
    os.close(writer)
    eventually(lambda: desk.status("coincall")["open_quotes"] == 2)
    venue.http = lambda request: HttpReply(request.id, 403, b"<html>Forbidden</html>")
    desk.stop(bot, code=5)
    assert "HTTP 403" in desk.text()
    [line] = [line for line in desk.text().splitlines() if "2 of our quotes may remain" in line]
    assert all(quote.id in line for quote in venue.open_quotes())


def test_an_internal_error_still_cancels(desk):
    sabotage = "import quotewire.coincall as c; c.Maker._on_message = lambda *_: 1 / 0"
    venue, bot = resting(desk, on_second_call(sabotage))
    desk.sim.do(venue.invent_rfq)
    assert bot.wait(30) in (1, 5)  # without its pushes, it may not learn that they are gone
    assert ("internal error" in desk.text(), desk.sim.do(venue.open_quotes)) == (True, [])


@pytest.mark.parametrize(("allowed", "code"), [([], 3), (None, 0)])
def test_a_strategys_thread_does_not_change_the_exit(desk, allowed, code):
    desk.serve(LongshotVenue(allowed=allowed))
    desk.configure("longshot")
    (desk.path / "mine.py").write_text(THREAD + STRATEGY)
    bot = desk.bot()
    if code == 0:
        desk.sees("ready")
        bot.terminate()
    assert bot.wait(30) == code


def test_nor_does_it_hold_up_an_error_at_start(desk):
    desk.configure("longshot", url="ws://127.0.0.1:1")
    (desk.path / "mine.py").write_text(THREAD)
    assert "no function called price" in desk.run("run", "bot.toml", code=2).stderr


def test_fills_are_stored_while_strategy_calls_fill_trios_threads(desk):
    venue = desk.serve(LongshotVenue(rfqs_per_second=60, rivals=0))
    desk.configure("longshot")
    stuck = """async def price(rfq):
    if next(calls) < 45:
        await trio.to_thread.run_sync(time.sleep, 999)"""
    preamble = "import itertools, time, trio\ncalls = itertools.count()"
    (desk.path / "mine.py").write_text(preamble + STRATEGY.replace("def price(rfq):", stuck))
    (desk.path / "bot.toml").write_text(desk.text("bot.toml").replace("127.0.0.1", "localhost"))
    bot = desk.bot()
    eventually(lambda: desk.status()["fills"] > 3)
    desk.sim.do(lambda: venue.close(max(venue.sockets)))  # a name is looked up in a thread too
    desk.sees("longshot ready", times=2)
    desk.stop(bot)


WORKERS = """
import concurrent.futures, multiprocessing, os, sys, time
from quotewire.longshot import Quote

def double(odds):
    return 2 * odds

pool = None

def price(rfq):
    global pool
    if pool is None:
        pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("METHOD"))
        print(pool.submit(os.getpid).result(), flush=True)
        if os.fork() == 0:
            sys.exit()
    return Quote(pool.submit(double, 10_000).result(), rfq.wager_micros)
"""


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_work_and_keep_neither_the_lock_nor_the_socket(desk, method):
    venue = desk.serve(LongshotVenue(rfqs_per_second=10, rivals=0))
    desk.configure("longshot")
    (desk.path / "mine.py").write_text(WORKERS.replace("METHOD", method))
    bot = desk.bot()
    desk.sees("filled")
    bot.kill()
    bot.wait()
    try:
        eventually(lambda: not venue.sockets)
        assert not desk.status()["running"]
    finally:
        os.kill(int(desk.text("out")), signal.SIGKILL)
    bot = desk.bot()
    desk.sees("filled", times=desk.text().count("filled") + 1)
    desk.stop(bot)


def test_a_strategys_own_logging_and_threads_leave_the_log_whole(desk):
    desk.serve(LongshotVenue(rfqs_per_second=30))
    desk.configure("longshot")
    meddling = """
import logging.config, os, threading
logging.config.dictConfig({"version": 1, "root": {"handlers": []}})
threading.Thread(target=int, args=[os.environ["MM_PRIVATE_KEY"]]).start()
"""
    (desk.path / "mine.py").write_text(STRATEGY + meddling)
    bot = desk.bot("--log-format", "json")
    desk.sees("longshot filled")
    bot.terminate()
    assert bot.wait(30) == 0
    lines = [json.loads(line) for line in desk.text().splitlines()]
    assert any("[redacted]" in line.get("traceback", "") for line in lines)


def test_ctrl_c_on_order_while_the_api_stalls_is_unknown(desk):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        mute.settimeout(30)
        desk.configure("longshot", url=f"ws://127.0.0.1:{mute.getsockname()[1]}")
        order = desk.start("order", "bot.toml", "some-id", stdout=subprocess.DEVNULL)
        with mute.accept()[0]:
            desk.stop(order, signal.SIGINT, code=5)
    assert "The order may have traded" in desk.text()


def test_a_recording_stops_at_its_limit_and_still_replays(desk):
    desk.serve(LongshotVenue(rfqs_per_second=30))
    desk.configure("longshot")
    bot = desk.bot("--record", "tape", "--record-limit", "0.05")
    desk.sees("the recording has stopped: it has reached 0.05 MB")
    desk.sees("filled", times=desk.text().count("filled") + 1)
    desk.stop(bot)
    assert 5000 < (desk.path / "tape").stat().st_size <= 50_000
    assert json.loads(desk.run("replay", "tape", "--json").stdout)["rfqs"] > 0
