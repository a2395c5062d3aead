"""The engine on a blocking socket, fed raw bytes through `Framing`, with presigned quotes.

It has reconciliation, the ledger and the kill switch. RFQs wait while it makes an HTTP request.
Run `quotewire sim`, then: MM_PRIVATE_KEY=... python blocking_driver.py ws://127.0.0.1:3001/ws
"""

import os
import select
import socket
import ssl
import sys
import time
from collections import deque

import httpx

from quotewire import (
    Action,
    Close,
    Connect,
    Framing,
    HttpReply,
    HttpRequest,
    Now,
    Send,
    State,
    deliver,
)
from quotewire.longshot import Limits, Maker, Quote, Rfq
from quotewire.signing import PresignedSigner
from quotewire_runtime import Ledger


def now() -> Now:
    return Now(time.monotonic(), time.time_ns() // 1_000_000)


class Driver:
    def __init__(self, engine: Maker, ledger: Ledger) -> None:
        self.engine, self.ledger, self.http = engine, ledger, httpx.Client()
        self.actions: deque[Action] = deque()

    def take(self, actions: list[Action]) -> None:
        self.actions += self.ledger.keep(self.engine, actions)

    def seconds_to_deadline(self) -> float:
        return max((self.engine.deadline or 0) - time.monotonic(), 0)

    def run(self) -> None:
        self.take(self.engine.start(now()))
        while self.actions or not self.engine.stopped:
            if not self.actions:
                time.sleep(self.seconds_to_deadline())
                self.take(self.engine.tick(now()))
            elif isinstance(action := self.actions.popleft(), Connect):
                try:
                    self.converse(Framing(action.url))
                except OSError as error:
                    self.take(self.engine.disconnected(now(), str(error)))
            else:
                self.perform(action)

    def converse(self, framing: Framing) -> None:
        """Serve one connection. The actions that are left over are for after it."""
        link = socket.create_connection((framing.host, framing.port), timeout=10)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if framing.secure:
            link = ssl.create_default_context().wrap_socket(link, server_hostname=framing.host)
        with link:
            while self.actions or self.engine.state is not State.WAITING:
                if not self.actions:
                    link.sendall(framing.outgoing())
                    wait = 0 if self.engine.idle() else self.seconds_to_deadline()
                    if select.select([link], [], [], wait)[0]:
                        for item in framing.feed(link.recv(65_536)):
                            self.take(deliver(self.engine, item, now()))
                    if not self.seconds_to_deadline():
                        self.take(self.engine.tick(now()))
                elif isinstance(action := self.actions.popleft(), Close):
                    return
                elif isinstance(action, Send):
                    link.sendall(framing.send(action.text))
                else:
                    self.perform(action)

    def perform(self, ask: Action) -> None:
        if not isinstance(ask, HttpRequest):
            return print(ask, flush=True)
        try:
            got = self.http.request(ask.method, ask.url, headers=ask.headers, content=ask.body)
            reply = HttpReply(ask.id, got.status_code, got.content, got.headers.get("Retry-After"))
        except httpx.HTTPError as error:
            reply = HttpReply(ask.id, 0, error=repr(error))
        return self.take(self.engine.http_reply(reply, now()))


def price(rfq: Rfq) -> Quote:
    markets = {leg.market_id for leg in rfq.legs}
    return Quote(odds=10_000 * 2 ** len(markets), max_fill_micros=rfq.wager_micros)


if __name__ == "__main__":
    url, signer = sys.argv[1], PresignedSigner(os.environ["MM_PRIVATE_KEY"])
    api, limits = "http" + url[2:].removesuffix("/ws"), Limits(total=1000_000_000)
    with Ledger("quotewire.db", "longshot", url, signer) as ledger:
        maker = Maker(url, signer, price, limits=limits, api_url=api, snapshot=ledger.snapshot)
        Driver(maker, ledger).run()
