"""Quotes that wait for a shared write, while the strategy takes its time over the next RFQ."""

import json
import math
import re
import socket
from types import SimpleNamespace

import pytest
import trio
from websockets.utils import accept_key
from wsproto.connection import Connection, ConnectionType
from wsproto.events import TextMessage

from fuzz import cast
from quotewire import Framing, events
from quotewire.longshot import Limits, Maker, Quote
from quotewire_runtime._base.clock import now
from quotewire_runtime._net import pipe
from quotewire_runtime._net.dispatch import Guard
from quotewire_runtime._net.driver import Driver
from quotewire_runtime._net.network import Network
from tests.runtime.net.test_transports import serve
from tests.support import rfq_frame

SLOW = 7  # the wager that the strategy dwells on


def login():
    challenge = {"type": "auth_challenge", "nonce": "ab" * 32, "timestamp": now().wall_ms // 1000}
    return [challenge, {"type": "auth_result", "success": True}, {"type": "subscribed"}]


def new_driver(url, price, network):
    maker = Maker(url, cast.MAKER, price, limits=Limits(total=10**9))
    guard = Guard(lambda _: True, SimpleNamespace(trusted_until=math.inf), lambda: None)
    return Driver(maker, network, None, guard)


class Burst:
    """A pipe on a clock that only the strategy moves."""

    def __init__(self, monkeypatch):
        self.time, self.count, self.halts, self.written_before_slow = 1.0, 0, False, None
        monkeypatch.setattr(pipe, "monotonic", lambda: self.time)
        self.ours, self.theirs = socket.socketpair()
        for end in (self.ours, self.theirs):
            end.setblocking(False)
        self.driver = new_driver("ws://x.invalid/", self.price, Network())
        self.driver.call(self.driver.engine.start)
        framing, self.server = Framing("ws://x.invalid/"), Connection(ConnectionType.SERVER)
        self.pipe = pipe.Pipe(self.ours, framing, self.driver, list, list, gathers=True)
        [key] = re.findall(r"Key: (\S+)", framing.outgoing().decode())
        head = (
            f"Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {accept_key(key)}"
        )
        self.theirs.send(f"HTTP/1.1 101 OK\r\n{head}\r\n\r\n".encode())
        self.hear(*login())

    def price(self, rfq):
        if rfq.wager_micros != SLOW:
            return Quote(20_000, rfq.wager_micros)
        self.written_before_slow, self.time = self.written().count("quote"), self.time + 1
        if self.halts:
            self.driver.follow_up(lambda: self.driver.call(self.driver.engine.halt, "drill"))
        return None

    def written(self):
        try:
            self.server.receive_data(self.theirs.recv(65_536))
        except BlockingIOError:
            return []
        return [json.loads(event.data)["type"] for event in self.server.events()]

    def hear(self, *frames):
        self.theirs.send(b"".join(self.server.send(TextMessage(json.dumps(f))) for f in frames))
        self.pipe.serve_briefly()
        return self.written()

    def play(self, *extra):
        """Four quick RFQs and a slow one. Returns the quotes sent before it, and what followed."""
        self.count += 5
        rfqs = [
            rfq_frame(self.count + n, now().wall_ms + 60_000, wager=SLOW if n == 4 else 100)
            for n in range(5)
        ]
        after = self.hear(*rfqs, *extra)
        return self.written_before_slow, after


@pytest.fixture
def burst(monkeypatch):
    burst = Burst(monkeypatch)
    with burst.ours, burst.theirs:
        yield burst


def test_once_a_slow_answer_has_held_quotes_up_none_is_gathered_for_a_minute(burst):
    assert [burst.play(), burst.play()] == [(1, ["quote"] * 3), (4, [])]
    burst.time += 60
    assert burst.play() == (1, ["quote"] * 3)


def test_a_halt_drops_held_quotes_which_keep_counting_and_nothing_else(burst):
    burst.halts = True
    assert burst.play({"type": "ping"}) == (1, ["pong"])
    assert burst.driver.engine.liability_micros == 400


async def test_a_halt_drops_a_quote_in_trio_websockets_queue_too(nursery):
    async def venue(websocket):
        for frame in (*login(), rfq_frame(1, now().wall_ms + 60_000), {"type": "ping"}):
            await websocket.send_message(json.dumps(frame))
        while True:
            heard.append(json.loads(await websocket.get_message())["type"])

    def halt_at_a_quote(event):
        if isinstance(event, events.NewQuote):
            driver.call(driver.engine.halt, "drill")

    heard, network = [], Network("trio-websocket", is_urgent=True)
    driver = new_driver(await serve(nursery, venue), lambda rfq: Quote(20_000, 100), network)
    driver.observers.append(halt_at_a_quote)
    await nursery.start(driver.run)
    with trio.fail_after(30):
        while "pong" not in heard:
            await trio.sleep(0.01)
    assert (heard[3:], driver.engine.liability_micros) == (["pong"], 100)
