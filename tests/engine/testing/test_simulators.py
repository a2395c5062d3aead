"""The Longshot simulator's own rules, tried with hand-made frames signed by eth-account."""

import json
import struct

import pytest
from eth_account import Account
from eth_account.messages import encode_defunct

from fuzz import naive
from quotewire import HttpRequest, Now
from quotewire.testing import DeriveVenue, LongshotVenue
from tests.support import EPOCH_MS, vectors

OURS, OTHER = Account.from_key("42" * 32), Account.from_key("43" * 32)


class Probe:
    def __init__(self, **options):
        self.venue, self.time = LongshotVenue(rfqs_per_second=0, **{"rivals": 0} | options), 0
        self.wait(0)

    def wait(self, seconds):
        self.time += seconds
        self.venue.advance(Now(self.time, EPOCH_MS + round(self.time * 1000)))
        outbox, self.venue.outbox = self.venue.outbox, []
        return [json.loads(text) for _, text in outbox if text]

    def say(self, frame, socket=1):
        self.venue.receive(socket, frame if isinstance(frame, str | bytes) else json.dumps(frame))
        return (self.wait(0) or [{}])[0]

    def log_in(self, socket=1, signer=OURS, topics=({"kind": "all"},)):
        self.venue.open(socket)
        challenge = self.say({"type": "auth"}, socket)
        if "nonce" not in challenge:
            return challenge
        message = b"longshot:mm:ws-auth:v1:longshot.xyz" + bytes.fromhex(challenge["nonce"])
        signed = signer.sign_message(
            encode_defunct(message + struct.pack("<Q", challenge["timestamp"]))
        )
        reply = {
            "type": "auth_response",
            "wallet_address": OURS.address,
            "signature": signed.signature.hex(),
        }
        result = self.say(reply, socket)
        self.say({"type": "subscribe", "subscriptions": topics}, socket)
        return result

    def auction(self, wager=10**6, order_type=2):
        legs = [(self.venue.markets.window("BTC", 60, EPOCH_MS + 60_000), "up")]
        auction = self.venue.exchange.open_auction(
            "0x" + "11" * 20, wager, 10_001, legs, order_type=order_type
        )
        self.delivered = self.wait(0)
        return bytes.fromhex(auction.id.replace("-", ""))

    def quote(self, request_id, odds=20_000, fill=10**6, signer=OURS):
        terms = struct.pack("<16sIQ4x", request_id, odds, fill)
        data = naive.to_text(terms + signer.sign_message(encode_defunct(terms)).signature)
        return self.say({"type": "quote", "data": data})


@pytest.fixture
def probe():
    probe = Probe()
    assert probe.log_in()["success"]
    return probe


@pytest.mark.parametrize(
    ("terms", "error"),
    [
        ({}, None),
        ({"signer": OTHER}, "invalid_signature"),
        ({"fill": 0}, "zero_max_fill"),
        ({"fill": 2**63 + 1}, "max_fill_exceeds_rfq_amount"),
        ({"odds": 10_000}, "invalid_odds"),
        ({"odds": 10_001, "fill": 1}, "zero_maker_liability"),
        ({"fill": 2**63}, "Quote maker liability outside valid range"),
    ],
)
def test_refusals_of_terms(probe, terms, error):
    assert probe.quote(probe.auction(2**63), **terms)["error"] == error


def test_other_refusals(probe):
    assert probe.say({"type": "quote", "data": "AAAA"})["error"] == "invalid base64 encoding"
    assert probe.say({"type": "quote", "data": "!" * 130})["quote_fingerprint"] is None
    assert probe.quote(bytes(16))["error"].startswith("RFQ not found")
    request_id = probe.auction()
    assert [probe.quote(request_id)["error"] for _ in range(2)] == [None, "duplicate_quote"]
    probe.wait(1)
    assert probe.quote(request_id, 30_000)["error"] == "rfq_expired"


