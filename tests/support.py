"""Helpers that drive an engine by hand, with frames built apart from its codecs."""

import hashlib
import json
import struct
from pathlib import Path
from random import Random
from uuid import UUID

from fuzz import cast, naive
from quotewire import HttpReply, HttpRequest, Now, Send
from quotewire.longshot import Limits, Maker, Quote
from quotewire.testing import World

EPOCH_MS = 1_797_724_800_000
USDC = 1_000_000
TOKEN = "marker-session-token"
CHALLENGES = {
    1: {"nonce": "ab" * 32, "timestamp": EPOCH_MS // 1000},
    2: {"challenge_id": "3f2b8c1e-7a4d-4e6f-9b10-5c8d2e7f1a90", "timestamp_ms": EPOCH_MS},
}


def vectors(name):
    return json.loads((Path(__file__).parent / "vectors" / f"{name}.json").read_text())


def only(actions, kind):
    return [action for action in actions if isinstance(action, kind)]


def one(actions, kind):
    [action] = only(actions, kind)
    return action


def sent(actions):
    return [json.loads(action.text) for action in only(actions, Send)]


def uuid(number):
    return str(UUID(int=number))


def rfq_frame(
    number, expires_at_ms, *, wager=10 * USDC, ioc=False, legs=((1, 0, 0),), taker=None, version=1
):
    """Each leg is a market id, an asset (None for an event) and a direction."""
    data = number.to_bytes(16) + struct.pack("<QQ", wager, expires_at_ms)
    data += bytes([1, 0, 0, 0]) + bytes([taker]) * 20 if taker else bytes(24)
    data += bytes([1 if ioc else 2, len(legs), 2 * (version - 1)]) + bytes(5)
    for index, (market, asset, direction) in enumerate(legs):
        shape = (
            (version, direction, index, 0, 0)
            if asset is None
            else (0, direction, index, asset, 300)
        )
        data += struct.pack("<QQBBBBI", market, EPOCH_MS, *shape)
    return {"type": "rfq", "data": naive.to_text(data.ljust(232 + 24 * version, b"\0"))}


class Hand:
    """An engine, a clock that we move, and every action so far."""

    def __init__(self, engine):
        self.engine, self.time, self.skew_ms, self.log = engine, 0.0, 0, []

    @property
    def now(self):
        return Now(self.time, EPOCH_MS + round(self.time * 1000) + self.skew_ms)

    def call(self, method, *args, **options):
        actions = getattr(self.engine, method)(*args, self.now, **options)
        self.log += actions
        return actions

    def feed(self, frame):
        """Spelt as the venue does, which is the way that the fast path takes."""
        if not isinstance(frame, str | bytes):
            frame = json.dumps(frame, separators=(",", ":"))
        return self.call("receive", frame)

    def wait(self, seconds, keep_alive=None):
        end, actions = self.time + seconds, []
        while (due := self.engine.deadline) is not None and due <= end:
            self.time = max(self.time, due)
            actions += self.call("tick")
            if keep_alive and self.engine.state == "ready":
                self.feed(keep_alive)
        self.time = end
        return actions

    def reply(self, request, body, status=200, **options):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        return self.call("http_reply", HttpReply(request.id, status, data, **options))

    def serve(self, actions, routes):
        """Answer requests until there are none. `routes` maps part of a URL to a body or status."""
        actions = list(actions)
        for action in actions:
            if isinstance(action, HttpRequest):
                body = next((body for part, body in routes.items() if part in action.url), 404)
                actions += (
                    self.reply(action, b"", body)
                    if isinstance(body, int)
                    else self.reply(action, body)
                )
        return actions


class LongshotHand(Hand):
    def __init__(self, strategy=lambda rfq: Quote(25_000, rfq.wager_micros), wire=1, **options):
        settings = {"signer": cast.MAKER, "limits": Limits(total=10**6 * USDC), "rng": Random(0)}
        super().__init__(Maker("ws://sim/ws", strategy=strategy, **settings | options))
        self.wire, self.count = wire, 0
        self.call("start")

    def log_in(self):
        while self.engine.state == "waiting":
            self.wait(0.1)
        actions = self.call("connected")
        stamp = (
            {"timestamp": self.now.wall_ms // 1000}
            if self.wire == 1
            else {"timestamp_ms": self.now.wall_ms}
        )
        actions += self.feed({"type": "auth_challenge", **CHALLENGES[self.wire], **stamp})
        actions += self.feed({"type": "auth_result", "success": True, "session_token": TOKEN})
        self.feed({"type": "subscribed", **({"protocol_version": 2} if self.wire == 2 else {})})
        self.login_actions = actions
        return self

    def rfq(self, lasts_ms=500, **options):
        self.count += 1
        return self.feed(
            rfq_frame(self.count, self.now.wall_ms + lasts_ms, version=self.wire, **options)
        )

    def quote(self, **options):
        """Get an RFQ quoted. Returns the fields by which the venue would name the quote."""
        data = naive.from_text(sent(self.rfq(**options))[0]["data"])
        names = {"request_id": uuid(self.count), "quote_id": f"q{self.count}"}
        if self.wire == 2:
            return names | {"client_quote_id": naive.quote(data)["client_quote_id"]}
        return names | {"quote_fingerprint": hashlib.sha256(data).hexdigest()}

    def ack(self, names, **fields):
        return self.feed({"type": "quote_ack", "accepted": True, **names, **fields})

    def result(self, names, status="not_filled", **fields):
        names = {key: value for key, value in names.items() if key != "quote_fingerprint"}
        return self.feed({"type": "quote_result", "status": status, **names, **fields})

    def fill(self, names, stake=10 * USDC, **fields):
        terms = {
            "position_id": f"p{names['quote_id']}",
            "fill_amount": str(stake),
            "fill_odds": 25_000,
        }
        return self.result(names, "filled", **terms | fields)

    def idle_for(self, seconds):
        return self.wait(seconds, keep_alive={"type": "ping"})


def simulated(name, *, venue_options=None, skew_ms=0, **options):
    """A world, its venue, and a maker's client, just started."""
    venue = cast.new_venue(name, **venue_options or {})
    world = World(venue)
    return world, venue, world.add(cast.new_maker(venue, **options), skew_ms=skew_ms)
