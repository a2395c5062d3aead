"""The engine under trio, fed whole messages by trio-websocket.

Run `quotewire sim`, then: MM_PRIVATE_KEY=... python trio_driver.py ws://127.0.0.1:3001/ws
"""

import os
import sys
import time

import trio
from trio_websocket import ConnectionClosed, HandshakeError, open_websocket_url

from quotewire import Action, Close, Connect, Now, Send, Session
from quotewire.longshot import Limits, Maker, Quote, Rfq
from quotewire.signing import Signer


def now() -> Now:
    return Now(time.monotonic(), time.time_ns() // 1_000_000)


def seconds_to_deadline(engine: Session) -> float:
    return max((engine.deadline or 0) - time.monotonic(), 0)


async def converse(engine: Session, url: str, actions: list[Action]) -> None:
    """Serve one connection. What is left in `actions` is for after it."""
    async with open_websocket_url(url, connect_timeout=10, disconnect_timeout=1) as socket:
        actions += engine.connected(now())
        while True:
            if not actions:
                with trio.move_on_after(seconds_to_deadline(engine)):
                    actions += engine.receive(await socket.get_message(), now())
                actions += engine.tick(now())  # harmless if nothing is due
            elif isinstance(action := actions.pop(0), Close):
                return
            elif isinstance(action, Send):
                await socket.send_message(action.text)
            else:
                print(action, flush=True)


async def drive(engine: Session) -> None:
    actions = engine.start(now())
    while actions or not engine.stopped:
        if not actions:
            await trio.sleep(seconds_to_deadline(engine))
            actions += engine.tick(now())
        elif isinstance(action := actions.pop(0), Connect):
            try:
                await converse(engine, action.url, actions)
            except (ConnectionClosed, HandshakeError) as error:
                status = getattr(error, "status_code", None)
                actions += engine.disconnected(now(), repr(error), status=status)
        else:
            print(action, flush=True)


def price(rfq: Rfq) -> Quote:
    return Quote(odds=10_000 * 2**rfq.leg_count, max_fill_micros=rfq.wager_micros)


if __name__ == "__main__":
    signer = Signer(os.environ["MM_PRIVATE_KEY"])
    trio.run(drive, Maker(sys.argv[1], signer, price, limits=Limits(total=1000_000_000)))
