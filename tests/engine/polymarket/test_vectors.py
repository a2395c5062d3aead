"""Against values that polymarket-client 0.14.0 produced or accepted."""

import hashlib
import json
from random import Random

import pytest

from quotewire import HttpRequest, UsageError, events
from quotewire.polymarket import (
    Account,
    BookFeed,
    Catalogue,
    Credentials,
    Leg,
    Legs,
    Limits,
    Login,
    Maker,
    Quote,
    RfqSeen,
    Traded,
    _frames,
    _ids,
    _orders,
)
from quotewire.polymarket._account import private_headers
from quotewire.polymarket._prices.legs import Entry
from quotewire.signing import Signer
from quotewire.testing._polymarket import chain
from tests.support import EPOCH_MS, Hand, one, only, sent, vectors

V = vectors("polymarket")
SIGNER = Signer(hashlib.sha256(V["key"]["private_key_is_sha256_of"].encode()).digest())
CREDENTIALS = Credentials(*V["key"]["made_up_api_credentials"].values())
ACCOUNTS = {
    name: Account(SIGNER, kind, wallet)
    for kind, (name, wallet) in enumerate(V["key"]["wallets"].items())
}
QUOTES, AT_MS = V["quotes"]["cases"], 1_797_735_600_000
LEG, OTHER_LEG = V["combo_ids"]["cases"][0]["leg_position_ids"]


def at_the_vectors_time(engine):
    hand = Hand(engine)
    hand.skew_ms = AT_MS - EPOCH_MS
    hand.call("start")
    return hand


def logged_in(strategy, wallet="DEPOSIT_WALLET", salt=0):
    class Salted(Random):
        def getrandbits(self, bits):
            return salt

    options = {"limits": Limits(total=10**18), "data_url": "http://sim", "rng": Salted()}
    hand = at_the_vectors_time(
        Maker("ws://sim", ACCOUNTS[wallet], CREDENTIALS, strategy, **options)
    )
    hand.call("connected")
    hand.feed({"type": "auth", "success": True})
    return hand


def test_constants():
    ours = (_orders.DOMAIN, _orders.ORDER_TYPE, _orders.WRAPPER_TYPE)
    names = ("domain_separator", "order_typehash", "typed_data_sign_typehash")
    assert ["0x" + each.hex() for each in ours] == [V["constants"][name] for name in names]


@pytest.mark.parametrize("case", V["combo_ids"]["cases"])
def test_tokens_follow_from_legs(case):
    legs = case["legs_given"]
    tokens = [str(int.from_bytes(_ids.token_of(legs, side))) for side in ("YES", "NO")]
    assert tokens == [case["yes_position_id"], case["no_position_id"]]
    assert _ids.condition_id_of(_ids.key_of(_ids.token_of(legs, "NO"))) == case["condition_id"]
    assert str(chain.yes_token(map(int, legs))) == case["yes_position_id"]


@pytest.mark.parametrize("case", [each for each in QUOTES if each["source"] == "collateral"])
def test_an_rfq_gets_the_very_quote(case):
    quote = case["quote"]
    terms = Quote(int(quote["price_e6"]), int(quote["size_e6"]))
    hand = logged_in(lambda _: terms, case["wallet_type"], int(quote["signed_order"]["salt"]))
    assert sent(hand.feed(case["request"])) == [quote]
    assert hand.engine.liability_micros == int(quote["signed_order"]["makerAmount"])


@pytest.mark.parametrize("case", QUOTES)
def test_every_order_is_signed_alike_and_the_simulator_agrees(case):
    order = case["quote"]["signed_order"]
    salt, token, give, get, at = (
        int(order[name]) for name in ("salt", "tokenId", "makerAmount", "takerAmount", "timestamp")
    )
    signer = _orders.OrderSigner(ACCOUNTS[case["wallet_type"]], order["side"])
    assert json.loads(signer.sign(salt, token.to_bytes(32), str(token), give, get, at)) == order
    assert chain.key_behind_order(order) == SIGNER.address.lower()
    assert chain.key_behind_order(order | {"salt": "1"}) != SIGNER.address.lower()


def test_the_size_is_the_whole_request_by_default():
    hand = logged_in(lambda _: Quote(137_000))
    assert sent(hand.feed(QUOTES[0]["request"]))[0]["size_e6"] == "72992700"


def test_http_signatures():
    hand = at_the_vectors_time(Login("http://sim", SIGNER))
    headers = one(hand.call("login"), HttpRequest).headers
    assert headers["POLY_SIGNATURE"] == V["l1_auth"]["signature"]
    for case in V["l2_hmac"]["cases"]:
        request = case["method"] + case["path"] + (case["body"] or "")
        headers = private_headers(ACCOUNTS["EOA"], CREDENTIALS, case["timestamp"], request)
        assert headers["POLY_SIGNATURE"] == case["signature"]


