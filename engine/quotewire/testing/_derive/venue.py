"""Derive's RFQ methods and channels (API v3)."""

import json
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from quotewire.testing._derive import signatures
from quotewire.testing._options.venue import TICK, OptionVenue, SimQuote, SimRfq
from quotewire.testing._world.ethereum import recover_personal
from quotewire.testing._world.venue import BAD_INPUT, Refusal

MAX_SOCKETS = 4
IDLE_LIMIT = 180
SUBACCOUNTS = (1001, 2002)  # every wallet has these
FEE = Decimal("0.5")
RIVAL_SPREAD = Decimal("0.04")
MAX_LISTED = 1000
_OPTION_NAME = re.compile(r"(BTC|ETH)-(20[0-9]{6})-([1-9][0-9]{0,6})-([CP])")
_EPOCH, _DAY_MS = date(1970, 1, 1).toordinal(), 86_400_000

Owner = tuple[str, int]  # a wallet and a subaccount


@dataclass
class _Peer:
    heard_at: float
    wallet: str = ""
    signer: str = ""
    channels: set[str] = field(default_factory=set)


class DeriveVenue(OptionVenue):
    """The first key to log in to a wallet becomes its session key."""

    socket_path = "/v3/ws"
    rfq_lifetime_ms = 1_800_000

    def __init__(
        self,
        environment: str = "testnet",
        *,
        seed: int | None = 0,
        rfqs_per_second: float = 1,
        requests_per_window: int = 25,
        rival: bool = True,
    ) -> None:
        super().__init__(seed, rfqs_per_second)
        self.requests_per_window = requests_per_window
        self.fail_next: dict[str, int] = {}  # a method, or "create" within a replace: an error code
        self.counts: Counter[int] = Counter()  # of error codes
        self._environment, self._rival = environment, rival
        self._session_keys: dict[str, str] = {}
        self._cancel_on_disconnect: dict[str, bool] = {}
        self._nonces: set[tuple[str, str]] = set()
        self._windows: dict[str, tuple[int, int]] = {}

    def open(self, socket: int) -> None:
        self.sockets[socket] = _Peer(self.now.monotonic)
        if len(self.sockets) > MAX_SOCKETS:
            self.send(socket, "connectionLimitExceeded: too many sockets from this IP")
            self.close(socket)
        self._check_idle(socket)

    def _check_idle(self, socket: int) -> None:
        if (peer := self.sockets.get(socket)) and self.now.monotonic - peer.heard_at < IDLE_LIMIT:
            self.after(10, lambda: self._check_idle(socket))
        else:
            self.close(socket)

    def _on_close(self, state: _Peer) -> None:
        theirs = [q for q in self.open_quotes() if q.owner and q.owner[0] == state.wallet]

        def cancel() -> None:
            for quote in theirs:
                self._end_quote(quote, "cancelled", "cancel_on_disconnect")

        if self._cancel_on_disconnect.get(state.wallet):
            self.after(self.habits.cancel_on_disconnect_delay, cancel)

    def _on_message(self, socket: int, message: str | bytes) -> None:
        peer = self.sockets[socket]
        peer.heard_at = self.now.monotonic
        if message == "ping":
            return self.send(socket, "pong")
        reply: dict[str, Any] = {"id": self.new_uuid()}
        try:
            try:
                request = json.loads(message if isinstance(message, str) else "")
                reply["id"], method = request["id"], request["method"]
            except BAD_INPUT:
                raise Refusal(-32700, "Error parsing message") from None
            try:
                reply["result"] = self._serve(peer, method, request["params"])
            except BAD_INPUT:
                raise Refusal(-32602, "Invalid params") from None
        except Refusal as refusal:
            reply |= {"jsonrpc": "2.0", "error": self._error(refusal)}
        # After the pushes that it caused, and perhaps after later replies.
        return self.after(self.rng.uniform(0, 0.004), lambda: self.send_unreliably(socket, reply))

    def _error(self, refusal: Refusal) -> dict[str, Any]:
        self.counts[refusal.code] += 1
        return {"code": refusal.code, "message": refusal.message, "data": refusal.message}

    def _serve(self, peer: _Peer, method: str, params: dict[str, Any]) -> object:
        window = self.now.wall_ms // 5000
        counted, used = self._windows.get(peer.wallet, (window, 0))
        self._windows[peer.wallet] = (window, used := used + 1 if counted == window else 1)
        if used > self.requests_per_window:
            raise Refusal(-32000, f"Retry after {5000 - self.now.wall_ms % 5000} ms")
        self._fail_if_asked(method)
        match method:
            case "public/login":
                return self._log_in(peer, params)
            case "public/get_time":
                return self.now.wall_ms
            case "public/get_instrument":
                name = self._listed(params["instrument_name"])
                asset = {"base_asset_address": signatures.ASSET, "is_active": True}
                steps = {"tick_size": str(TICK), "amount_step": "0.01", "minimum_amount": "0.1"}
                return asset | steps | {"base_asset_sub_id": str(signatures.sub_id(name))}
            case _ if not peer.wallet:
                raise Refusal(13000, "Invalid channels")
            case "subscribe":
                peer.channels.update(channel.lower() for channel in params["channels"])
                status = dict.fromkeys(params["channels"], "ok")
                return {"status": status, "current_subscriptions": sorted(peer.channels)}
            case "private/set_cancel_on_disconnect":
                self._cancel_on_disconnect[peer.wallet] = params["enabled"]
                return "ok"
        if params["subaccount_id"] not in SUBACCOUNTS:
            raise Refusal(14001, "Subaccount not found")
        return self._serve_private(peer, (peer.wallet, params["subaccount_id"]), method, params)

    def _serve_private(
        self, peer: _Peer, owner: Owner, method: str, params: dict[str, Any]
    ) -> object:
        match method.removeprefix("private/"):
            case "send_rfq":
                return self._send_rfq(owner, params)
            case "cancel_rfq":
                self.end_rfq(self._open_rfq_of(params, owner), "cancelled")
                return "ok"
            case "get_rfqs":
                rows = [self._rfq_row(rfq) for rfq in self.rfqs.values() if rfq.owner == owner]
                return _page("rfqs", rows, params)
            case "poll_rfqs":
                rows = [self._rfq_row(rfq) for rfq in self.rfqs.values() if rfq.status == "open"]
                return _page("rfqs", rows, params)
            case "rfq_get_best_quote":
                return self._evaluate(self._open_rfq_of(params, owner), params["direction"])
            case "execute_quote":
                return self._execute(peer, owner, params)
            case "send_quote":
                return self._send_quote(peer, owner, params)
            case "replace_quote":
                reply = {"cancelled_quote": self._cancel(owner, params["quote_id_to_cancel"])}
                try:
                    self._fail_if_asked("create")
                    return reply | {"quote": self._send_quote(peer, owner, params)}
                except Refusal as refusal:
                    return reply | {"quote": None, "create_quote_error": self._error(refusal)}
            case "cancel_quote":
                return self._cancel(owner, params["quote_id"])
            case "cancel_batch_quotes":
                mine = [quote.id for quote in self.open_quotes() if quote.owner == owner]
                return {"cancelled_ids": [self._cancel(owner, each)["quote_id"] for each in mine]}
            case "get_quotes":
                rows = [
                    self._quote_row(quote)
                    for quote in self._listed_quotes()
                    if quote.owner == owner
                    and params.get("rfq_id", quote.rfq.id) == quote.rfq.id
                    and params.get("status", quote.status) == quote.status
                ]
                return _page("quotes", rows, params)
        raise Refusal(-32601, "Method not found")

    def _fail_if_asked(self, step: str) -> None:
        if step in self.fail_next:
            raise Refusal(self.fail_next.pop(step), "Injected failure")

    def _log_in(self, peer: _Peer, params: dict[str, Any]) -> object:
        wallet, stamp = params["wallet"].lower(), str(params["timestamp"])
        signer = recover_personal(stamp.encode(), bytes.fromhex(params["signature"][-130:]))
        if signer is None or self._session_keys.setdefault(wallet, signer) != signer:
            raise Refusal(14026, "Session key not found")
        peer.wallet, peer.signer = wallet, signer
        return list(SUBACCOUNTS)

    def _listed(self, name: str) -> str:
        """It lists a BTC or ETH option on request, so that a taker need not know its own."""
        if name not in self.marks and (parts := _OPTION_NAME.fullmatch(name)):
            with suppress(ValueError):  # no such date
                days = (
                    date.fromisoformat(parts[2]).toordinal() - _EPOCH - self.now.wall_ms // _DAY_MS
                )
                if days > 0 and len(self.marks) < MAX_LISTED:
                    self.list_option(parts[1], days, int(parts[3]), parts[4])
        if name not in self.marks:
            raise Refusal(12001, "Instrument not found")
        return name

    def _open_rfq_of(self, params: dict[str, Any], owner: Owner | None = None) -> SimRfq:
        rfq = self.rfqs.get(params["rfq_id"])
        if rfq is None or owner not in (None, rfq.owner):
            raise Refusal(11101, "RFQ not found")
        if rfq.status != "open":
            raise Refusal(11104, "Requested quote or RFQ is not open")
        return rfq

    def _send_rfq(self, owner: Owner, params: dict[str, Any]) -> object:
        legs = _legs_in(params)
        names = [self._listed(name) for name, _, _ in legs]
        if names != sorted(set(names)):
            raise Refusal(11100, "Leg instruments are not unique")
        rfq = self.open_rfq(legs, owner)
        rfq.params = params
        for side in ("buy", "sell") if self._rival else ():
            edges = [1 + RIVAL_SPREAD * (-1 if way == side else 1) for _, way, _ in legs]
            prices = [
                self.marks[n] * edge // TICK * TICK for n, edge in zip(names, edges, strict=True)
            ]
            self._add_quote(rfq, None, side, prices)
        return self._rfq_row(rfq)

    def _verify(self, peer: _Peer, rfq: SimRfq, params: dict[str, Any], *, as_maker: bool) -> None:
        now_ms, nonce = self.now.wall_ms, params["nonce"]
        if _legs_in(params) != rfq.legs:
            raise Refusal(11103, "Quote leg does not match RFQ leg")
        signer = signatures.signer_of(params, peer.wallet, self._environment, as_maker=as_maker)
        if not signer == params["signer"].lower() == peer.signer:
            raise Refusal(14014, "Signature invalid for message or transaction")
        if not isinstance(nonce, str) or abs(int(nonce) // 10**6 - now_ms) > 3_600_000:
            raise Refusal(11018, "Invalid nonce date")
        if (peer.wallet, nonce) in self._nonces:
            raise Refusal(11017, "Non unique nonce")
        if (
            not rfq.expires_ms + 60_000
            <= 1000 * params["signature_expiry_sec"]
            <= now_ms + 86_400_000
        ):
            raise Refusal(11011, "Invalid signature expiry")
        if Decimal(params["max_fee"]) < FEE:
            raise Refusal(11023, "Max fee order param is too low")
        self._nonces.add((peer.wallet, nonce))

    def _send_quote(self, peer: _Peer, owner: Owner, params: dict[str, Any]) -> dict[str, Any]:
        rfq = self._open_rfq_of(params)
        self._verify(peer, rfq, params, as_maker=True)
        prices = [Decimal(leg["price"]) for leg in params["legs"]]
        if any(price < 0 or price % TICK for price in prices):
            raise Refusal(11013, "Invalid limit price")
        quote = self._add_quote(rfq, owner, params["direction"], prices, nonce=params["nonce"])
        return self._quote_row(quote)

    def _cancel(self, owner: Owner, quote_id: str) -> dict[str, Any]:
        quote = self.quotes.get(quote_id)
        if quote is None or quote.owner != owner or quote.status != "open":
            raise Refusal(11102, "Quote not found")
        self._end_quote(quote, "cancelled", "user_request")
        return self._quote_row(quote)

    def _execute(self, peer: _Peer, owner: Owner, params: dict[str, Any]) -> object:
        rfq, quote = self._open_rfq_of(params, owner), self.quotes.get(params["quote_id"])
        if quote is None or quote.rfq is not rfq or quote.status != "open":
            raise Refusal(11104, "Requested quote or RFQ is not open")
        self._verify(peer, rfq, params, as_maker=False)
        prices = [Decimal(leg["price"]) for leg in params["legs"]]
        if prices != quote.prices or params["direction"] == quote.side:
            raise Refusal(11103, "Quote leg does not match RFQ leg")
        self._trade(quote)  # whatever the RFQ's cost limits say
        mine = {
            "direction": params["direction"],
            "liquidity_role": "taker",
            "nonce": params["nonce"],
        }
        return self._quote_row(quote) | mine | {"subaccount_id": owner[1], "rfq_filled_pct": "1"}

    # Pushes.

    def _name(self, base: str, expiry: datetime, strike: int, kind: str) -> str:
        return f"{base}-{expiry:%Y%m%d}-{strike}-{kind}"

    def _new_id(self) -> str:
        return self.new_uuid()

    def _push(self, wallet: str | None, channel: str, item: object) -> None:
        for socket, peer in list(self.sockets.items()):
            name = channel.format(wallet=peer.wallet)
            if name in peer.channels and wallet in (None, peer.wallet):
                frame = {"method": "subscription", "params": {"channel": name, "data": [item]}}
                self.send_unreliably(socket, frame)

    def _push_rfq(self, rfq: SimRfq) -> None:
        self._push(None, "{wallet}.rfqs", self._rfq_row(rfq))

    def _push_quote(self, quote: SimQuote) -> None:
        if quote.owner:
            self._push(quote.owner[0], f"{quote.owner[1]}.quotes", self._quote_row(quote))
        if taker := quote.rfq.owner:
            result = self._evaluate(quote.rfq, "buy" if quote.side == "sell" else "sell")
            self._push(
                taker[0], f"{taker[1]}.best.quotes", {"rfq_id": quote.rfq.id, "result": result}
            )

    def _evaluate(self, rfq: SimRfq, direction: str) -> dict[str, Any]:
        best = self._best_quote(rfq, direction)
        lowest = Decimal(rfq.params.get("min_total_cost", "-inf"))
        highest = Decimal(rfq.params.get("max_total_cost", "inf"))
        result = {"direction": direction, "is_valid": True, "estimated_fee": str(FEE)}
        if best is None or not lowest <= best.cost <= highest:
            return result  # v3 leaves the key out
        public = {key: value for key, value in self._quote_row(best).items() if key != "nonce"}
        return result | {"best_quote": public, "estimated_total_cost": str(best.cost)}

    def _rfq_row(self, rfq: SimRfq) -> dict[str, Any]:
        return {
            "rfq_id": rfq.id,
            "subaccount_id": rfq.owner[1] if rfq.owner else 9009,
            "status": rfq.status,
            "valid_until": rfq.expires_ms,
            "filled_pct": "1" if rfq.status == "filled" else "0",
            "creation_timestamp": rfq.created_ms,
            "legs": [
                {"instrument_name": n, "direction": s, "amount": str(q)} for n, s, q in rfq.legs
            ],
        }

    def _quote_row(self, quote: SimQuote) -> dict[str, Any]:
        pairs = zip(self._rfq_row(quote.rfq)["legs"], quote.prices, strict=True)
        legs = [leg | {"price": str(price)} for leg, price in pairs]
        return {
            "quote_id": quote.id,
            "rfq_id": quote.rfq.id,
            "subaccount_id": quote.owner[1] if quote.owner else 8008,
            "direction": quote.side,
            "legs": legs,
            "legs_hash": "0x" + signatures.legs_hash(legs, quote.side).hex(),
            "fill_pct": "1",
            "liquidity_role": "maker",
            "status": quote.status,
            "cancel_reason": quote.reason,
            "creation_timestamp": quote.created_ms,
            **quote.params,
        }


def _legs_in(params: dict[str, Any]) -> list[tuple[str, str, Decimal]]:
    return [
        (leg["instrument_name"], leg["direction"], Decimal(leg["amount"])) for leg in params["legs"]
    ]


def _page(name: str, rows: list[dict[str, Any]], params: dict[str, Any]) -> object:
    for key in ("rfq_id", "status"):
        rows = [row for row in rows if params.get(key, row[key]) == row[key]]
    rows = [row for row in rows if row["creation_timestamp"] >= params.get("from_timestamp", 0)]
    size, page = params.get("page_size", 20), params.get("page", 1)
    pagination = {"count": len(rows), "num_pages": -(-len(rows) // size)}
    return {name: rows[(page - 1) * size : page * size], "pagination": pagination}