def test_errors_of_protocol(probe):
    assert probe.say({"type": "auth"})["code"] == "ALREADY_AUTHENTICATED"
    assert probe.say("{")["code"] == probe.say({"type": "dance"})["code"] == "MALFORMED_JSON"
    assert [probe.say({"type": "pong"}).get("code") for _ in range(20)][-1] == "RATE_LIMITED"
    probe.venue.open(2)
    assert probe.say({"type": "pong"}, 2)["code"] == "NOT_AUTHENTICATED"
    assert probe.say(b"x", 2)["code"] == "BINARY_NOT_SUPPORTED"
    probe.venue.allowed = set()
    probe.wait(1)
    assert probe.say({"type": "pong"})["code"] == "UNKNOWN_MM"


def test_timers(probe):
    probe.venue.open(2)
    assert probe.wait(10)[0]["code"] == "AUTH_TIMEOUT"
    assert [frame.get("code", "ping") for frame in probe.wait(50)] == ["ping"] * 3 + [
        "HEARTBEAT_TIMEOUT"
    ]
    probe.log_in(3)
    for _ in range(239):
        probe.wait(15)
        probe.say({"type": "pong"}, 3)
    assert probe.wait(15)[0]["code"] == "AUTH_EXPIRED"


def test_bad_logins_earn_a_ban_and_sockets_are_capped():
    probe = Probe()
    assert [probe.log_in(n, OTHER).get("code") for n in range(4)] == [None] * 3 + ["AUTH_BANNED"]
    probe.wait(61)
    assert [probe.log_in(n) for n in range(10, 19)][-1]["code"] == "MM_CONNECTION_LIMIT"
    for socket in range(20, 37):
        probe.venue.open(socket)
    assert probe.wait(0)[0]["code"] == "UNAUTH_LIMIT"


def test_filters_and_the_bucket():
    probe = Probe(quotes_per_second=1)
    probe.log_in(topics=[{"kind": "price", "asset": "ETH"}, {"kind": "mention"}])
    request_id = probe.auction()
    assert not probe.delivered
    assert [probe.quote(request_id, 20_000 + n)["type"] for n in range(3)][1:] == [
        "quote_ack",
        "rate_limit",
    ]


@pytest.mark.parametrize(
    ("rivals", "order_type", "terms", "result"),
    [
        (2, 2, {"odds": 21_000}, "filled"),
        (2, 2, {"odds": 15_000}, "not_selected"),
        (0, 2, {"fill": 5}, "rfq_not_completed"),
        (0, 1, {"fill": 5}, "filled"),
    ],
)
def test_auctions(rivals, order_type, terms, result):
    probe = Probe(rivals=rivals)
    probe.log_in()
    probe.quote(probe.auction(order_type=order_type), **terms)
    [frame] = probe.wait(1)
    assert (frame["reason"] or frame["status"]) == result


def test_http_needs_a_token(probe):
    assert probe.venue.http(HttpRequest(1, "GET", "/v1/positions", {}, b"", 1)).status == 401
    assert probe.venue.http(HttpRequest(1, "POST", "/v1/auth/wallet", {}, b"[]", 1)).status == 400


@pytest.mark.parametrize("version", [1, 2])
def test_orders_are_checked_for_signature_and_replay(version):
    probe, body = Probe(version=version), vectors("longshot")[f"v{version}"]["order"]["body"]
    headers = {"authorization": f"Bearer {probe.venue._api.new_token(OURS.address.lower())}"}

    def post(body):
        return probe.venue.http(
            HttpRequest(1, "POST", "/v1/rfq", headers, json.dumps(body).encode(), 1)
        )

    first = post(body)
    probe.wait(120)  # past its expiry, a resend still finds the order
    assert json.loads(first.body)["request_id"] == json.loads(post(body).body)["request_id"]
    assert b"signature" in post(body | {"order": body["order"] | {"nonce": 1}}).body
    assert post(body | {"extra": 1}).status == 400


def test_derives_awkward_replies():
    venue = DeriveVenue()
    venue.advance(Now(0, EPOCH_MS))
    for socket in range(5):
        venue.open(socket)
    venue.receive(0, "ping")
    venue.receive(0, "{")
    venue.advance(Now(0.1, EPOCH_MS))
    limit, closed, pong, unparsable = (text for _, text in venue.outbox)
    assert (limit.partition(":")[0], closed, pong) == ("connectionLimitExceeded", None, "pong")
    assert json.loads(unparsable)["error"]["code"] == -32700
