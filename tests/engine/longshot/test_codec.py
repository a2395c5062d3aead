import ctypes
import json
import mmap
import tracemalloc
from array import array
from decimal import Decimal
from uuid import UUID

import numpy as np
import pytest
from msgspec import structs

from fuzz import naive
from quotewire import DecodeError, UsageError, longshot
from quotewire._core.json import dump
from quotewire._core.money import parse_scaled
from quotewire.longshot import Direction, Order, OrderLeg, Quote, _codec
from quotewire.longshot._order import order_bytes, signed_body
from quotewire.signing import Signer
from tests.support import LongshotHand, rfq_frame, sent, vectors

VECTORS = vectors("longshot")
SIGNER = Signer(VECTORS["private_key"])
LEGS = (OrderLeg(61619, Direction.UP), OrderLeg(61620, Direction.DOWN))
ORDER = Order(16_900_000, 10_100, LEGS, shield_on=True)
both_versions = pytest.mark.parametrize("version", [1, 2])


@both_versions
def test_rfq_vectors(version):
    for case in VECTORS[f"v{version}"]["rfqs"]:
        rfq = longshot.decode_rfq(case["data"])
        assert json.loads(dump(rfq)) | {"leg_count": rfq.leg_count} == case["decoded"]
        assert longshot.encode_rfq(rfq, version) == case["data"]


@both_versions
def test_quote_vectors(version):
    for case in VECTORS[f"v{version}"]["quotes"]:
        quote = Quote(case["odds"], case["max_fill_micros"])
        client_id = case.get("client_quote_id") and UUID(case["client_quote_id"])
        data = longshot.encode_quote(UUID(case["request_id"]), quote, SIGNER, version, client_id)
        assert (data, quote.liability_micros) == (case["data"], case["liability_micros"])
        decoded = longshot.decode_quote(data)
        assert (decoded.quote, decoded.client_quote_id) == (quote, client_id)
        if version == 1:
            assert _codec.token_of(naive.from_text(data)) == case["quote_fingerprint"]


def test_the_engine_turns_the_documented_rfq_into_the_expected_quote():
    hand = LongshotHand(lambda rfq: Quote(25_000, 1_000_000), signer=SIGNER).log_in()
    hand.skew_ms = 1712322299000 - hand.now.wall_ms
    actions = hand.feed({"type": "rfq", "data": VECTORS["v1"]["rfqs"][0]["data"]})
    assert sent(actions) == [{"type": "quote", "data": VECTORS["v1"]["quotes"][0]["data"]}]


@both_versions
def test_login_vectors(version):
    case, hand = VECTORS[f"v{version}"]["auth"], LongshotHand(signer=SIGNER)
    assert sent(hand.call("connected")) == [{"type": "auth"}]
    assert sent(hand.feed({"type": "auth_challenge", **case["challenge"]})) == [
        {
            "type": "auth_response",
            "wallet_address": VECTORS["address"],
            "signature": case["signature"],
        }
    ]


@both_versions
def test_order_vectors(version):
    case, stamp = VECTORS[f"v{version}"]["order"], (987654321, 1797724860000, version)
    assert order_bytes(ORDER, SIGNER.address, *stamp).hex() == case["signed_hex"]
    assert signed_body(ORDER, SIGNER, *stamp) == case["body"]


@pytest.mark.parametrize(
    ("offset", "value", "named"),
    [
        (56, 3, "order_type"),
        (57, 0, "leg_count"),
        (57, 9, "leg_count"),
        (58, 2, "version"),
        (80, 2, "market_kind"),
        (80, 1, "price_duration_secs"),
        (81, 2, "direction"),
        (83, 5, "price_asset"),
        (84, 7, "price_duration_secs"),
    ],
)
def test_a_bad_field_is_named(offset, value, named):
    data = bytearray(naive.from_text(rfq_frame(1, 0)["data"]))
    data[offset] = value
    with pytest.raises(DecodeError, match=named):
        longshot.decode_rfq(naive.to_text(data))


@pytest.mark.parametrize("data", ["", "AAAA", "A" * 342 + "==", "-" * 342, "\u00e9" * 342])
def test_a_bad_payload_is_refused(data):
    for decode in (longshot.decode_rfq, longshot.decode_quote):
        with pytest.raises(DecodeError):
            decode(data)


