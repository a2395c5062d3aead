"""The engine under asyncio, fed whole messages by the `websockets` client.

Run `quotewire sim`, then: MM_PRIVATE_KEY=... python asyncio_driver.py ws://127.0.0.1:3001/ws
"""

import asyncio
import os
import sys
import time

from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus, WebSocketException

from quotewire import Close, Connect, Now, Send, Session
from quotewire.longshot import Limits, Maker, Quote, Rfq
from quotewire.signing import Signer


def now() -> Now:
    return Now(time.monotonic(), time.time_ns() // 1_000_000)


async def drive(engine: Session) -> None:
    actions, socket = engine.start(now()), None
    while actions or not engine.stopped:
        try:
            if not actions:
                wait = max((engine.deadline or 0) - time.monotonic(), 0)
                try:
                    async with asyncio.timeout(wait):
                        message = await (socket.recv() if socket else asyncio.Future[str]())
                    actions = engine.receive(message, now())
                except TimeoutError:
                    actions = engine.tick(now())
                continue
            match actions.pop(0):
                case Connect(url):
                    socket = await connect(url, compression=None)
                    actions += engine.connected(now())
                case Send(text) if socket:
                    await socket.send(text)
                case Close() if socket:
                    socket.transport.abort()
                    socket = None
                case event:
                    print(event, flush=True)
        except InvalidStatus as refused:
            status, wait_for = (
                refused.response.status_code,
                refused.response.headers.get("Retry-After"),
            )
            actions += engine.disconnected(now(), status=status, retry_after=wait_for)
        except (OSError, WebSocketException) as error:
            socket = None
            actions += engine.disconnected(now(), str(error))


def price(rfq: Rfq) -> Quote:
    return Quote(odds=10_000 * 2**rfq.leg_count, max_fill_micros=rfq.wager_micros)


if __name__ == "__main__":
    signer = Signer(os.environ["MM_PRIVATE_KEY"])
    asyncio.run(drive(Maker(sys.argv[1], signer, price, limits=Limits(total=1000_000_000))))
