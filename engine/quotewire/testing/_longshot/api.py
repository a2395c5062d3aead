"""Longshot's HTTP routes."""

import base64
import json
from decimal import ROUND_HALF_UP, Decimal
from typing import Any
from urllib.parse import parse_qsl
from uuid import UUID

from quotewire._core.actions import HttpRequest
from quotewire.testing._longshot.auction import Auction
from quotewire.testing._longshot.books import Books
from quotewire.testing._longshot.exchange import Exchange
from quotewire.testing._longshot.markets import EVENT_IDS, Leg, Market
from quotewire.testing._world.ethereum import checksummed, keccak, recover_personal
from quotewire.testing._world.venue import Refusal, Venue

PROFIT_CAP_MICROS = 25_000_000_000
MARKETS_PER_PAGE = 50


class Api:
    def __init__(self, venue: Venue, exchange: Exchange, version: int) -> None:
        self._venue, self._exchange, self._version = venue, exchange, version
        self._habits = exchange.habits
        self._books = Books(venue, exchange)
        self._tokens: dict[str, tuple[str, float]] = {}
        self._orders: dict[bytes, tuple[Auction, bool]] = {}

    def new_token(self, wallet: str) -> str:
        token = f"sim-token-{self._venue.rng.randbytes(16).hex()}"
        self._tokens[token] = (wallet, self._venue.now.monotonic + self._habits.token_seconds)
        return token

    def serve(self, request: HttpRequest) -> object:
        path, _, query_text = request.url.partition("?")
        query = dict(parse_qsl(query_text))
        body = json.loads(request.body, parse_float=Decimal) if request.body else {}
        now_ms, markets = self._venue.now.wall_ms, self._exchange.markets
        match self._version, request.method, path.split("/")[2:]:
            case _, "POST", ["auth", "wallet"]:
                return self._log_in(body)
            case (1, "GET", ["markets", "current" | "lookup"]) | (
                2,
                "GET",
                ["price-markets", "current" | "lookup"],
            ):
                at_ms = int(query.get("window_start_ms", now_ms))
                window = markets.window(query["asset"], int(query["duration_secs"]), at_ms)
                if (window.asset, window.duration_secs) == self._habits.unlisted:
                    raise Refusal(404, "no such market")
                return {"market": self._market(window)}
            case (1, "GET", ["mention-markets"]) | (2, "GET", ["markets"]):
                rows = [self._market(markets.by_id(number, now_ms)) for number in EVENT_IDS]
                return _page("markets", rows, query, MARKETS_PER_PAGE)
            case 2, "GET", ["markets", number]:
                market = markets.traded.get(int(number)) or markets.by_id(int(number), now_ms)
                return {"market": self._market(market) | self._books.standing(market)}
            case _, "GET", ["mm", "recent_resolutions"]:
                return self._books.recent_resolutions(query)
            case 2, "POST", ["rfq", "estimate"]:
                return self._estimate(body)
            case 1, "GET", ["mm", "max_payouts"]:
                return {"max_mention_market_payout": PROFIT_CAP_MICROS}
            case 2, "GET", ["mm", "max_payouts"] if self._habits.payout_caps:
                return {"max_binary_event_payout": PROFIT_CAP_MICROS}
            case 2, "GET", ["mm", "profit_caps"] if not self._habits.payout_caps:
                closed = [{"market_type": "sports", "max_profit_micros": 0}]
                closed = closed if self._habits.sports_closed else []
                return {"default_max_profit_micros": PROFIT_CAP_MICROS, "overrides": closed}
            case _, method, ["rfq" | "mm" | "positions" | "user", *_] as route:
                return self._serve_account(self._wallet_of(request), method, route, query, body)
        raise Refusal(404, "no such route")

    def _serve_account(
        self, wallet: str, method: str, route: list[str], query: dict[str, str], body: Any
    ) -> object:
        exchange = self._exchange
        match self._version, method, route:
            case _, "POST", ["rfq"]:
                return _status(self._submit(wallet, body))
            case _, "GET", ["rfq", request_id]:
                return _status(self._auction(request_id, wallet))
            case _, "POST", ["rfq", request_id, "cancel"]:
                done = exchange.cancel(self._auction(request_id, wallet))
                message = "cancelled" if done else "already final"
                return {"request_id": request_id, "cancelled": done, "message": message}
            case 2, "GET", ["mm", "rfq", request_id, "status"]:
                if not self._habits.rfq_status:
                    raise Refusal(403, "not your RFQ")
                return {"request_id": request_id, "status": self._auction(request_id).status}
            case _, "GET", ["user", "reserved_balance"]:
                return {"reserved_micros": str(self._books.reserved(wallet))}
            case _, "GET", ["user", "available_balance"]:
                return {"available_micros": str(self._books.available(wallet))}
            case 2, "GET", ["positions", "active"]:
                return self._books.active(wallet)
            case _, "GET", ["positions"]:
                return self._books.page(wallet, query)
            case _, "GET", ["positions", position_id] if position_id in exchange.positions:
                return self._books.detail(wallet, exchange.positions[position_id])
        raise Refusal(404, "not found")

    def _wallet_of(self, request: HttpRequest) -> str:
        token = request.headers.get("authorization", "").removeprefix("Bearer ")
        wallet, expires_at = self._tokens.get(token, ("", -1.0))
        if not wallet or self._venue.now.monotonic > expires_at:
            raise Refusal(401, "INVALID_SESSION")
        return wallet

    def _log_in(self, body: dict[str, Any]) -> object:
        wallet, now_ms = body["address"].lower(), self._venue.now.wall_ms
        if self._version == 1:
            signed_at = int(body["message"].rpartition(" ")[2])
            lines = ["Sign in to longshot.xyz", "", f"Address: {checksummed(wallet)}"]
        else:
            if set(body) - {"address", "signature", "signed_at_ms", "referral_code"}:
                raise Refusal(400, "unknown field")
            signed_at = body["signed_at_ms"]
            lines = ["Longshot Wallet Authentication", "", "Version: 1", "Domain: longshot.xyz"]
            lines.append(f"Auth Address: {checksummed(wallet)}")
        text = "\n".join([*lines, f"Timestamp: {signed_at}"])
        if recover_personal(text.encode(), base64.b64decode(body["signature"])) != wallet:
            raise Refusal(401, "invalid signature")
        if not -30_000 <= now_ms - signed_at <= 60_000:
            raise Refusal(401, "stale signature")
        account = {
            "session_token": self.new_token(wallet),
            "address": wallet,
            "user_id": str(UUID(bytes=keccak(wallet.encode())[:16], version=4)),
            "expires_at": now_ms // 1000 + 3600,
        }
        return account | ({"auth_wallet_address": wallet} if self._version == 2 else {})

    def _submit(self, wallet: str, body: dict[str, Any]) -> Auction:
        if set(body) != ({"order"} if self._version == 1 else {"order", "use_app_tokens"}):
            raise Refusal(400, "unexpected or missing top-level field")
        order, use_tokens = body["order"], bool(body.get("use_app_tokens"))
        wager, expires_at_ms = int(order["wager_micros"]), int(order["expires_at_ms"])
        min_odds = int(Decimal(order["min_odds"] * 10_000).to_integral_value(ROUND_HALF_UP))
        order_type, shielded = order.get("order_type", 2), bool(order["shield_on"])
        head = bytes.fromhex(order["user"].removeprefix("0x"))
        for value, size in (
            (wager, 8),
            (min_odds, 4),
            (int(order["nonce"]), 8),
            (expires_at_ms, 8),
        ):
            head += value.to_bytes(size, "little")
        head += bytes([order_type, shielded])
        tail = bytes([len(order["legs"])])
        for leg in order["legs"]:
            tail += leg["market_id"].to_bytes(8, "little")
            tail += bytes([("up", "down").index(leg["direction"].lower())])
        signed = head + (bytes([use_tokens]) if self._version == 2 else b"") + tail
        signer = recover_personal(signed, base64.b64decode(order["signature"], validate=True))
        if signer != wallet or head[:20].hex() != wallet[2:]:
            raise Refusal(400, "invalid order signature")
        if earlier := self._orders.get(head + tail):
            if earlier[1] != use_tokens:
                raise Refusal(409, "replay conflict")
            return earlier[0]
        if not 0 < expires_at_ms - self._venue.now.wall_ms <= 900_000:
            raise Refusal(400, "order expired, or expires too far ahead")
        if wager < 500_000 or not 10_001 <= min_odds <= 10_000_000 or order_type not in (1, 2):
            raise Refusal(400, "wager, min_odds or order_type out of range")
        auction = self._exchange.open_auction(
            wallet, wager, min_odds, self._legs_in(order), order_type=order_type, shielded=shielded
        )
        self._orders[head + tail] = (auction, use_tokens)
        return auction

    def _legs_in(self, order: dict[str, Any]) -> list[Leg]:
        now_ms, by_id = self._venue.now.wall_ms, self._exchange.markets.by_id
        legs = [
            (by_id(leg["market_id"], now_ms), leg["direction"].lower()) for leg in order["legs"]
        ]
        if not 1 <= len(legs) <= 7 + self._version or any(market.id < 1 for market, _ in legs):
            raise Refusal(400, "bad legs")
        if any(not now_ms < market.end_ms < now_ms + 2 * 86_400_000 for market, _ in legs):
            raise Refusal(422, "a market is not open")
        return legs

    def _estimate(self, body: dict[str, Any]) -> object:
        odds = self._exchange.rival_odds(self._legs_in(body))
        reply = {"request_id": self._venue.new_uuid(), "quoted_at_ms": self._venue.now.wall_ms}
        if not 10_000 < odds <= 10_000_000:
            return reply | {"quotable": False, "quotes_received": 0, "reason": "no_quotes"}
        terms = {"odds": odds / 10_000, "fillable_micros": str(body["wager_micros"])}
        return reply | {"quotable": True, "quotes_received": 1} | terms

    def _auction(self, request_id: str, owner: str | None = None) -> Auction:
        auction = self._exchange.auctions.get(request_id)
        if auction is None or owner not in (None, auction.taker):
            raise Refusal(404, "RFQ not found")
        return auction

    def _market(self, market: Market) -> dict[str, Any]:
        strike = self._exchange.markets.strike(market, self._venue.now.wall_ms)
        row: dict[str, Any] = {
            "market_id": market.id,
            "id": market.id,
            "start_at_ms": market.start_ms,
        }
        if market.asset is None:
            return row | {"market_type": "mentions", "title": f"Simulated event {market.id}"}
        window = {"asset": market.asset, "duration_secs": market.duration_secs}
        row["market_type"] = "crypto"
        is_stored = self._venue.now.wall_ms >= market.start_ms + 1000 * self._habits.strike_delay
        published = round(strike * 1e6) if strike and is_stored and self._version == 2 else None
        return (
            row | window | {"betting_closes_at_ms": market.end_ms, "open_strike_micros": published}
        )


def _status(auction: Auction) -> dict[str, Any]:
    reply = {
        "request_id": auction.id,
        "status": auction.status,
        "quotes_received": len(auction.bids),
    }
    if auction.status == "completed":
        odds = auction.payout * 10_000 // auction.filled / 10_000
        return reply | {"odds": odds, "payout_micros": str(auction.payout)}
    return reply | ({"error": "no quote met min_odds"} if auction.status == "failed" else {})


def _page(name: str, rows: list[Any], query: dict[str, str], size: int) -> object:
    start = int(query.get("cursor", 0))
    end = start + min(int(query.get("limit", size)), size)
    return {name: rows[start:end], "next_cursor": str(end) if end < len(rows) else None}
