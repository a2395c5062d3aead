"""A link that waits on trio's behalf costs the other tasks nothing, and they do not starve it.

No timer of the link's own is due within these tests, so a task that it held up would hang them.
"""

import asyncio
import socket
import threading
from contextlib import ExitStack
from dataclasses import replace

import pytest
import trio
import trio.testing
from websockets.sync.server import serve

from quotewire import Send
from quotewire._core import session
from quotewire_runtime._net import direct, pipe
from quotewire_runtime._net.dispatch import NO_QUOTES
from quotewire_runtime._net.driver import Driver
from quotewire_runtime._net.network import Network
from quotewire_runtime._net.trio_wait import trio_wait_if_possible
from tests.runtime.net.test_transports import Talker

URGENT = Network(is_urgent=True)


class Listener(Talker):
    _silence_limit = 9999

    def __init__(self, url):
        super().__init__(url, ["hello"])
        self.on_text, self.pieces_of_work = lambda: None, 0

    def _on_message(self, text):
        self.heard.append(text)
        self.on_text()

    def idle(self):
        self.pieces_of_work = max(self.pieces_of_work - 1, 0)
        return self.pieces_of_work > 0

    def say(self, now):
        return [Send("again")]


@pytest.fixture(params=[URGENT, replace(URGENT, busy_poll=True)], ids=["sleeping", "spinning"])
def connect(request, nursery, monkeypatch):
    def echo(websocket):
        for message in websocket:
            websocket.send(message)

    async def connect():
        engine = Listener(f"ws://127.0.0.1:{server.socket.getsockname()[1]}/")
        heard, driver = trio.Event(), Driver(engine, request.param, None, NO_QUOTES)
        engine.on_text = heard.set
        await nursery.start(driver.run)
        await heard.wait()
        return driver

    monkeypatch.setattr(session, "STEP_TIMEOUT", 9999)
    with ExitStack() as cleanup:
        server = serve(echo, "127.0.0.1", 0, close_timeout=0)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        cleanup.callback(server.socket.close)
        yield connect


async def round_trip(driver):
    driver.engine.on_text = (heard := trio.Event()).set
    driver.call(driver.engine.say)
    await heard.wait()


async def test_the_installed_trio_allows_it_and_the_link_does_the_waiting(connect, monkeypatch):
    assert trio_wait_if_possible() is not None
    monkeypatch.setattr(direct, "PATIENCE", 9999)
    driver = await connect()
    monkeypatch.setattr(trio.lowlevel, "wait_readable", None)
    for _ in range(3):
        await round_trip(driver)
    assert driver.engine.heard == ["hello", "again", "again", "again"]


async def test_timers_sockets_and_threads_get_the_loop_back(connect):
    driver, (ours, theirs) = await connect(), socket.socketpair()
    with ours, theirs:
        await trio.sleep(0.01)
        threading.Timer(0.01, theirs.send, [b"!"]).start()
        await trio.lowlevel.wait_readable(ours)
        assert await trio.to_thread.run_sync(threading.Event().wait, 0.01) is False
        await round_trip(driver)


async def test_a_deadline_that_a_message_moves_is_kept(connect):
    driver = await connect()
    with trio.CancelScope() as scope:
        driver.engine.on_text = lambda: setattr(scope, "deadline", trio.current_time() + 0.01)
        driver.call(driver.engine.say)
        await trio.sleep_forever()
    assert scope.cancelled_caught


async def test_a_task_that_never_rests_starves_neither_reads_nor_idle_work(connect, nursery):
    async def restless():
        while True:
            await trio.lowlevel.checkpoint()

    nursery.start_soon(restless)
    driver = await connect()
    driver.engine.pieces_of_work = 50
    await round_trip(driver)
    while driver.engine.pieces_of_work:
        await trio.sleep(0.001)
    assert driver.engine.heard == ["hello", "again"]


@pytest.mark.parametrize("connect", [URGENT], indirect=True)
async def test_on_a_machine_too_slow_for_it_the_link_rests_and_does_not_spin(connect, monkeypatch):
    async def never_alone(loop):
        tries.append(trio.current_time())
        await trio.lowlevel.checkpoint()

    tries = []
    monkeypatch.setattr(direct, "_until_alone", never_alone)
    await round_trip(await connect())
    while len(tries) < 11:
        await trio.sleep(0.05)
    assert tries[10] - tries[9] >= direct.LONGEST_RETREAT


async def test_two_links_share_one_loop(connect):
    drivers = [await connect(), await connect()]
    for driver in drivers * 3:
        await round_trip(driver)
    assert [len(driver.engine.heard) for driver in drivers] == [4, 4]


@pytest.mark.parametrize("connect", [URGENT], indirect=True)
async def test_a_program_that_waits_for_rest_itself_gets_it_by_the_next_timer(connect, nursery):
    async def supervise():
        while True:
            await trio.sleep(0.1)

    nursery.start_soon(supervise)
    driver = await connect()
    for cushion in (0, 0.02):
        await trio.testing.wait_all_tasks_blocked(cushion)
        await round_trip(driver)
    assert len(driver.engine.heard) == 3


async def test_it_works_where_trio_has_changed(connect, monkeypatch):
    monkeypatch.setattr(direct, "trio_wait_if_possible", lambda: None)
    await round_trip(driver := await connect())
    assert driver.engine.heard == ["hello", "again"]


def test_a_guest_loop_and_a_mock_clock_are_never_held():
    async def ask():
        return trio_wait_if_possible()

    async def host():
        loop, done = asyncio.get_running_loop(), asyncio.Future()
        trio.lowlevel.start_guest_run(
            ask,
            run_sync_soon_threadsafe=loop.call_soon_threadsafe,
            done_callback=done.set_result,
            host_uses_signal_set_wakeup_fd=True,
        )
        return (await done).unwrap()

    assert (asyncio.run(host()), trio.run(ask, clock=trio.testing.MockClock())) == (None, None)


def test_idle_work_gives_way_to_a_message():
    class Busy:
        def idle(self):
            order.append("idle")
            if len(order) == 2:
                theirs.shutdown(socket.SHUT_WR)
            return True

        def flush(self):
            order.append("read")

    (ours, theirs), order = socket.socketpair(), []
    with ours, theirs:
        ours.setblocking(False)
        link = pipe.Pipe(ours, direct.Framing("ws://x.invalid/"), Busy(), list, list)
        while link.ended is None:
            link.serve_briefly()
    assert order == ["idle", "idle", "read"]
