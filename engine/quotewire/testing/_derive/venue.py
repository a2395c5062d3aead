"""Derive's socket: JSON-RPC methods and channels (API v3)."""

import json
import re
from typing import Any

from quotewire.testing._derive import rows
from quotewire.testing._derive.book import Book, Owner, Peer
from quotewire.testing._derive.rows import SUBACCOUNTS, Row
from quotewire.testing._options.records import SimQuote, SimRfq
from quotewire.testing._world.ethereum import recover_personal
from quotewire.testing._world.venue import BAD_INPUT, Refusal

MAX_SOCKETS = 4
IDLE_LIMIT = 180
_TICKER = re.compile(r"ticker_slim\.(.+)\.1000?")


class DeriveVenue(Book):
    """The first key to log in to a wallet becomes its session key."""

    socket_path = "/v3/ws"

    def __init__(
        self,
        environment: str = "testnet",
        *,
        seed: int | None = 0,
        rfqs_per_second: float = 1,
        requests_per_window: int = 25,
        rival: bool = True,
    ) -> None:
        super().__init__(environment, seed, rfqs_per_second, rival)
        self.requests_per_window = requests_per_window
        self.fail_next: dict[str, int] = {}  # a method, or "create" within a replace: an error code
        self._session_keys: dict[str, str] = {}
        self._cancel_on_disconnect: dict[str, bool] = {}
        self._windows: dict[str, tuple[int, int]] = {}

    def open(self, socket: int) -> None:
        self.sockets[socket] = Peer(self.now.monotonic)
        if len(self.sockets) > MAX_SOCKETS:
            self.send(socket, "connectionLimitExceeded: too many sockets from this IP")
            self.close(socket)
        self._check_idle(socket)

    def _check_idle(self, socket: int) -> None:
        if (peer := self.sockets.get(socket)) and self.now.monotonic - peer.heard_at < IDLE_LIMIT:
            self.after(10, lambda: self._check_idle(socket))
        else:
            self.close(socket)

    def _on_close(self, state: Peer) -> None:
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
                reply["result"] = self._serve(socket, method, request["params"])
            except BAD_INPUT:
                raise Refusal(-32602, "Invalid params") from None
        except Refusal as refusal:
            reply |= {"jsonrpc": "2.0", "error": self._error(refusal)}
        # After the pushes that it caused, and perhaps after later replies.
        return self.after(self.rng.uniform(0, 0.004), lambda: self.send_unreliably(socket, reply))

    def _error(self, refusal: Refusal) -> dict[str, Any]:
        self.counts[refusal.code] += 1
        return {"code": refusal.code, "message": refusal.message, "data": refusal.message}

    def _serve(self, socket: int, method: str, params: Row) -> object:
        peer, window = self.sockets[socket], self.now.wall_ms // 5000
        counted, used = self._windows.get(peer.wallet, (window, 0))
        self._windows[peer.wallet] = (window, used := used + 1 if counted == window else 1)
        if used > self.requests_per_window:
            raise Refusal(-32000, f"Retry after {5000 - self.now.wall_ms % 5000} ms")
        self._fail_if_asked(method)
        if method.startswith("public/"):
            return self._serve_public(peer, method.removeprefix("public/"), params)
        match method:
            case "subscribe":
                return self._subscribe(socket, params["channels"])
            case "unsubscribe":
                return self._unsubscribe(peer, params.get("channels"))
            case _ if not peer.wallet:
                raise Refusal(13000, "Invalid channels")
            case "private/set_cancel_on_disconnect":
                self._cancel_on_disconnect[peer.wallet] = params["enabled"]
                return "ok"
            case "private/get_account":
                cancels = bool(self._cancel_on_disconnect.get(peer.wallet))
                return rows.account(peer.wallet, cancels, self.requests_per_window // 5)
            case "private/session_keys":
                return {"public_session_keys": [rows.session_key(peer.signer)]}
        if params["subaccount_id"] not in SUBACCOUNTS:
            raise Refusal(14001, "Subaccount not found")
        owner, name = (peer.wallet, params["subaccount_id"]), method.removeprefix("private/")
        if name.startswith(("get_", "poll_")):
            return self._serve_read(owner, name, params)
        return self._serve_action(peer, owner, name, params)

    def _serve_public(self, peer: Peer, method: str, params: Row) -> object:
        match method:
            case "login":
                return self._log_in(peer, params)
            case "get_time":
                return self.now.wall_ms
            case "get_instrument":
                listing = self._listed(params["instrument_name"])
                return rows.instrument(listing, self.is_active(listing.name))
            case "get_all_instruments":
                found = [
                    rows.instrument(each, self.is_active(name))
                    for name, each in self.listings.items()
                    if rows.kind_of(each) == params["instrument_type"]
                    and params.get("currency") in (None, each.base)
                    and (params.get("expired") or self.is_active(name))
                ]
                return rows.page("instruments", found, params)
            case "get_ticker":
                return self._ticker(self._listed(params["instrument_name"]).name)
        raise Refusal(-32601, "Method not found")

    def _serve_read(self, owner: Owner, method: str, params: Row) -> object:
        match method:
            case "get_rfqs":
                mine = (rfq for rfq in self.rfqs.values() if rfq.owner == owner)
                return _page("rfqs", [rows.own_rfq(rfq) for rfq in mine], params)
            case "poll_rfqs":
                rfqs = (rfq for rfq in self.rfqs.values() if rfq.status == "open")
                return _page("rfqs", [rows.public_rfq(rfq) for rfq in rfqs], params)
            case "get_quotes":
                quotes = (q for q in self._quotes_for(params) if q.owner == owner)
                return _page("quotes", [rows.own_quote(quote) for quote in quotes], params)
            case "poll_quotes":
                quotes = (q for q in self._quotes_for(params) if q.rfq.owner == owner)
                return _page("quotes", [rows.public_quote(quote) for quote in quotes], params)
            case "get_positions":
                return {"subaccount_id": owner[1], "positions": self._position_rows(owner)}
            case "get_subaccount":
                return rows.subaccount(owner[1], self._position_rows(owner))
            case "get_option_settlement_history":
                expiries = self.accounts[owner].expiries
                return {"settlements": [rows.settlement(each, owner[1]) for each in expiries]}
            case "get_mmp_config":
                protections = self._protections.items()
                return [each.row(self.now.wall_ms) for key, each in protections if key[0] == owner]
        raise Refusal(-32601, "Method not found")

    def _serve_action(self, peer: Peer, owner: Owner, method: str, params: Row) -> object:
        match method:
            case "send_rfq":
                return self._send_rfq(owner, params)
            case "cancel_rfq":
                self.end_rfq(self._open_rfq_of(params, owner), "cancelled")
                return "ok"
            case "rfq_get_best_quote":
                return self._evaluate(
                    self._asked_about(owner, params), params.get("direction", "buy")
                )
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
                mine = [
                    quote.id
                    for quote in self.open_quotes()
                    if quote.owner == owner
                    and params.get("label") in (None, quote.params.get("label"))
                    and params.get("rfq_id") in (None, quote.rfq.id)
                ]
                return {"cancelled_ids": [self._cancel(owner, each)["quote_id"] for each in mine]}
            case "set_mmp_config":
                return self._protect(owner, params)
            case "reset_mmp":
                for (whose, currency), protection in self._protections.items():
                    if whose == owner and params.get("currency") in (None, currency):
                        protection.frozen_until_ms = 0
                return "ok"
        raise Refusal(-32601, "Method not found")

    def _asked_about(self, owner: Owner, params: Row) -> SimRfq:
        """Without an id it is the owner's open RFQ with those legs, or else one at the marks."""
        if params.get("rfq_id"):
            return self._open_rfq_of(params, owner)
        wanted = (owner, "open", legs := self._legs_in(params))
        alike = (r for r in reversed(self.rfqs.values()) if (r.owner, r.status, r.legs) == wanted)
        return next(alike, SimRfq("", legs, 0, 0))

    def _quotes_for(self, params: Row) -> list[SimQuote]:
        return [
            quote
            for quote in self._listed_quotes()
            if params.get("rfq_id") in (None, quote.rfq.id)
            and params.get("status") in (None, quote.status)
            and quote.created_ms >= params.get("from_timestamp", 0)
        ]

    def _position_rows(self, owner: Owner) -> list[Row]:
        held = self._listed_positions(owner).items()
        return [rows.position(self._listed(n), each, self.valuation(n)) for n, each in held]

    def _fail_if_asked(self, step: str) -> None:
        if step in self.fail_next:
            raise Refusal(self.fail_next.pop(step), "Injected failure")

    def _log_in(self, peer: Peer, params: Row) -> object:
        wallet, stamp = params["wallet"].lower(), str(params["timestamp"])
        signer = recover_personal(stamp.encode(), bytes.fromhex(params["signature"][-130:]))
        if signer is None or self._session_keys.setdefault(wallet, signer) != signer:
            raise Refusal(14026, "Session key not found")
        peer.wallet, peer.signer = wallet, signer
        return list(SUBACCOUNTS)

    # Channels.

    def _subscribe(self, socket: int, channels: list[str]) -> object:
        peer, found = self.sockets[socket], {name: _TICKER.fullmatch(name) for name in channels}
        if not (peer.wallet or all(found.values())):
            raise Refusal(13000, "Invalid channels")
        try:
            tickers = {name: self._listed(each[1]).name for name, each in found.items() if each}
        except Refusal:
            raise Refusal(-32602, "Invalid params") from None
        peer.tickers |= tickers
        for name in found.keys() - tickers.keys():
            peer.channels[name.lower()] = name if self.habits.keeps_wallet_case else name.lower()
        if self.habits.greets_subscribers:
            self.after(0.005, lambda: self._push_tickers(socket, tickers))
        return {"status": dict.fromkeys(channels, "ok"), "current_subscriptions": _channels(peer)}

    def _unsubscribe(self, peer: Peer, channels: list[str] | None) -> object:
        for name in (channels := _channels(peer) if channels is None else channels):
            peer.tickers.pop(name, None)
            peer.channels.pop(name.lower(), None)
        return {"status": dict.fromkeys(channels, "ok"), "remaining_subscriptions": _channels(peer)}

    def _ticker(self, name: str) -> Row:
        return rows.ticker(self.valuation(name), self.mark_of(name), self.now.wall_ms)

    def _push_market_data(self) -> None:
        for socket, peer in list(self.sockets.items()):
            self._push_tickers(socket, peer.tickers)

    def _push_tickers(self, socket: int, tickers: dict[str, str]) -> None:
        for channel, name in tickers.items():
            if self.is_active(name):
                data = {"timestamp": self.now.wall_ms, "instrument_ticker": self._ticker(name)}
                self._send_market_data(socket, _frame(channel, data))

    def _push(self, wallet: str | None, channel: str, item: object) -> None:
        for socket, peer in list(self.sockets.items()):
            name = peer.channels.get(channel.format(wallet=peer.wallet))
            if name and wallet in (None, peer.wallet):
                self.send_unreliably(socket, _frame(name, [item]))

    def _push_rfq(self, rfq: SimRfq) -> None:
        self._push(None, "{wallet}.rfqs", rows.public_rfq(rfq))

    def _push_quote(self, quote: SimQuote) -> None:
        if quote.owner:
            self._push(quote.owner[0], f"{quote.owner[1]}.quotes", rows.pushed_quote(quote))
        if taker := quote.rfq.owner:
            result = self._evaluate(quote.rfq, "buy" if quote.side == "sell" else "sell")
            item = {"rfq_id": quote.rfq.id, "result": result}
            self._push(taker[0], f"{taker[1]}.best.quotes", item)


def _channels(peer: Peer) -> list[str]:
    return sorted([*peer.channels.values(), *peer.tickers])


def _frame(channel: str, data: object) -> object:
    return {"method": "subscription", "params": {"channel": channel, "data": data}}


def _page(name: str, found: list[Row], params: Row) -> Row:
    for key in ("rfq_id", "status"):
        found = [row for row in found if params.get(key) in (None, row[key])]
    since_ms = params.get("from_timestamp", 0)
    return rows.page(name, [row for row in found if row["creation_timestamp"] >= since_ms], params)
