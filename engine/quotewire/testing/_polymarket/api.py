"""The HTTP routes of the venue's four hosts, served from one."""

import base64
import hashlib
import hmac
import json
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qs

from quotewire._core.actions import HttpRequest
from quotewire.testing._polymarket import chain
from quotewire.testing._polymarket.auctions import Trade
from quotewire.testing._polymarket.markets import Market
from quotewire.testing._world.venue import Refusal

if TYPE_CHECKING:
    from quotewire.testing._polymarket.venue import PolymarketVenue

Query = dict[str, list[str]]
_STATUSES: dict[float, str] = {1: "RESOLVED_WIN", 0: "RESOLVED_LOSS"}


class Api:
    def __init__(self, venue: "PolymarketVenue") -> None:
        self._venue = venue

    def serve(self, request: HttpRequest) -> object:
        path, _, written = request.url.partition("?")
        query = parse_qs(written)
        match request.method, path:
            case ("GET", "/auth/derive-api-key") | ("POST", "/auth/api-key"):
                return self._credentials(request)
            case "GET", "/auth/api-keys":
                self._authenticate(request, path)
                return {"apiKeys": [request.headers["poly_api_key"]]}
            case "GET", "/balance-allowance":
                return self._balance(self._authenticate(request, path), query)
            case "GET", "/v2/activity":
                return self._data_page(self._activity(query), query)
            case "GET", "/v2/positions/combos":
                return self._data_page(self._positions(query), query)
            case "GET", "/v1/rfq/combo-markets":
                return self._market_page(list(map(_listing, self._listed())), query, "cursor")
            case "GET", "/markets/keyset":
                return self._market_page(self._details(query), query, "after_cursor")
        raise Refusal(404, "no such route")

    # The CLOB.

    def _credentials(self, request: HttpRequest) -> object:
        venue, address = self._venue, request.headers["poly_address"].lower()
        if chain.key_behind_login(request.headers) != address:
            raise Refusal(401, "Invalid L1 Request headers")
        digest = hashlib.sha512(address.encode()).digest()
        key = f"sim-{digest[:16].hex()}"
        if (key in venue.credentials) == (request.method == "POST"):
            raise Refusal(400, "Could not create or derive the api key")
        secret, passphrase = base64.urlsafe_b64encode(digest[16:48]).decode(), digest[48:].hex()
        venue.credentials[key] = secret, passphrase, address
        return {"apiKey": key, "secret": secret, "passphrase": passphrase}

    def _authenticate(self, request: HttpRequest, path: str) -> str:
        headers = request.headers
        secret, passphrase, _ = self._venue.credentials.get(headers["poly_api_key"], ("", "", ""))
        signed = f"{headers['poly_timestamp']}{request.method}{path}".encode() + request.body
        mac = hmac.new(base64.urlsafe_b64decode(secret), signed, hashlib.sha256).digest()
        expected = passphrase, base64.urlsafe_b64encode(mac).decode()
        if not secret or (headers["poly_passphrase"], headers["poly_signature"]) != expected:
            raise Refusal(401, "Unauthorized/Invalid api key")
        return headers["poly_address"].lower()

    def _balance(self, key: str, query: Query) -> object:
        venue, kind = self._venue, int(query["signature_type"][0])
        wallets = [
            it for it, known in venue.wallets.items() if known in ((kind, key), (kind, None))
        ]
        cash = venue.cash_of(wallets[-1] if kind and wallets else key)
        return {"balance": str(cash), "allowances": {chain.EXCHANGE: str(venue.allowance)}}

    # The Data API.

    def _trades(self, query: Query, lag: float) -> tuple[list[Trade], int]:
        until_ms, wallet = self._venue.now.wall_ms - int(1000 * lag), query["user"][0].lower()
        trades = self._venue.auctions.trades
        return [it for it in trades if it.bid.wallet == wallet and it.at_ms <= until_ms], until_ms

    def _activity(self, query: Query) -> list[dict[str, Any]]:
        trades, _ = self._trades(query, self._venue.habits.trades_lag)
        return [
            {
                "type": "TRADE",
                "is_combo": True,
                "proxy_wallet": trade.bid.wallet,
                "timestamp": trade.at_ms // 1000,
                "transaction_hash": trade.tx_hash,
                "condition_id": chain.condition_id(trade.token),
                "token_id": str(trade.token),
                "side": "BUY",
                "size": self._amount(trade.size),
                "usdc_size": self._amount(trade.cost),
                "price": round(trade.cost / trade.size, 6),
            }
            for trade in reversed(trades)
            if trade.at_ms // 1000 >= int(query.get("start", [0])[0])
        ]

    def _positions(self, query: Query) -> list[dict[str, Any]]:
        statuses = query.get("status", ["OPEN"])[0].split(",")
        conditions = query["condition_id"][0].split(",") if "condition_id" in query else None
        if ("REDEEMABLE" in statuses and len(statuses) > 1) or len(conditions or ()) > 20:
            raise Refusal(400, "bad filter")
        trades, until_ms = self._trades(query, self._venue.habits.positions_lag)
        by_token: dict[int, list[Trade]] = {}
        for trade in trades:
            if conditions is None or chain.condition_id(trade.token) in conditions:
                by_token.setdefault(trade.token, []).append(trade)
        known = [(each, self._status(each[0], until_ms)) for each in by_token.values()]
        return [self._position(*each, until_ms) for each in known if each[1] in statuses]

    def _status(self, trade: Trade, until_ms: int) -> str:
        markets, habits, legs = self._venue.markets, self._venue.habits, trade.auction.legs
        if (resolved_ms := markets.resolved_ms(legs)) is None or resolved_ms > until_ms:
            has_begun = any(markets.of(leg).ends_ms <= until_ms for leg in legs)
            return habits.part_resolved if has_begun else "OPEN"
        yes = markets.value(legs)
        ours = 1 - yes if trade.token % 2 else yes
        if ours and habits.winners == "redeemable":
            return "REDEEMABLE"
        return _STATUSES.get(ours if habits.status_view == "ours" else yes, "RESOLVED_PARTIAL")

    def _position(self, trades: list[Trade], status: str, until_ms: int) -> dict[str, Any]:
        first, markets = trades[0], self._venue.markets
        size, cost = sum(each.size for each in trades), sum(each.cost for each in trades)
        is_open = status in ("OPEN", "PARTIAL")
        resolved_ms = None if is_open else markets.resolved_ms(first.auction.legs)
        is_redeemed = not is_open and first.is_paid_out
        legs = [self._leg(*each, until_ms) for each in enumerate(sorted(first.auction.legs))]
        pending = sum(leg["leg_status"] == "OPEN" for leg in legs)
        return {
            "combo_condition_id": chain.condition_id(first.token),
            "combo_position_id": str(first.token),
            "proxy_wallet": first.bid.wallet,
            "outcome_index": first.token % 2,
            "outcome_label": "No" if first.token % 2 else "Yes",
            "current_size": self._amount(0 if is_redeemed else size),
            "entry_avg_price_usdc": round(cost / size, 6),
            "entry_cost_usdc": self._amount(cost),
            "gross_entry_cost_usdc": self._amount(cost),
            "entry_fees_usdc": 0,
            "realized_payout_usdc": self._amount(
                sum(map(self._venue.auctions.payout_of, trades)) * is_redeemed
            ),
            "status": status,
            "redeemable": status == "REDEEMABLE",
            "first_entry_at": _iso(first.at_ms),
            "resolved_at": resolved_ms and _iso(resolved_ms),
            "updated_at": _iso(max(trades[-1].at_ms, resolved_ms or 0)),
            "legs_total": len(legs),
            "legs_resolved": len(legs) - pending,
            "legs_pending": pending,
            "legs": legs,
        }

    def _leg(self, index: int, leg: int, until_ms: int) -> dict[str, Any]:
        market = self._venue.markets.of(leg)
        is_open, value = market.pays is None or market.ends_ms > until_ms, market.value(leg % 2)
        return {
            "leg_index": index,
            "leg_position_id": str(leg),
            "leg_condition_id": f"0x{market.yes_id:064x}",
            "leg_outcome_index": leg % 2,
            "leg_status": "OPEN" if is_open else _STATUSES.get(value, "RESOLVED_PARTIAL"),
            "leg_current_price": round(abs(leg % 2 - market.chance), 2) if is_open else value,
        }

    def _amount(self, micros: int) -> float | str:
        as_text = self._venue.habits.numbers == "strings"
        return f"{micros // 10**6}.{micros % 10**6:06}" if as_text else micros / 10**6

    def _data_page(self, rows: list[Any], query: Query) -> object:
        page, cursor = self._cut(rows, query, "cursor")
        return {"data": page, "pagination": {"has_more": bool(cursor), "next_cursor": cursor}}

    # The catalogue.

    def _listed(self) -> list[Market]:
        return [it for it in self._venue.markets.open if it.listed_ms <= self._venue.now.wall_ms]

    def _details(self, query: Query) -> list[dict[str, Any]]:
        asked = {int(leg) // 2 * 2 for leg in query.get("position_ids", ())}
        markets = [it for it in self._venue.markets.open if it.yes_id in asked]
        return [
            {
                "id": str(market.yes_id % 10**9),
                "question": market.title,
                "outcomes": '["Yes", "No"]',
                "positionIds": [str(market.yes_id), str(market.yes_id + 1)],
                "clobTokenIds": json.dumps(list(map(str, market.book_ids))),
                "version": "v2" if market.book_ids[0] == market.yes_id else "v1",
                "comboStatus": "enabled" if market in self._listed() else "pending",
                "gameId": str(market.game),
                "events": [{"id": str(market.event), "slug": f"game-{market.event}"}],
            }
            for market in (markets if asked else self._listed())
        ]

    def _market_page(self, rows: list[Any], query: Query, cursor_name: str) -> object:
        page, cursor = self._cut(rows, query, cursor_name)
        return {"markets": page, "next_cursor": cursor}

    def _cut(self, rows: list[Any], query: Query, name: str) -> tuple[list[Any], str | None]:
        start = int(base64.b64decode(query[name][0]).partition(b" ")[2]) if name in query else 0
        end = start + min(int(query.get("limit", [100])[0]), self._venue.habits.page_size)
        cursor = base64.b64encode(b">>>?>? %d" % end).decode()  # it needs escaping in a URL
        return rows[start:end], cursor if end < len(rows) else None


def _listing(market: Market) -> dict[str, Any]:
    return {
        "id": str(market.yes_id % 10**9),
        "condition_id": f"0x{market.yes_id:064x}",
        "position_ids": [str(market.yes_id), str(market.yes_id + 1)],
        "slug": f"market-{market.yes_id % 10**9}",
        "title": market.title,
        "outcomes": ["Yes", "No"],
        "outcome_prices": [f"{market.value(outcome):.2f}" for outcome in (0, 1)],
        "image": "",
        "volume": 1000.0,
        "tags": ["sports"],
    }


def _iso(at_ms: int) -> str:
    return f"{datetime.fromtimestamp(at_ms // 1000, UTC):%Y-%m-%dT%H:%M:%SZ}"