def test_what_does_not_fit_a_version_is_not_encoded():
    nine_legs = longshot.decode_rfq(VECTORS["v2"]["rfqs"][1]["data"])
    short_address = structs.replace(nine_legs, taker_metadata=longshot.TakerMetadata(0, "0x12"))
    for rfq, version in ((nine_legs, 1), (short_address, 2), (nine_legs, 3)):
        with pytest.raises(UsageError):
            longshot.encode_rfq(rfq, version)
    with pytest.raises(UsageError, match="client_quote_id"):
        longshot.encode_quote(UUID(int=1), Quote(20_000, 1), SIGNER, 1, UUID(int=2))


def test_remembered_legs_have_a_ceiling_and_stay_right_past_it():
    def leg_of(market):
        return longshot.decode_rfq(rfq_frame(1, 0, legs=[(10**9 + market, 0, 0)])["data"]).legs[0]

    first = leg_of(0)
    assert leg_of(0) is first
    assert [leg_of(n).market_id - 10**9 for n in range(1, 5000)] == list(range(1, 5000))
    assert (leg_of(0) == first, leg_of(0) is first) == (True, False)


def in_a_map(raw):
    (memory := mmap.mmap(-1, len(raw))).write(raw)
    return memory


BUFFERS = {
    "bytes": bytes,
    "bytearray": bytearray,
    "a slice of a view": lambda raw: memoryview(b"?" + raw + b"?")[1:-1],
    "an array of words": lambda raw: array("Q", raw),
    "two dimensions": lambda raw: np.frombuffer(raw, np.uint32).reshape(2, -1),
    "every other byte": lambda raw: np.frombuffer(raw, np.uint8).repeat(2)[::2],
    "ctypes": lambda raw: (ctypes.c_char * len(raw)).from_buffer_copy(raw),
    "a memory map": in_a_map,
}


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("wrap", BUFFERS.values(), ids=BUFFERS)
def test_an_rfq_is_read_from_any_buffer(wrap, version):
    rfq = longshot.decode_rfq(rfq_frame(7, 99)["data"])
    assert longshot.decode_rfq(wrap(naive.from_text(longshot.encode_rfq(rfq, version)))) == rfq


def test_a_buffer_is_not_copied_and_not_kept():
    buffer = bytearray(naive.from_text(data := rfq_frame(7, 99)["data"]))
    rfq = longshot.decode_rfq(buffer)
    buffer[16:57] = bytes(41)
    with pytest.raises(DecodeError, match="order_type 0") as kept:
        longshot.decode_rfq(buffer)
    buffer += bytes(10**7)  # raises if a view of it lives on
    tracemalloc.start()
    with pytest.raises(DecodeError, match="not 10000256"):
        longshot.decode_rfq(buffer)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (peak < 10**5, rfq, kept.type) == (True, longshot.decode_rfq(data), DecodeError)


@pytest.mark.parametrize(
    ("data", "error"), [(None, UsageError), (256, UsageError), (b"", DecodeError)]
)
def test_what_is_no_rfq_is_refused_in_words(data, error):
    with pytest.raises(error, match="an RFQ"):
        longshot.decode_rfq(data)


def test_amounts_are_exact():
    assert (parse_scaled("16.90", 6), parse_scaled("1.15", 4)) == (16_900_000, 11_500)
    for odds in (*range(10_001, 12_000), 9_999_999):
        body = dump(signed_body(structs.replace(ORDER, min_odds=odds), SIGNER, 1, 1, 1))
        assert json.loads(body, parse_float=Decimal)["order"]["min_odds"] * 10_000 == odds


@pytest.mark.parametrize("text", ["1.0000001", "1,5", "-1", "1e3", "nan", "", "\u0661"])
def test_an_inexact_amount_is_refused(text):
    with pytest.raises(UsageError):
        parse_scaled(text, 6)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"wager_micros": 499_999}, "wager must be from 0.50"),
        ({"min_odds": 10_000}, "min_odds must be from 1.0001 to 1000"),
        ({"legs": ()}, "1 to 8"),
        ({"legs": LEGS * 4 + LEGS[:1]}, "1 to 8"),
        ({"legs": (OrderLeg(0, Direction.UP),)}, "market_id must be from 1"),
        ({"legs": (OrderLeg(1, 2),)}, "direction"),
        ({"order_type": 3}, "order_type"),
        ({"use_app_tokens": True}, "use_app_tokens"),
    ],
)
def test_an_invalid_order_names_its_field(change, named):
    with pytest.raises(UsageError, match=named):
        structs.replace(ORDER, **change).check(1)


@pytest.mark.parametrize("text", ["61619", "61619:sideways", "DOGE:5m:up", "BTC:7m:up", "-1:up"])
def test_a_bad_leg_is_explained(text):
    with pytest.raises(UsageError, match="leg"):
        OrderLeg.parse(text)
