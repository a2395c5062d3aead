"""The engine under asyncio, with reconciliation, the ledger and the kill switch."""
# Run `quotewire sim`, then: MM_PRIVATE_KEY=... python asyncio_driver.py ws://127.0.0.1:3001/ws

import asyncio
import os
import sys
import time
from contextlib import suppress
from typing import Any

import httpx
import websockets

from quotewire import Close, Connect, HttpReply, HttpRequest, Now, Send, longshot, signing
from quotewire_runtime import Ledger


async def drive(engine: longshot.Maker, ledger: Ledger) -> None:
    def call(method: Any, *args: object, **options: object) -> None:
        now = Now(time.monotonic(), time.time_ns() // 1_000_000)
        for action in ledger.keep(engine, method(*args, now, **options)):
            if isinstance(action, Connect):
                link["task"] = tasks.create_task(converse(action.url))
            elif isinstance(action, Send):
                websockets.broadcast([link["socket"]], action.text)  # a send that never waits
            elif isinstance(action, Close):
                link["task"].cancel()
            elif isinstance(action, HttpRequest):
                tasks.create_task(fetch(action))
            else:
                print(action, flush=True)

    async def converse(url: str) -> None:
        try:
            async with websockets.connect(url, compression=None) as link["socket"]:
                call(engine.connected)
                while True:
                    call(engine.receive, await link["socket"].recv())
        except websockets.InvalidStatus as error:
            status, wait = error.response.status_code, error.response.headers.get("Retry-After")
            call(engine.disconnected, status=status, retry_after=wait)
        except (OSError, websockets.WebSocketException) as error:
            call(engine.disconnected, reason=str(error))

    async def fetch(ask: HttpRequest) -> None:
        with suppress(httpx.HTTPError):  # then the engine times the request out
            got = await http.request(ask.method, ask.url, headers=ask.headers, content=ask.body)
            wait = got.headers.get("Retry-After")
            call(engine.http_reply, HttpReply(ask.id, got.status_code, got.content, wait))

    link: dict[str, Any] = {}
    async with httpx.AsyncClient() as http, asyncio.TaskGroup() as tasks:
        call(engine.start)
        while not engine.stopped:
            await asyncio.sleep(0.05)
            call(engine.tick)  # harmless if nothing is due


def price(rfq: longshot.Rfq) -> longshot.Quote:
    return longshot.Quote(odds=19_000, max_fill_micros=rfq.wager_micros)


if __name__ == "__main__":
    url, signer = sys.argv[1], signing.Signer(os.environ["MM_PRIVATE_KEY"])
    api, limits = "http" + url[2:].removesuffix("/ws"), longshot.Limits(total=1000_000_000)
    with Ledger("quotewire.db", "longshot", url, signer) as ledger:
        past = ledger.snapshot
        maker = longshot.Maker(url, signer, price, limits=limits, api_url=api, snapshot=past)
        asyncio.run(drive(maker, ledger))
