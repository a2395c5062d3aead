"""Longshot's gateway for makers."""

import base64
import hashlib
import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from random import Random
from typing import Any
from uuid import UUID

from quotewire._core.actions import HttpRequest
from quotewire.testing._longshot.api import Api
from quotewire.testing._longshot.auction import Bid
from quotewire.testing._longshot.exchange import Exchange
from quotewire.testing._longshot.habits import LongshotHabits
from quotewire.testing._longshot.markets import Markets
from quotewire.testing._longshot.path import ASSETS
from quotewire.testing._world.ethereum import checksummed, recover_personal
from quotewire.testing._world.venue import BAD_INPUT, Venue

NIL = str(UUID(int=0))
# Connection caps, the control-frame rate and the ban are not published; these are guesses.
MAX_SOCKETS, MAX_PER_MAKER, MAX_UNAUTHENTICATED = 64, 8, 16
MAX_CONTROL_FRAMES_PER_SECOND = 20
FAILURES_BEFORE_BAN, BAN_SECONDS = 3, 60
_RANDOM_ERRORS = (
    *("AUTH_EXPIRED", "AUTH_BANNED", "AUTH_UNAVAILABLE", "CONNECTION_LIMIT"),
    *("IP_LIMIT", "RATE_LIMITED", "SOMETHING_NEW"),
)
_SOCKET_SURVIVES = ("NOT_AUTHENTICATED", "ALREADY_AUTHENTICATED", "RATE_LIMITED", "MALFORMED_JSON")


@dataclass
class _Peer:
    challenge: dict[str, Any] | None = None
    wallet: str | None = None
    topics: set[str] = field(default_factory=set)
    missed_pongs: int = 0
    control_frames: tuple[int, int] = (0, 0)  # a second, and how many came in it


