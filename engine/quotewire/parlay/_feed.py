"""Hyperliquid's public `allMids` channel."""

from random import Random
from typing import Any

import msgspec

from quotewire._core.actions import Send
from quotewire._core.errors import UsageError
from quotewire._core.json import UNREADABLE, refuse_deep
from quotewire._core.session import Session
from quotewire.events import VenueError
from quotewire.longshot import Asset
from quotewire.parlay._prices import Prices

CHANNEL = "allMids"


class _Envelope(msgspec.Struct):
    channel: str
    data: msgspec.Raw = msgspec.Raw(b"null")


class _Mids(msgspec.Struct):
    """Naming the five we want lets the parser skip the hundreds of others."""

    BTC: Any = None
    ETH: Any = None
    SOL: Any = None
    XRP: Any = None
    HYPE: Any = None


class _AllMids(msgspec.Struct):
    mids: _Mids


_decode_envelope = msgspec.json.Decoder(_Envelope).decode
_decode_mids = msgspec.json.Decoder(_AllMids).decode


class PriceFeed(Session):
    """Keeps `prices` up to date. It needs no login."""

    _heartbeat_every = 15.0  # the server drops a socket that it has not written to for 60 s
    _silence_limit = 30.0

    def __init__(self, url: str, prices: Prices, *, rng: Random | None = None) -> None:
        super().__init__(url, [CHANNEL], rng)
        self._prices = prices

    def _topic(self, name: str) -> str:
        if name != CHANNEL:
            raise UsageError(f"the price feed has one channel, {CHANNEL}")
        return name

    def _on_open(self) -> None:
        self._login_done()

    def _request_topics(self, topics: list[str]) -> None:
        self._emit(Send('{"method":"subscribe","subscription":{"type":"allMids"}}'))

    def _send_heartbeat(self) -> None:
        self._emit(Send('{"method":"ping"}'))

    def _on_message(self, text: str) -> None:
        try:
            refuse_deep(text)
            envelope = _decode_envelope(text)
            mids = _decode_mids(envelope.data).mids if envelope.channel == CHANNEL else _Mids()
        except UNREADABLE as error:
            return self._ignore("malformed", error)
        for asset in Asset:
            if (mid := getattr(mids, asset.name)) is not None:
                self._prices.update(asset, _as_price(mid), self.now.wall_ms)
        if envelope.channel in (CHANNEL, "subscriptionResponse"):
            self._confirm_topics([CHANNEL])
        elif envelope.channel == "error":
            self._emit(VenueError("feed", self._quote_text(text)))
        elif envelope.channel != "pong":
            self._ignore("unknown", envelope.channel)
        return None


def _as_price(mid: object) -> float:
    try:
        return float(str(mid))
    except (ValueError, RecursionError):
        return float("nan")
