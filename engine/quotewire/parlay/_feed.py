"""Hyperliquid's public prices: `bbo` as each book changes, and `allMids` as the fallback."""

import math
from random import Random
from typing import Any

import msgspec

from quotewire._core.actions import Send
from quotewire._core.errors import UsageError
from quotewire._core.json import UNREADABLE, refuse_deep
from quotewire._core.session import Session
from quotewire.events import Notice, VenueError
from quotewire.longshot import Asset
from quotewire.parlay._prices import Prices

CHANNEL = "allMids"
QUIET_LIMIT = 10.0  # with no price for this long we subscribe again, and then reconnect
MIDS_LAG = 2.5  # `allMids` is throttled, so it may undo a `bbo` that came this recently
REORDER_MS = 1000  # a `bbo` may be this much older than the `allMids` before it
CLOCKS_DIFFER_MS = 86_400_000  # a stamp this far off is in some other unit, and says nothing
LAG_LASTS = 60.0  # `allMids` has no stamp, so for this long it is as late as the last `bbo` was
WIDE, TIMES_WIDER = 0.0005, 10  # a spread above both has no middle worth the name

_SUBSCRIPTIONS = (
    '{"type":"allMids"}',
    *(f'{{"type":"bbo","coin":"{asset.name}"}}' for asset in Asset),
)
_ASSETS = tuple(Asset.__members__.items())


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


class _Level(msgspec.Struct):
    px: Any


class _Bbo(msgspec.Struct):
    coin: str
    bbo: tuple[_Level | None, _Level | None]
    time: Any = None


_decode_envelope = msgspec.json.Decoder(_Envelope).decode
_DECODERS: dict[str, msgspec.json.Decoder[Any]] = {
    CHANNEL: msgspec.json.Decoder(_AllMids),
    "bbo": msgspec.json.Decoder(_Bbo),
}


class PriceFeed(Session):
    """Keeps `prices` up to date. It needs no login."""

    _heartbeat_every = 15.0  # the server drops a socket that it has not written to for 60 s
    _silence_limit = 30.0

    def __init__(self, url: str, prices: Prices, *, rng: Random | None = None) -> None:
        super().__init__(url, [CHANNEL], rng)
        self._prices = prices
        self._bbo_heard_at = [-math.inf for _ in Asset]
        self._forget_books()
        self._priced_at = 0.0
        self._has_asked_again = False

    def _topic(self, name: str) -> str:
        if name != CHANNEL:
            raise UsageError(f"the price feed has one topic, {CHANNEL}, which brings bbo with it")
        return name

    def _forget_books(self) -> None:
        self._bbo_made_ms = [0 for _ in Asset]
        self._usual_spread = [math.inf for _ in Asset]
        self._wide: set[Asset] = set()
        self._lag_ms = 0

    def _on_open(self) -> None:
        self._forget_books()
        self._note_a_price()
        self._watch_prices()
        self._login_done()

    def _on_lost(self) -> None:
        self._scheduler.cancel("prices")

    def _request_topics(self, topics: list[str]) -> None:
        self._ask("subscribe")

    def _ask(self, method: str) -> None:
        for subscription in _SUBSCRIPTIONS:
            self._emit(Send(f'{{"method":"{method}","subscription":{subscription}}}'))

    def _send_heartbeat(self) -> None:
        self._emit(Send('{"method":"ping"}'))

    def _note_a_price(self) -> None:
        self._priced_at, self._has_asked_again = self.now.monotonic, False

    def _watch_prices(self) -> None:
        left = self._priced_at + QUIET_LIMIT - self.now.monotonic
        if left > 0.001:
            self._scheduler.after("prices", left, self._watch_prices)
        elif self._has_asked_again:
            self._reconnect(f"the feed sent no price for {2 * QUIET_LIMIT:g} s")
        else:
            self._emit(Notice("feed_quiet", f"no price for {QUIET_LIMIT:g} s; subscribing again"))
            self._ask("unsubscribe")  # or it answers that we are subscribed already
            self._ask("subscribe")
            self._priced_at, self._has_asked_again = self.now.monotonic, True
            self._watch_prices()

    def _on_message(self, text: str) -> None:
        try:
            refuse_deep(text)
            envelope = _decode_envelope(text)
            decoder = _DECODERS.get(envelope.channel)
            data = decoder and decoder.decode(envelope.data)
        except UNREADABLE as error:
            return self._ignore("malformed", error)
        if isinstance(data, _Bbo):
            self._on_bbo(data)
        elif isinstance(data, _AllMids):
            self._on_mids(data.mids)
        if decoder or envelope.channel == "subscriptionResponse":
            self._confirm_topics([CHANNEL])
        elif envelope.channel == "error":
            self._emit(VenueError("feed", self._quote_text(text)))
        elif envelope.channel != "pong":
            self._ignore("unknown", envelope.channel)
        return None

    def _on_mids(self, mids: _Mids) -> None:
        now = self.now
        is_late = self._lag_ms > REORDER_MS and now.monotonic - max(self._bbo_heard_at) < LAG_LASTS
        at_ms = now.wall_ms - self._lag_ms * is_late
        for name, asset in _ASSETS:
            is_known = is_late and at_ms <= self._prices._series[asset].at_ms
            if (mid := getattr(mids, name)) is None or is_known or asset in self._wide:
                continue
            price, held = _as_price(mid), self._prices._series[asset].price
            since_bbo = now.monotonic - self._bbo_heard_at[asset]
            bbo_delay_ms = now.wall_ms - 1000 * since_bbo - self._bbo_made_ms[asset]
            confirms_it = math.isclose(price, held) and bbo_delay_ms < REORDER_MS
            if since_bbo > MIDS_LAG or confirms_it:
                self._store(asset, held if confirms_it else price, at_ms)

    def _on_bbo(self, book: _Bbo) -> None:
        asset, (bid, ask), now = Asset.__members__.get(book.coin), book.bbo, self.now
        if asset is None or bid is None or ask is None:
            return
        low, high = _as_price(bid.px), _as_price(ask.px)
        if low > high:  # crossed, and so half way through a change
            return
        self._bbo_heard_at[asset] = now.monotonic
        at_ms = now.wall_ms
        if type(book.time) is int and abs(book.time - at_ms) < CLOCKS_DIFFER_MS:
            at_ms = min(book.time, at_ms)  # a frame that was held up is as old as it says
        if at_ms < self._bbo_made_ms[asset] <= now.wall_ms:
            return
        self._bbo_made_ms[asset], self._lag_ms = at_ms, now.wall_ms - at_ms
        if 0 < low < high < math.inf:
            if (spread := high / low - 1) > max(WIDE, TIMES_WIDER * self._usual_spread[asset]):
                self._wide.add(asset)
                return
            self._usual_spread[asset] = spread
        self._wide.discard(asset)
        held_ms = self._prices._series[asset].at_ms
        if at_ms < held_ms <= now.wall_ms:
            if at_ms < held_ms - REORDER_MS:
                return
            at_ms = held_ms
        self._store(asset, (low + high) / 2 if low > 0 else math.nan, at_ms)

    def _store(self, asset: Asset, price: float, at_ms: int) -> None:
        self._prices.update(asset, price, at_ms)
        if 0 < price < math.inf and self.now.wall_ms - at_ms < 1000 * QUIET_LIMIT:
            self._note_a_price()


def _as_price(mid: object) -> float:
    try:
        return float(str(mid))
    except (ValueError, RecursionError):
        return math.nan
