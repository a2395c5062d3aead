"""The quoter socket."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from quotewire._core.actions import HttpRequest
from quotewire.testing._polymarket import chain
from quotewire.testing._polymarket.api import Api
from quotewire.testing._polymarket.auctions import Auction, Auctions, Bid, M
from quotewire.testing._polymarket.habits import PolymarketHabits
from quotewire.testing._polymarket.markets import Markets
from quotewire.testing._world.venue import BAD_INPUT, Ping, Venue

PING_EVERY = 30.0
_CLOSING = ("UNAUTHORIZED_ROLE", "ADDRESS_MISMATCH")
_PASSING_ERRORS = ("RATE_LIMITED", "MAKER_QUOTE_LIMITED", "INTERNAL_ERROR", "A_NEW_CODE")
_NUMBERS = ("salt", "tokenId", "makerAmount", "takerAmount", "timestamp")


class _Refused(Exception):
    pass


@dataclass
class _Login:
    wallet: str | None = None
    identity: dict[str, Any] | None = None


class PolymarketVenue(Venue):
    """`KEY`, `SECRET` and `PASSPHRASE` serve any wallet. Credentials from `login` serve their own.

    It cannot tell who owns a deposit wallet, so it trusts the first key that signs for one.
    """

    socket_path = "/ws/rfq"
    http_prefixes = ("/auth/", "/balance-allowance", "/v2/", "/v1/rfq/combo-markets", "/markets/")
    KEY, PASSPHRASE = "simulated-polymarket-key", "simulated-passphrase"
    SECRET = "c2ltdWxhdGVkLXBvbHltYXJrZXQtc2VjcmV0IT4-Pz8="
    habits: PolymarketHabits

    def __init__(
        self, *, seed: int | None = 0, rfqs_per_second: float = 2, rivals: int = 1
    ) -> None:
        super().__init__(seed)
        self.habits = PolymarketHabits()
        self.rfqs_per_second = rfqs_per_second
        self.markets, self.auctions = Markets(self.rng), Auctions(self, rivals)
        # By API key: the secret, the passphrase, and the address of the key that derived them.
        self.credentials = {self.KEY: (self.SECRET, self.PASSPHRASE, "")}
        self.wallets: dict[str, tuple[int, str | None]] = {}  # each one's type, and its owner
        self.cash: dict[str, int] = {}
        self.allowance = 2**256 - 1
        self.counts: Counter[str] = Counter()  # of accepted commands, and of each error
        self._api = Api(self)

    def cash_of(self, wallet: str) -> int:
        return self.cash.get(wallet, 10**9 * M)

    def request(
        self,
        legs: Sequence[int] = (),
        direction: str = "BUY",
        value_e6: int = 10 * M,
        *,
        taker: str = "req_1",
        accepts: bool = True,
    ) -> str:
        """Start an auction, by default on two games. Returns its id."""
        legs = legs or [market.yes_id for market in self.markets.open[-4::2]]
        rfq_id, until_ms = f"rfq_{self.rng.getrandbits(128):032x}", self.now.wall_ms
        until_ms += self.habits.window_ms
        self.auctions.open(Auction(rfq_id, taker, (*legs,), direction, value_e6, until_ms, accepts))
        return rfq_id

    def tell_all(self, frame: dict[str, Any]) -> None:
        for socket, login in list(self.sockets.items()):
            if login.wallet:
                self.send(socket, frame)

    def tell(self, wallet: str, frame: dict[str, Any]) -> bool:
        """False if a fault lost or delayed it on a socket that stayed open."""
        was_sent = True
        for socket in [key for key, login in self.sockets.items() if login.wallet == wallet]:
            text, before = json.dumps(frame), len(self.outbox)
            self.send_unreliably(socket, text)
            was_sent &= (socket, text) in self.outbox[before:] or socket not in self.sockets
        return was_sent

    def open(self, socket: int) -> None:
        login = self.sockets[socket] = _Login()
        self.after(30, lambda: None if login.wallet else self.close(socket))
        self.after(PING_EVERY, lambda: self._ping(socket))

    def _ping(self, socket: int) -> None:
        if socket in self.sockets:
            self.outbox.append((socket, Ping(b"rfq")))
            self.after(PING_EVERY, lambda: self._ping(socket))

    def _on_start(self) -> None:
        self._each_second()
        self._at_random(lambda: self.rfqs_per_second, self._take_at_random)

    def _each_second(self) -> None:
        self.after(1, self._each_second)
        count = len(self.markets.by_id)
        self.markets.step(self.now.wall_ms, self.habits.half_rate)
        if self.habits.winners == "redeemed" and len(self.markets.by_id) != count:
            for trade in self.auctions.trades:
                if not trade.is_paid_out and self.markets.resolved_ms(trade.auction.legs):
                    trade.is_paid_out = True
                    self.cash[trade.bid.wallet] += self.auctions.payout_of(trade)

    def _take_at_random(self) -> None:
        rng = self.rng
        markets = [it for it in self.markets.open if it.ends_ms > self.now.wall_ms + 60_000]
        if rng.random() < 0.2:  # a favourite, so that one token trades again and again
            legs = [market.yes_id for market in markets[:4:2]]
        else:
            chosen = rng.sample(markets, min(rng.choice((2, 2, 2, 3, 3, 4, 6, 14)), len(markets)))
            legs = [market.yes_id + rng.randrange(2) for market in chosen]
        direction, value = rng.choice(("BUY", "BUY", "BUY", "SELL")), rng.choice((1, 5, 5, 20)) * M
        taker, accepts = f"req_{rng.randrange(6)}", rng.random() < 0.6
        self.request(legs, direction, value, taker=taker, accepts=accepts)

    def _on_http(self, request: HttpRequest) -> object:
        return self._api.serve(request)

    def _on_close(self, login: _Login) -> None:
        for auction in self.auctions.live.values() if self.habits.drop_cancels else ():
            if auction.state == "quoting":
                auction.bids = [bid for bid in auction.bids if bid.wallet != login.wallet]

    # Commands.

    def _on_message(self, socket: int, message: str | bytes) -> None:
        login, frame = self.sockets[socket], dict[str, Any]()
        try:
            try:
                frame = dict(json.loads(message))
                if login.wallet is None:
                    return self._log_in(socket, frame)
                reply = self._carry_out(login, frame)
            except BAD_INPUT:
                raise _Refused("INVALID_MESSAGE") from None
        except _Refused as refusal:
            code = str(refusal)
            reply = {key: frame[key] for key in ("rfq_id", "quote_id") if key in frame}
            reply |= {"type": "RFQ_ERROR", "request_type": frame.get("type"), "code": code}
            reply["error"] = code.lower().replace("_", " ")
        self.counts[reply.get("code") or frame["type"]] += 1
        self.send_unreliably(socket, reply)
        return self.close(socket) if reply.get("code") in _CLOSING else None

    def _log_in(self, socket: int, frame: dict[str, Any]) -> None:
        if frame["type"] != "auth":
            raise _Refused("UNAUTHENTICATED")
        auth, identity = frame["auth"], frame["identity"]
        *known, owner = self.credentials.get(auth["apiKey"], ("",))
        signer, wallet = identity["signer_address"].lower(), identity["maker_address"].lower()
        kind = identity["signature_type"]
        fits = kind in range(4) and (signer == wallet) == (kind in (0, 3))
        if known != [auth["secret"], auth["passphrase"]] or not fits:
            self.send(socket, {"type": "auth", "success": False, "error": "unauthenticated"})
            return self.close(socket)
        if kind != 3 and owner not in ("", signer):
            raise _Refused("ADDRESS_MISMATCH")
        self.wallets.setdefault(wallet, (kind, (owner or None) if kind == 3 else signer))
        others = [key for key, login in self.sockets.items() if login.wallet == wallet]
        if len(others) >= self.habits.sockets_per_wallet:
            self.close(others[0])
        self.sockets[socket].wallet, self.sockets[socket].identity = wallet, identity
        self.send(socket, {"type": "auth", "success": True, "address": wallet, "role": "maker"})
        for trade in self.auctions.broadcast if self.habits.broadcasts == "again at login" else ():
            self.send(socket, trade)
        return None

    def _carry_out(self, login: _Login, frame: dict[str, Any]) -> dict[str, Any]:
        commands = {
            "RFQ_QUOTE": self._quote,
            "RFQ_QUOTE_CANCEL": self._cancel,
            "RFQ_CONFIRMATION_RESPONSE": self._decide,
        }
        command = commands[frame["type"]]
        if (auction := self.auctions.live.get(frame["rfq_id"])) is None:
            raise _Refused("UNKNOWN_RFQ")
        reply = command(login, auction, frame)
        return {"type": f"ACK_{frame['type']}", "rfq_id": auction.id, **reply}

    def _quote(self, login: _Login, auction: Auction, frame: dict[str, Any]) -> dict[str, Any]:
        wallet, order = str(login.wallet), frame["signed_order"]
        numbers = (frame["price_e6"], frame["size_e6"], *map(order.__getitem__, _NUMBERS))
        if not all(number.isdecimal() for number in numbers):
            raise _Refused("INVALID_QUOTE")
        quote_id = f"quote_{self.rng.getrandbits(128):032x}"
        bid = Bid(quote_id, wallet, int(numbers[0]), int(numbers[1]), login.identity or {})
        self._check_order(auction, bid, order)
        earlier = [each for each in auction.bids if each.wallet == wallet]
        promised = self.auctions.promised(wallet) if self.habits.quotes_lock_cash else ()
        cost = int(order["makerAmount"])
        trouble = self._chance(self.faults.error_frame) and self.rng.choice(_PASSING_ERRORS)
        _refuse_if(
            SUBMISSION_WINDOW_CLOSED=auction.state != "quoting",
            INVALID_RFQ_STATE=earlier and self.habits.second_quote == "refused",
            BALANCE_VALIDATION_FAILED=cost + sum(it[2] for it in promised) > self.cash_of(wallet),
            ALLOWANCE_VALIDATION_FAILED=cost > self.allowance,
        )
        if trouble in (False, "INTERNAL_ERROR"):
            auction.bids = [*(each for each in auction.bids if each not in earlier), bid]
        if trouble:
            raise _Refused(trouble)
        return {"quote_id": quote_id}

    def _check_order(self, auction: Auction, bid: Bid, order: dict[str, Any]) -> None:
        identity, is_buy = bid.identity, auction.direction == "BUY"
        kind, owner = self.wallets[bid.wallet]
        key, whole = chain.key_behind_order(order), auction.value
        _refuse_if(
            PRICE_E6_NOT_POSITIVE=not bid.price,
            SIZE_E6_NOT_POSITIVE=not bid.size,
            QUOTED_PRICE_OUT_OF_RANGE=bid.price >= M,
            QUOTED_PRICE_ABOVE_SAFETY_THRESHOLD=is_buy and bid.price > 909_090,
            SIZE_TOO_LARGE=bid.size * (bid.price if is_buy else M) > whole * M,
            SIGNED_ORDER_MAKER_DOES_NOT_MATCH_AUTH=order["maker"].lower() != bid.wallet,
            SIGNED_ORDER_SIGNER_DOES_NOT_MATCH_AUTH=order["signer"].lower()
            != identity["signer_address"].lower(),
            SIGNED_ORDER_SIGNATURE_TYPE_DOES_NOT_MATCH_AUTH=order["signatureType"] != kind,
            INVALID_SIGNATURE=key is None or key != (owner or key),
            ORDER_SIDE_OR_TOKEN_DOES_NOT_MATCH_REQUEST=(order["side"], int(order["tokenId"]))
            != (0, auction.token),
            SIGNED_ORDER_SIZE_DOES_NOT_COVER_QUOTE=int(order["takerAmount"]) < bid.size,
            SIGNED_ORDER_PRICE_WORSE_THAN_QUOTE=int(order["makerAmount"])
            < auction.cost(bid, int(order["takerAmount"])),
        )
        self.wallets[bid.wallet] = kind, key

    def _cancel(self, login: _Login, auction: Auction, frame: dict[str, Any]) -> dict[str, Any]:
        _refuse_if(ADDRESS_MISMATCH=frame["maker_address"].lower() != login.wallet)
        if auction.state in ("quoting", "accepting")[: 1 + self.habits.cancel_binds]:
            auction.bids = [bid for bid in auction.bids if bid.id != frame["quote_id"]]
        return {"quote_id": frame["quote_id"]}

    def _decide(self, login: _Login, auction: Auction, frame: dict[str, Any]) -> dict[str, Any]:
        ours = [b for b in auction.bids if (b.id, b.wallet) == (frame["quote_id"], login.wallet)]
        _refuse_if(
            INVALID_CONFIRMATION=frame["decision"] not in ("CONFIRM", "DECLINE"),
            MAKER_NOT_REQUIRED=not (ours and ours[0].is_asked),
            MAKER_ALREADY_RESPONDED=ours and ours[0].decision,
        )
        self.counts[frame["decision"]] += 1
        self.auctions.decide(auction, ours[0], frame["decision"])
        return {"quote_id": frame["quote_id"], "decision": frame["decision"]}


def _refuse_if(**faults: object) -> None:
    if code := next((code for code, applies in faults.items() if applies), None):
        raise _Refused(code)
