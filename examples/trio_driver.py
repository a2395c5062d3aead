"""The engine under trio, with reconciliation, the ledger and the kill switch.

Run `quotewire sim`, then: MM_PRIVATE_KEY=... python trio_driver.py ws://127.0.0.1:3001/ws
"""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress

import httpx
import trio
from trio_websocket import ConnectionClosed, HandshakeError, WebSocketConnection, open_websocket_url

from quotewire import Action, Close, Connect, Event, HttpReply, HttpRequest, Now, Send
from quotewire.longshot import Limits, Maker, Quote, Rfq
from quotewire.signing import Signer
from quotewire_runtime import Ledger


class Driver:
    def __init__(self, engine: Maker, ledger: Ledger) -> None:
        self.engine, self.ledger = engine, ledger
        self.to_do, self.actions = trio.open_memory_channel[Action](float("inf"))
        self.socket: WebSocketConnection | None = None
        self.link = trio.CancelScope()

    def call(self, method: Callable[..., list[Action]], *args: object, **options: object) -> None:
        now = Now(time.monotonic(), time.time_ns() // 1_000_000)
        for action in self.ledger.keep(self.engine, method(*args, now, **options)):
            self.to_do.send_nowait(action)

    async def run(self) -> None:
        async with httpx.AsyncClient() as http, trio.open_nursery() as nursery:
            self.call(self.engine.start)
            while not self.engine.stopped or self.actions.statistics().current_buffer_used:
                self.call(self.engine.tick)  # harmless if nothing is due
                action = None
                with trio.move_on_after(max((self.engine.deadline or 0) - time.monotonic(), 0.001)):
                    action = await self.actions.receive()
                match action:
                    case Connect(url):
                        self.link = trio.CancelScope()
                        nursery.start_soon(self.converse, url, self.link)
                    case Send(text) if self.socket:
                        with suppress(ConnectionClosed):  # the reader reports that
                            await self.socket.send_message(text)
                    case Close():
                        self.link.cancel()
                    case HttpRequest():
                        nursery.start_soon(self.fetch, http, action)
                    case Event():
                        print(action, flush=True)

    async def converse(self, url: str, link: trio.CancelScope) -> None:
        with link:
            try:
                async with open_websocket_url(url, disconnect_timeout=1) as self.socket:
                    self.call(self.engine.connected)
                    while True:
                        self.call(self.engine.receive, await self.socket.get_message())
            except (ConnectionClosed, HandshakeError) as error:
                if not link.cancel_called:
                    status = getattr(error, "status_code", None)
                    self.call(self.engine.disconnected, reason=repr(error), status=status)

    async def fetch(self, http: httpx.AsyncClient, ask: HttpRequest) -> None:
        try:
            got = await http.request(ask.method, ask.url, headers=ask.headers, content=ask.body)
            reply = HttpReply(ask.id, got.status_code, got.content, got.headers.get("Retry-After"))
        except httpx.HTTPError as error:
            reply = HttpReply(ask.id, 0, error=repr(error))
        self.call(self.engine.http_reply, reply)


def price(rfq: Rfq) -> Quote:
    markets = {leg.market_id for leg in rfq.legs}
    return Quote(odds=10_000 * 2 ** len(markets), max_fill_micros=rfq.wager_micros)


if __name__ == "__main__":
    url, signer = sys.argv[1], Signer(os.environ["MM_PRIVATE_KEY"])
    api, limits = "http" + url[2:].removesuffix("/ws"), Limits(total=1000_000_000)
    with Ledger("quotewire.db", "longshot", url, signer) as ledger:
        maker = Maker(url, signer, price, limits=limits, api_url=api, snapshot=ledger.snapshot)
        trio.run(Driver(maker, ledger).run)
