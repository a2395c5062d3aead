"""Coincall's option RFQs, with the awkward habits that others have recorded."""

import hashlib
import hmac
import itertools
import json
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Any
from urllib.parse import parse_qsl

from quotewire._core.actions import HttpReply, HttpRequest
from quotewire.testing._options.records import SimQuote, SimRfq
from quotewire.testing._options.venue import TICK, OptionVenue
from quotewire.testing._world.venue import BAD_INPUT, Refusal

QUOTE_LIFETIME = 300
IDLE_LIMIT = 30
FEE_RATE, FEE_CAP = 0.0003, 0.125  # of the index, and of the price
_CHANNELS = {"rfqMaker": 28, "rfqQuote": 130, "blockTradeDetail": 22, "blockTradePublic": 23}
_MONTHS = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"
_USER = 1_000_000_000_000_001


@dataclass
class _Peer:
    heard_at: float
    topics: set[str] = field(default_factory=set)
    symbols: dict[str, None] = field(default_factory=dict)  # whose market data it wants


class CoincallVenue(OptionVenue):
    """One account. `cancel_encodings` are the bodies that a cancel accepts: "json", "form".

    New quotes stay out of listings for `read_lag` seconds.
    """

    socket_path = "/options"
    http_prefixes = ("/open/", "/time")
    rfq_lifetime_ms = 3_600_000
    KEY = "Simulated+Key/NotForAnyRealVenue0123456789a="
    OWNER = _USER  # of the account, in `accounts`
    SECRET = "simulated-secret-not-for-any-real-venue"

    def __init__(
        self,
        key: str = KEY,
        secret: str = SECRET,
        *,
        seed: int | None = 0,
        rfqs_per_second: float = 1,
        cancel_encodings: tuple[str, ...] = ("json",),
        read_lag: float = 0.2,
    ) -> None:
        super().__init__(seed, rfqs_per_second)
        self.cancel_encodings = cancel_encodings
        self.read_lag = read_lag
        self._key, self._secret = key, secret
        self._ids = itertools.count(2_000_000_000_000_000_001 + self.rng.getrandbits(48))
        self._trade_ids: dict[str, int] = {}

    def refuse_handshake(self, target: str) -> HttpReply | None:
        # Split by hand: a "+" in the key must stay a "+".
        query = dict(pair.partition("=")[::2] for pair in target.partition("?")[2].split("&"))
        stamp = query.get("ts", "")
        texts = (
            f"GET/users/self/verify?{name}={self._key}&ts={stamp}" for name in ("uuid", "apiKey")
        )
        fresh = (
            stamp.isdecimal() and len(stamp) < 20 and abs(int(stamp) - self.now.wall_ms) < 30_000
        )
        if (
            fresh
            and query.get("apiKey") == self._key
            and query.get("sign", "") in map(self._sign, texts)
        ):
            return super().refuse_handshake(target)
        return HttpReply(0, 403)

    def open(self, socket: int) -> None:
        self.sockets[socket] = _Peer(self.now.monotonic)
        self.after(IDLE_LIMIT, lambda: self._check_idle(socket))

    def _check_idle(self, socket: int) -> None:
        peer = self.sockets.get(socket)
        if peer and peer.topics and self.now.monotonic - peer.heard_at < IDLE_LIMIT:
            self.after(5, lambda: self._check_idle(socket))
        else:
            self.close(socket)

    def _sign(self, text: str) -> str:
        return hmac.new(self._secret.encode(), text.encode(), hashlib.sha256).hexdigest().upper()

    def _on_message(self, socket: int, message: str | bytes) -> None:
        peer = self.sockets[socket]
        peer.heard_at = self.now.monotonic
        try:
            frame = json.loads(message)
            if frame["action"] == "heartbeat":
                return self.send(socket, {"c": 11, "rc": 1})
            if frame["dataType"] == "bsInfo":
                return self._on_market_request(socket, frame["action"], frame["payload"]["symbol"])
            change = {"subscribe": peer.topics.add, "unSubscribe": peer.topics.discard}[
                frame["action"]
            ]
            known = frame["dataType"] in _CHANNELS
        except BAD_INPUT:
            return None
        change(frame["dataType"])
        ack = {"action": frame["action"].upper(), "dataType": frame["dataType"]}
        ack["result"] = "success" if known else "failed"
        return self.after(self.rng.uniform(0, 0.01), lambda: self.send(socket, ack))  # out of order

    def _on_market_request(self, socket: int, action: str, symbols: str | list[str]) -> None:
        wanted = self.sockets[socket].symbols
        for name in [symbols] if isinstance(symbols, str) else symbols:
            if action == "unSubscribe":
                wanted.pop(name, None)
            elif name in self.listings:
                wanted[name] = None
                if self.habits.greets_subscribers:
                    self._send_market_data(socket, self._market_frame(name))
        self.send(socket, {"action": action.upper(), "dataType": "bsInfo", "result": "success"})

    def _fee(self, rfq: SimRfq, prices: list[Decimal]) -> Decimal:
        pairs = zip(rfq.legs, prices, strict=True)
        return sum((self._leg_fee(name, q, price) for (name, _, q), price in pairs), Decimal(0))

    def _leg_fee(self, name: str, quantity: Decimal, price: Decimal) -> Decimal:
        each = min(FEE_RATE * self.valuation(name).index, FEE_CAP * float(price))
        return Decimal(f"{each * float(quantity):.6f}")

    # Pushes.

    def _push_market_data(self) -> None:
        for socket, peer in list(self.sockets.items()):
            for name in filter(self.is_active, peer.symbols):
                self._send_market_data(socket, self._market_frame(name))

    def _market_frame(self, name: str) -> object:
        found, now_ms = self.valuation(name), self.now.wall_ms
        body = {
            "s": name,
            "mp": float(self.mark_of(name)),
            "ip": round(found.index, 4),
            "up": round(found.forward, 4),
            "iv": round(found.volatility, 6),
            "delta": round(found.delta, 5),
            "vega": round(found.vega, 5),
            "rt": (self.listings[name].expiry_ms or 0) - now_ms,
            "ts": now_ms,
        }
        return {"dt": 3, "c": 20, "d": body}

    def _name(self, base: str, expiry: datetime, strike: int, kind: str) -> str:
        month = _MONTHS[3 * expiry.month - 3 : 3 * expiry.month]
        return f"{base}USD-{expiry.day}{month}{expiry.year % 100}-{strike}-{kind}"

    def _new_id(self) -> str:
        return str(next(self._ids))

    def _loose(self, digits: str | int) -> str | int:
        return int(digits) if self.rng.random() < 0.5 else str(digits)

    def _push(self, topic: str, body: dict[str, Any]) -> None:
        code = self.rng.choice((130, 130, 20)) if topic == "rfqQuote" else _CHANNELS[topic]
        for socket, peer in list(self.sockets.items()):
            if topic in peer.topics:
                self.send_unreliably(
                    socket, {"dt": code, "c": 20, "d": body, "ts": self.now.wall_ms}
                )

    def _push_rfq(self, rfq: SimRfq) -> None:
        self._push("rfqMaker", self._rfq_row(rfq))

    def _push_quote(self, quote: SimQuote) -> None:
        row, delay = self._quote_row(quote), 0.0
        if quote.status == "filled":  # the trade comes first, and the quote's own news well after
            self._trade_ids[quote.id], delay = next(self._ids), 0.07
            quote.params["fees"] = [self._leg_fee(n, abs(q), p) for n, q, p in quote.trades]
            self._push("blockTradeDetail", self._trade_row(quote))
            self._push("blockTradePublic", {key: row[key] for key in ("requestId", "legs")})
        for _ in range(2):
            self.after(delay, lambda: self._push("rfqQuote", row))

    def _rfq_row(self, rfq: SimRfq) -> dict[str, Any]:
        side_key = self.rng.choice(("side", "tradeSide"))
        return {
            "requestId": self._loose(rfq.id),
            "state": "ACTIVE" if rfq.status == "open" else rfq.status.upper(),
            "createTime": rfq.created_ms,
            "updateTime": self.now.wall_ms,
            "expiryTime": rfq.expires_ms,
            "legs": [
                {
                    "instrumentName": name,
                    side_key: side.upper(),
                    "quantity": self.rng.choice((str(quantity), float(quantity), f"{quantity:E}")),
                    "price": f"{self.mark_of(name):.8f}",
                }
                for name, side, quantity in rfq.legs
            ],
        }

    def _quote_row(self, quote: SimQuote) -> dict[str, Any]:
        return {
            "quoteId": self._loose(quote.id),
            "requestId": self._loose(quote.rfq.id),
            "userId": self._loose(_USER),
            "state": quote.status.upper(),
            "createTime": quote.created_ms,
            "expiryTime": quote.created_ms + 1000 * QUOTE_LIFETIME,
            "legs": [
                {
                    "instrumentName": name,
                    "side": "BUY" if side == quote.side else "SELL",
                    "quantity": str(quantity),
                    "price": f"{price:.8f}",
                }
                for (name, side, quantity), price in zip(quote.rfq.legs, quote.prices, strict=True)
            ],
        }

    def _trade_row(self, quote: SimQuote) -> dict[str, Any]:
        row = self._quote_row(quote)
        row["blockTradeId"] = self._loose(self._trade_ids[quote.id])
        for leg, fee in zip(row["legs"], quote.params["fees"], strict=True):
            leg["fee"], leg["createTime"] = self.rng.choice((str, float))(fee), quote.ended_ms
        del row["state"], row["expiryTime"]
        return row | {"role": "MAKER"}

    def _position_rows(self) -> list[dict[str, Any]]:
        return [
            {
                "symbol": name,
                "qty": float(abs(held.quantity)),
                "tradeSide": 1 if held.quantity > 0 else 2,
                "avgPrice": float(held.average_price),
                "markPrice": float(self.mark_of(name)),
            }
            for name, held in self._listed_positions(_USER).items()
        ]

    def _exercise_page(self, params: dict[str, Any]) -> object:
        rows = [
            {
                "symbol": each.listing.name,
                "qty": float(abs(each.quantity)),
                "tradeSide": 1 if each.quantity > 0 else 2,
                "exercisePrice": float(each.price),
                "settlementCashFlow": float(each.value),
                "fees": 0,
                "time": each.at_ms,
            }
            for each in reversed(self.accounts[_USER].expiries)
            if each.at_ms >= int(params.get("startTime", 0))
        ]
        size, page = int(params.get("pageSize", 20)), int(params.get("page", 1))
        return {"list": rows[(page - 1) * size : page * size], "hasNext": len(rows) > page * size}

    # REST. Refusals come with HTTP 200.

    def _on_http(self, request: HttpRequest) -> object:
        try:
            code, message, data = 0, "Success", self._serve(request)
        except Refusal as refusal:
            code, message, data = refusal.code, refusal.message, None
        except BAD_INPUT:
            code, message, data = 10004, "Parameter illegal", None
        return {"code": code, "msg": message, "i18nArgs": None, "data": data}

    def _serve(self, request: HttpRequest) -> object:
        path, _, query = request.url.partition("?")
        if path == "/time":
            return {"serverTime": self.now.wall_ms}
        if path.startswith("/open/option/getInstruments/"):
            names = [name for name in self.marks if name.startswith(path.rpartition("/")[2])]
            terms = {"minQty": 0.01, "tickSize": float(TICK)}
            return [{"symbolName": n, "isActive": self.is_active(n)} | terms for n in names]
        encoding = "json" if "json" in request.headers.get("content-type", "") else "form"
        text = query or request.body.decode()
        params = json.loads(text) if encoding == "json" else dict(parse_qsl(text))
        self._authenticate(request, path, params)
        match request.method, path.removeprefix("/open/option/blocktrade/"):
            case "GET", "/open/option/position/get/v1":
                return self._position_rows()
            case "GET", "/open/settle/exercise/history/v1":
                return self._exercise_page(params)
            case "GET", "rfqList/v1":
                rows = [self._rfq_row(rfq) for rfq in self.rfqs.values() if rfq.status == "open"]
                return {"userId": str(_USER), "rfqList": rows}
            case "GET", "list-quote/v1":
                quotes = self._listed_quotes()
                return [self._quote_row(q) for q in quotes if self._listed(q, params)]
            case "GET", "trade-detail/private/v1":
                below = int(params.get("fromId", 0)) or 2**64
                as_of_ms = self.now.wall_ms - 1000 * self.habits.list_lag
                trades = [
                    quote
                    for quote in reversed(self.trades)
                    if self._trade_ids[quote.id] < below and quote.ended_ms <= as_of_ms
                ]
                size = min(int(params.get("pageSize", 20)), 49)
                return {
                    "list": list(map(self._trade_row, trades[:size])),
                    "hasNext": len(trades) > size,
                }
            case "POST", "quote/create/v1" if encoding == "json":
                return self._create(params)
            case "POST", "quote/cancel/v1":
                return self._cancel(str(params["quoteId"]), encoding)
            case "POST", "quote/cancel-all/v1":
                for quote in self.open_quotes():
                    self._end_quote(quote, "cancelled")
                return None
        raise Refusal(10004, "Parameter illegal")

    def _authenticate(self, request: HttpRequest, path: str, params: dict[str, Any]) -> None:
        headers = request.headers
        stamp, window = headers["ts"], headers["x-req-ts-diff"]
        text = f"{request.method}{path}?"
        for name, value in sorted(params.items()):
            shown = json.dumps(value, separators=(",", ":")) if type(value) is list else value
            text += f"{name}={shown}&"
        text += f"uuid={self._key}&ts={stamp}&x-req-ts-diff={window}"
        if (headers.get("x-cc-apikey"), headers.get("sign")) != (self._key, self._sign(text)):
            raise Refusal(4003, "token auth fail")
        if not -1000 < self.now.wall_ms - int(stamp) <= int(window):
            raise Refusal(10557, "timestamp expired")

    def _listed(self, quote: SimQuote, params: dict[str, Any]) -> bool:
        return (
            self.now.wall_ms - quote.created_ms >= 1000 * self.read_lag
            and quote.created_ms >= int(params.get("startTime", 0))
            and params.get("requestId", quote.rfq.id) == quote.rfq.id
            and (params.get("state") != "OPEN" or quote.status == "open")
        )

    def _create(self, params: dict[str, Any]) -> object:
        rfq, side = self.rfqs.get(str(params["requestId"])), params.get("quoteSide", "SELL").lower()
        legs = {leg["instrumentName"]: leg for leg in params["legs"]}
        if rfq is None or rfq.status != "open" or set(legs) != {name for name, _, _ in rfq.legs}:
            raise Refusal(50014, "Block trade quote invalid")
        for name, way, quantity in rfq.legs:
            expected = "BUY" if way == side else "SELL"
            if (
                legs[name].get("side", expected),
                Decimal(legs[name].get("quantity", quantity)),
            ) != (expected, quantity):
                raise Refusal(50014, "Block trade quote invalid")
        standing = {quote.side for quote in self.open_quotes() if quote.rfq is rfq}
        if side in standing or (standing and self.habits.one_quote_per_rfq):
            raise Refusal(50012, "Block trade quote exist")
        prices = [Decimal(legs[name]["price"]) // TICK * TICK for name, _, _ in rfq.legs]  # snapped
        if min(prices) <= 0:
            raise Refusal(10531, "price invalid")
        quote = self._add_quote(rfq, _USER, side, prices)
        self.after(QUOTE_LIFETIME, lambda: self._end_quote(quote, "cancelled"))
        if self._chance(self.habits.failed_after_all):
            raise Refusal(self.rng.choice((10582, 10103, 10596)), "internal error")
        return {key: value for key, value in self._quote_row(quote).items() if key != "state"}

    def _cancel(self, quote_id: str, encoding: str) -> object:
        if encoding not in self.cancel_encodings:
            raise Refusal(10000, "Try again later")
        quote = self.quotes.get(quote_id)
        if quote is None or quote.status != "open":
            code = 10584 if quote is None else 11102 if quote.status == "filled" else 11101
            raise Refusal(code, "order is not open")
        self._end_quote(quote, "cancelled")
        return {"quoteId": quote_id}
