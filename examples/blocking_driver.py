"""The engine on a blocking socket, fed raw bytes through `Framing`, with presigned quotes.

Run `quotewire sim`, then: MM_PRIVATE_KEY=... python blocking_driver.py ws://127.0.0.1:3001/ws
"""

import os
import select
import socket
import ssl
import sys
import time

from quotewire import Action, Close, Connect, Framing, Now, Send, Session, State, deliver
from quotewire.longshot import Limits, Maker, Quote, Rfq
from quotewire.signing import PresignedSigner


def now() -> Now:
    return Now(time.monotonic(), time.time_ns() // 1_000_000)


def seconds_to_deadline(engine: Session) -> float:
    return max((engine.deadline or 0) - time.monotonic(), 0)


def converse(engine: Session, url: str, actions: list[Action]) -> None:
    """Serve one connection. What is left in `actions` is for after it."""
    framing = Framing(url)
    link = socket.create_connection((framing.host, framing.port), timeout=10)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if framing.secure:
        link = ssl.create_default_context().wrap_socket(link, server_hostname=framing.host)
    with link:
        while actions or engine.state is not State.WAITING:
            if not actions:
                link.sendall(framing.outgoing())
                wait = 0 if engine.idle() else seconds_to_deadline(engine)
                if select.select([link], [], [], wait)[0]:
                    for item in framing.feed(link.recv(65_536)):
                        actions += deliver(engine, item, now())
                actions += engine.tick(now())  # harmless if nothing is due
            elif isinstance(action := actions.pop(0), Close):
                return
            elif isinstance(action, Send):
                link.sendall(framing.send(action.text))
            else:
                print(action, flush=True)


def drive(engine: Session) -> None:
    actions = engine.start(now())
    while actions or not engine.stopped:
        if not actions:
            time.sleep(seconds_to_deadline(engine))
            actions += engine.tick(now())
        elif isinstance(action := actions.pop(0), Connect):
            try:
                converse(engine, action.url, actions)
            except OSError as error:
                actions += engine.disconnected(now(), str(error))
        else:
            print(action, flush=True)


def price(rfq: Rfq) -> Quote:
    return Quote(odds=10_000 * 2**rfq.leg_count, max_fill_micros=rfq.wager_micros)


if __name__ == "__main__":
    signer = PresignedSigner(os.environ["MM_PRIVATE_KEY"])
    drive(Maker(sys.argv[1], signer, price, limits=Limits(total=1000_000_000)))