def test_client_frames():
    *logins, cancel, confirm, decline = V["client_frames"]["frames"]
    assert [sent(logged_in(None, wallet).log)[0] for wallet in ACCOUNTS] == logins
    frames = {each["type"]: each for each in reversed(V["server_frames"]["frames"])}

    def quoted(at_last_look):
        answers = iter([Quote(137_000), at_last_look])
        hand = logged_in(lambda _: next(answers))
        hand.feed(frames["RFQ_REQUEST"])
        hand.feed(frames["ACK_RFQ_QUOTE"])
        return hand

    assert sent(quoted(None).call("withdraw", cancel["rfq_id"])) == [cancel]
    assert sent(quoted(True).feed(frames["RFQ_CONFIRMATION_REQUEST"])) == [confirm]
    assert sent(quoted(False).feed(frames["RFQ_CONFIRMATION_REQUEST"])) == [decline]


def test_server_frames_are_all_read():
    hand = logged_in(None)
    for frame in V["server_frames"]["frames"]:
        assert _frames.decode(json.dumps(frame))
        if frame["type"] != "auth":
            hand.feed(frame)
    assert not only(hand.log, events.Ignored)
    assert [each.rfq.value_e6 for each in only(hand.log, RfqSeen)] == [10_000_000, 7_333_333]
    assert one(hand.log, Traded).size_e6 == 72_992_700


@pytest.mark.parametrize("case", V["server_frames_dropped"]["cases"], ids=lambda it: it["why"])
def test_what_the_client_drops_is_not_quoted(case):
    actions = logged_in(lambda _: Quote(137_000)).feed(case["frame"])
    assert (sent(actions), len(only(actions, events.Ignored))) == ([], 1)


@pytest.mark.parametrize("code", V["error_codes"]["codes"])
def test_a_refusal_frees_the_quote_unless_the_venue_failed(code):
    hand, request = logged_in(lambda _: Quote(137_000)), QUOTES[0]["request"]
    hand.feed(request)
    error = {"type": "RFQ_ERROR", "rfq_id": request["rfq_id"], "code": code, "error": "x"}
    hand.feed(error | {"request_type": "RFQ_QUOTE"})
    faults = ("SERVICE_UNAVAILABLE", "INTERNAL_ERROR", "TRADE_SUBMISSION_FAILED", "REQUEST_FAILED")
    assert bool(hand.engine.liability_micros) == (code in faults)


def test_the_lists_make_one_exact_fill():
    hand, replies = logged_in(lambda _: Quote(137_000)), V["http_replies"]["cases"]
    request = one(hand.wait(0), HttpRequest)
    hand.feed(QUOTES[0]["request"])
    for frame in V["server_frames"]["frames"][3:5]:
        hand.feed(frame)
    assert hand.engine.liability_micros == 62_992_701
    hand.serve([request], replies)
    hand.serve(hand.wait(1), replies)
    [fill] = hand.engine.fills
    assert (fill.liability_micros, fill.size, fill.estimated) == (34_520_000, 40, False)
    assert one(hand.wait(1) + hand.log, events.Filled) and len(fill.legs) == 2


def test_the_catalogue_and_the_feed():
    legs = Legs()
    catalogue = Hand(Catalogue("http://sim", "http://sim", legs))
    catalogue.serve(catalogue.call("start"), V["http_replies"]["cases"])
    assert legs.get(LEG, 0) == Leg(LEG, "Made up", "Yes", tags=("sports",))
    legs.entries[LEG] = Entry(book_id=LEG)
    feed = at_the_vectors_time(BookFeed("ws://sim", legs))
    hello = {"type": "market", "assets_ids": [LEG], "custom_feature_enabled": True}
    assert sent(feed.call("connected")) == [hello]
    seen = []
    for frame in V["market_feed"]["frames"]:
        feed.feed(frame)
        leg = legs.get(LEG, 2)
        seen.append((leg.bid_e6, leg.bid_depth_e6, leg.ask_e6, leg.ask_depth_e6, leg.age))
    after = (340_000, 0, 370_000, 80_000_000, 2)
    assert seen == [(350_000, 100_000_000, 370_000, 80_000_000, 2), after, after]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((1,), "needs `wallet`"),
        ((0, V["key"]["wallets"]["POLY_PROXY"]), "set signature_type"),
        ((2, V["key"]["wallets"]["POLY_PROXY"].replace("C", "c", 1)), "checksum"),
        ((3, "0x" + "ab" * 32), "40 hex digits$"),
        ((4,), "signature_type is 0"),
    ],
)
def test_a_wrong_account_is_explained(arguments, words):
    with pytest.raises(UsageError, match=words):
        Account(SIGNER, *arguments)
