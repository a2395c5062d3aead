"""Keeps the fast path in the processor's caches while a busy-polling bot waits.

A millisecond of other work leaves that path several times slower than it is when hot. So a
stand-in engine answers a made-up RFQ now and then. It shares only code with the real one: it has
no key, no strategy of the user's, no ledger and no socket.
"""

import re
import secrets
from dataclasses import replace
from uuid import UUID

from websockets.utils import accept_key

from quotewire import Framing, Now, longshot
from quotewire.longshot._host import pool_entry
from quotewire.signing import PresignedSigner
from quotewire_runtime._net.driver import NO_QUOTES, Driver
from quotewire_runtime._net.network import Network

_URL = "ws://rehearsal.invalid/"
_FILLER = bytes(range(1, 33))
_LOGIN = (
    f'{{"type":"auth_challenge","nonce":"{"0" * 64}","timestamp":0}}',
    '{"type":"auth_result","success":true}',
    '{"type":"subscribed"}',
)


class _Scribbler(PresignedSigner):
    """Runs the signer's arithmetic on constants. The result is no signature."""

    def refill(self) -> bool:
        self._pool.append(pool_entry(_FILLER, _FILLER, 0, _FILLER))
        return False


class Rehearsal:
    def __init__(self, network: Network) -> None:
        self._signer = _Scribbler(secrets.token_hex())
        self._maker = maker = longshot.Maker(
            _URL,
            self._signer,
            lambda rfq: longshot.Quote(20_000, rfq.wager_micros),
            limits=longshot.Limits(total=10),
            quotes_per_second=1e9,
        )
        maker.start(Now(0, 0))
        maker.connected(Now(0, 0))
        for message in _LOGIN:
            maker.receive(message, Now(0, 0))

        self._framing = Framing(_URL)
        [key] = re.findall(r"Key: (\S+)", self._framing.outgoing().decode())
        headers = (
            f"Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {accept_key(key)}"
        )
        list(self._framing.feed(f"HTTP/1.1 101 OK\r\n{headers}\r\n\r\n".encode()))

        leg = longshot.Leg(
            1, 0, longshot.MarketKind.PRICE, longshot.Direction.UP, 0, longshot.Asset.BTC, 60
        )
        rfq = longshot.Rfq(UUID(int=1), 1, 2**60, None, longshot.OrderType.IOC, (leg, leg))
        text = f'{{"type":"rfq","data":"{longshot.encode_rfq(rfq)}"}}'
        self._frame = b"\x81\x7e" + len(text).to_bytes(2) + text.encode()
        self._driver = Driver(maker, network, None, replace(NO_QUOTES, write_ahead=lambda _: True))
        self._driver._send = self._send

    def _send(self, text: str) -> None:
        self._framing.send(text)

    def __call__(self) -> None:
        self._signer.refill()
        for message in self._framing.feed(self._frame):
            if isinstance(message, str):
                self._driver.receive(message)
        self._driver.flush()
        quoter = self._maker._quoter  # undo it all, so that the same RFQ is new again
        quoter.seen.clear()
        quoter._exposure.drop_unfiled(quoter._fresh.pop().liability_micros)