class LongshotVenue(Venue):
    """`allowed` lists the makers' wallets; None lets anyone in."""

    socket_path = "/ws"
    http_prefixes = ("/v1/",)
    habits: LongshotHabits

    def __init__(
        self,
        version: int = 1,
        *,
        seed: int | None = 0,
        rfqs_per_second: float = 5,
        rivals: int = 2,
        quotes_per_second: float = 100,
        allowed: Iterable[str] | None = None,
    ) -> None:
        super().__init__(seed)
        self.version = version
        self.rfqs_per_second = rfqs_per_second
        self.quotes_per_second = quotes_per_second
        self.allowed = None if allowed is None else {wallet.lower() for wallet in allowed}
        self.habits = LongshotHabits()
        self.exchange = self._new_exchange(Random(self.rng.random()), rivals)
        self.markets = self.exchange.markets
        self.counts: Counter[str] = Counter()  # of refusals, errors and accepted quotes
        self._api = Api(self, self.exchange, version)
        self._failed_logins = 0
        self._banned_until = 0.0

    def _new_exchange(self, rng: Random, rivals: int) -> Exchange:
        return Exchange(self, self.habits, Markets(rng, self.habits), rivals, self._broadcast)

    def send_error(self, socket: int, code: str) -> None:
        self.counts[code] += 1
        self.send(
            socket, {"type": "error", "code": code, "message": code.lower().replace("_", " ")}
        )
        if code not in _SOCKET_SURVIVES:
            self.close(socket)

    def open(self, socket: int) -> None:
        peer = self.sockets[socket] = _Peer()
        if len(self.sockets) > MAX_SOCKETS:
            self.send_error(socket, "CONNECTION_LIMIT")
        elif sum(other.wallet is None for other in self.sockets.values()) > MAX_UNAUTHENTICATED:
            self.send_error(socket, "UNAUTH_LIMIT")
        self.after(10, lambda: None if peer.wallet else self._error_if_open(socket, "AUTH_TIMEOUT"))
        self.after(15, lambda: self._ping(socket))

    def close(self, socket: int) -> None:
        if not self.habits.quotes_outlive_socket:
            self.exchange.drop_bids_of(socket)
        super().close(socket)

    def _on_start(self) -> None:
        self.markets.prices(self.now.wall_ms)
        self._at_random(lambda: self.rfqs_per_second, self.exchange.invent_order)

    def _on_http(self, request: HttpRequest) -> object:
        return self._api.serve(request)

    def _error_if_open(self, socket: int, code: str) -> None:
        if socket in self.sockets:
            self.send_error(socket, code)

    def _ping(self, socket: int) -> None:
        if (peer := self.sockets.get(socket)) is None:
            return
        self.after(15, lambda: self._ping(socket))
        if peer.missed_pongs >= 3:
            self.send_error(socket, "HEARTBEAT_TIMEOUT")
        elif self._chance(self.faults.error_frame):
            self.send_error(socket, self.rng.choice(_RANDOM_ERRORS))
        else:
            peer.missed_pongs += 1
            unit_ms = self.habits.ping_unit_ms
            stamp = {"timestamp": int(self.now.wall_ms / unit_ms)} if unit_ms else {}
            self.send(socket, {"type": "ping", **stamp})

    def _on_message(self, socket: int, message: str | bytes) -> None:
        if isinstance(message, bytes):
            return self.send_error(socket, "BINARY_NOT_SUPPORTED")
        try:
            return self._on_frame(socket, self.sockets[socket], json.loads(message))
        except BAD_INPUT:
            return self._error_if_open(socket, "MALFORMED_JSON")

    def _on_frame(self, socket: int, peer: _Peer, frame: dict[str, Any]) -> None:
        kind = frame["type"]
        is_login = kind in ("auth", "auth_response")
        if kind != "quote":
            second, count = peer.control_frames
            this_second = int(self.now.monotonic)
            peer.control_frames = (this_second, count + 1 if second == this_second else 1)
            if peer.control_frames[1] > MAX_CONTROL_FRAMES_PER_SECOND:
                return self.send_error(socket, "RATE_LIMITED")
        if is_login == (peer.wallet is not None):
            self.send_error(socket, "ALREADY_AUTHENTICATED" if is_login else "NOT_AUTHENTICATED")
        elif kind == "auth":
            self._challenge(socket, peer)
        elif kind == "auth_response":
            self._check_login(socket, peer, frame)
        elif self.allowed is not None and peer.wallet not in self.allowed:
            self.send_error(socket, "UNKNOWN_MM")
        elif kind == "pong":
            peer.missed_pongs = 0
        elif kind == "subscribe":
            self._subscribe(socket, peer, frame)
        elif kind == "quote":
            self._on_quote(socket, str(peer.wallet), frame["data"])
        else:
            raise ValueError(kind)
        return None

    def _challenge(self, socket: int, peer: _Peer) -> None:
        if self.now.monotonic < self._banned_until:
            return self.send_error(socket, "AUTH_BANNED")
        if self.version == 1:
            nonce = self.rng.randbytes(32).hex()
            peer.challenge = {"nonce": nonce, "timestamp": self.now.wall_ms // 1000}
        else:
            peer.challenge = {"challenge_id": self.new_uuid(), "timestamp_ms": self.now.wall_ms}
        return self.send(socket, {"type": "auth_challenge", **peer.challenge})

    def _check_login(self, socket: int, peer: _Peer, frame: dict[str, Any]) -> None:
        wallet, challenge = frame["wallet_address"].lower(), peer.challenge or {}
        if self.version == 1:
            signed = b"longshot:mm:ws-auth:v1:longshot.xyz" + bytes.fromhex(challenge["nonce"])
            signed += challenge["timestamp"].to_bytes(8, "little")
        else:
            lines = ["Longshot Market Maker WebSocket Authentication", "", "Version: 1"]
            lines += ["Domain: longshot.xyz", f"Auth Address: {checksummed(wallet)}"]
            lines += [f"Challenge ID: {challenge['challenge_id']}"]
            signed = "\n".join([*lines, f"Timestamp: {challenge['timestamp_ms']}"]).encode()
        error = None
        if recover_personal(signed, bytes.fromhex(frame["signature"])) != wallet:
            error = "invalid signature"
        elif self.allowed is not None and wallet not in self.allowed:
            error = "not a registered market maker"
        if error:
            self._failed_logins += 1
            if self._failed_logins % FAILURES_BEFORE_BAN == 0:
                self._banned_until = self.now.monotonic + BAN_SECONDS
            return self.send(socket, {"type": "auth_result", "success": False, "error": error})
        if sum(other.wallet == wallet for other in self.sockets.values()) >= MAX_PER_MAKER:
            return self.send_error(socket, "MM_CONNECTION_LIMIT")
        peer.wallet = wallet
        self.after(3600, lambda: self._error_if_open(socket, "AUTH_EXPIRED"))
        result = {"success": True, "error": None, "session_token": self._api.new_token(wallet)}
        return self.send(socket, {"type": "auth_result", **result})

    def _subscribe(self, socket: int, peer: _Peer, frame: dict[str, Any]) -> None:
        key, price, event = (
            ("kind", "price", "mention")
            if self.version == 1
            else ("type", "price_strike", "binary_event")
        )
        if frame.get("protocol_version", 1) != self.version:
            raise ValueError("protocol_version")
        for entry in frame["subscriptions"]:
            is_price = entry[key] == price and entry["asset"] in ASSETS
            peer.topics.add(
                entry["asset"] if is_price else {"all": "all", event: "event"}[entry[key]]
            )
        stamp = {"protocol_version": 2} if self.version == 2 else {}
        self.send(socket, {"type": "subscribed", **stamp})

    def _broadcast(self, request_id: str) -> None:
        auction = self.exchange.auctions[request_id]
        topics = {"all", *(market.asset or "event" for market, _ in auction.legs)}
        frame = {"type": "rfq", "data": auction.encode(self.version)}
        for socket, peer in list(self.sockets.items()):
            if peer.topics & topics:
                self.send_unreliably(socket, frame)

    def _on_quote(self, socket: int, wallet: str, data: str) -> None:
        if not self._take_token(wallet, self.quotes_per_second, 2 * self.quotes_per_second):
            self.counts["rate_limit"] += 1
            return self.send(socket, {"type": "rate_limit", "retry_after_ms": 25})

        raw = _unpadded_base64(data, 130 if self.version == 1 else 151)
        echo: dict[str, Any] = {}
        if self.version == 2:
            echo["client_quote_id"] = str(UUID(bytes=raw[28:44])) if any(raw[28:44]) else None
        odds, fill = int.from_bytes(raw[16:20], "little"), int.from_bytes(raw[20:28], "little")
        bid = Bid(wallet, odds, fill, self.new_uuid(), socket, echo)
        request_id = str(UUID(bytes=raw[:16])) if raw else NIL
        if not raw:
            error: str | None = "invalid base64 encoding"
        elif recover_personal(raw[:-65], raw[-65:]) != wallet:
            error = "invalid_signature"
        else:
            error = self.exchange.why_refused(request_id, bid, raw[:-65])
        self.counts[error or "accepted"] += 1
        ack = {"type": "quote_ack", "request_id": request_id, "accepted": not error, "error": error}
        ack |= {"quote_id": NIL if error else bid.quote_id, **echo}
        if self.version == 1:
            ack["quote_fingerprint"] = hashlib.sha256(raw).hexdigest() if raw else None
        self.send_unreliably(socket, ack)
        return None if error else self.exchange.enter(request_id, bid, raw[:-65])


def _unpadded_base64(data: str, length: int) -> bytes:
    try:
        padded = data + "=" * (-length % 4)
        return base64.b64decode(padded, validate=True) if len(data) == length else b""
    except ValueError:
        return b""
