import json
from decimal import Decimal as D
from random import Random

import pytest
from msgspec import structs

from fuzz import cast
from quotewire import UsageError, derive, events
from quotewire._core.nonce import Nonces
from quotewire.derive import _signing as signing
from quotewire.derive._recovery import FATAL
from quotewire.options import OptionLeg, Side
from quotewire.signing import Signer
from quotewire.signing._hashing import keccak
from tests.support import EPOCH_MS, Hand, one, only, sent, simulated, vectors

VECTORS = vectors("derive")
QUOTE = {"quote_id": "q", "rfq_id": "r", "direction": "sell", "status": "open", "cancel_reason": ""}
QUOTE["legs"] = [
    {"instrument_name": "ETH-PERP", "direction": "buy", "amount": "2", "price": "125.5"}
]
RESULT = {
    "direction": "buy",
    "is_valid": True,
    "estimated_fee": "1.99",
    "up_liquidation_price": None,
}


@pytest.mark.parametrize("case", VECTORS["actions"], ids=lambda case: case["name"])
def test_action_vectors(case):
    given, place = case["input"], VECTORS["environments"][case["api"]][case["environment"]]
    domain = signing.domain_separator(place["chain_id"], place["verifying_contract"])
    assert f"0x{domain.hex()}" == place["domain_separator"]
    is_maker = case["kind"] == "quote"
    legs = [
        signing.SignedLeg(
            signing.address_word(leg["asset_address"]) + signing.word(int(leg["sub_id"])),
            D(leg["price"]),
            D(leg["amount"]),
            (leg["direction"] == given["direction"]) == is_maker,
        )
        for leg in given["legs"]
    ]
    data = (signing.quote_data if is_maker else signing.execute_data)(legs, D(given["max_fee"]))
    assert f"0x{signing.legs_hash(legs).hex()}" == case["legs_hash"]
    assert f"0x{keccak(data).hex()}" == case["encoded_data_hashed"]
    account = given["owner"], given["subaccount_id"], domain, place["rfq_module"]
    signer = signing.ActionSigner(Signer(given["private_key"]), *account)
    assert (
        signer.sign(data, int(given["nonce"]), given["signature_expiry_sec"]) == case["signature"]
    )


@pytest.mark.parametrize("case", VECTORS["logins"], ids=lambda case: case["name"])
def test_login_vectors(case):
    params = case["params"] | {"timestamp": str(case["params"]["timestamp"])}
    account = derive.Account(params["wallet"], 1, "mainnet")
    hand = Hand(derive.Maker("ws://sim", Signer(case["private_key"]), account))
    hand.skew_ms = int(params["timestamp"]) - EPOCH_MS
    hand.call("start")
    assert sent(hand.call("connected"))[0]["params"] == params


def test_nonces_never_repeat_whatever_the_clock_does():
    nonces = Nonces(Random(0))
    drawn = [nonces.next(EPOCH_MS - step // 500) for step in range(2000)]
    assert len(set(drawn)) == 2000
    assert {len(str(nonce)) for nonce in drawn} == {19}


@pytest.mark.parametrize(
    "account",
    [("0x12", 1, "testnet"), ("0x" + "1" * 40, -1, "testnet"), ("0x" + "1" * 40, 1, "moon")],
)
def test_a_bad_account_is_refused(account):
    with pytest.raises(UsageError):
        derive.Account(*account)


# Watching.


def watching():
    hand = Hand(derive.Maker("ws://sim", cast.TAKER, cast.DERIVE_TAKER))
    hand.call("start")
    [login] = sent(hand.call("connected"))
    [subscribe] = sent(hand.feed({"id": login["id"], "result": [2002]}))
    assert subscribe["params"] == {"channels": ["2002.best.quotes"]}
    actions = hand.feed(
        {"id": subscribe["id"], "result": {"current_subscriptions": ["2002.best.quotes"]}}
    )
    return hand, sent(actions)


def best_quotes(hand, *items):
    return hand.feed(
        {"method": "subscription", "params": {"channel": "2002.best.quotes", "data": items}}
    )


def test_a_watcher_that_is_no_maker_carries_on():
    hand, optional = watching()
    for request in optional[::-1]:  # replies may overtake each other
        actions = hand.feed({"id": request["id"], "error": {"code": 14027, "message": "no"}})
        assert one(actions, events.Notice).kind == "channel_refused"
    assert hand.engine.state == "ready"


@pytest.mark.parametrize("v2_fields", [{}, {"tx_hash": None, "tx_status": None}])
def test_the_best_quote_is_kept_per_rfq_and_direction(v2_fields):
    hand, _ = watching()
    best_quotes(
        hand, {"rfq_id": "r", "result": RESULT | {"best_quote": QUOTE | v2_fields}, "error": None}
    )
    best_quotes(hand, {"rfq_id": "r", "result": RESULT | {"direction": "sell", "best_quote": None}})
    assert hand.engine.best_quote("r", Side.BUY).best_quote.legs[0].price == D("125.5")
    assert hand.engine.best_quote("r", Side.SELL).best_quote is None
    best_quotes(hand, {"rfq_id": "r", "result": RESULT})
    assert hand.engine.best_quote("r", Side.BUY).best_quote is None
    [event] = best_quotes(
        hand, {"rfq_id": "r", "result": None, "error": {"code": 11101, "message": "gone"}}
    )
    assert (event.error.code, hand.engine.best_quote("r", Side.BUY)) == (11101, None)


def test_one_bad_item_loses_no_other():
    novel = {
        "rfq_id": "b",
        "result": RESULT | {"best_quote": QUOTE | {"status": "paused"}, "new": 1},
    }
    actions = best_quotes(
        watching()[0],
        {"rfq_id": "a"},
        {"result": 5},
        {"rfq_id": "x", "result": RESULT | {"estimated_fee": "NaN"}},
        novel,
    )
    assert [event.rfq_id for event in only(actions, derive.BestQuotePushed)] == ["a", "b"]
    assert len(only(actions, events.Ignored)) == 2


def test_too_many_sockets_backs_off():
    actions = watching()[0].feed("connectionLimitExceeded: 5 > 4")
    assert one(actions, events.Disconnected).retry_in >= 30


# Making.


def quoting(fail_next=None, **options):
    world, venue, client = simulated(
        "derive", venue_options={"rfqs_per_second": 0, "rival": False}, **options
    )
    venue.fail_next = fail_next or {}
    world.run(1)
    return world, venue, client


@pytest.mark.parametrize("code", FATAL)
def test_fatal_errors_stop_with_advice(code):
    _, _, client = quoting({"public/login": code})
    assert FATAL[code] in one(client.events, events.Stopped).error


def test_a_subaccount_that_is_not_ours_is_fatal():
    _, _, client = quoting(account=structs.replace(cast.DERIVE_MAKER, subaccount_id=5))
    assert "subaccount_id" in one(client.events, events.Stopped).error


def test_the_wrong_environment_is_caught_by_the_simulators_signature_check():
    world, venue, client = quoting(
        account=structs.replace(cast.DERIVE_MAKER, environment="mainnet")
    )
    venue.invent_rfq()
    world.run(3)
    assert "check environment" in one(client.events, events.Stopped).error


@pytest.mark.parametrize("step", ["public/login", "subscribe"])
def test_a_passing_failure_reconnects(step):
    world, _, client = quoting({step: -32603})
    assert world.run(5, until=lambda: client.of(events.Ready))


def test_the_request_budget_is_kept():
    world, venue, _ = simulated("derive", venue_options={"rfqs_per_second": 8})
    world.run(40)
    assert 100 < len(venue.quotes) < len(venue.rfqs)
    assert not venue.counts[-32000]


@pytest.mark.parametrize("code", [-32000, 11011, 11013, 11107, 11015])
def test_a_refusal_that_may_pass_is_priced_again(code):
    world, venue, client = quoting({"private/send_quote": code})
    venue.invent_rfq()
    assert world.run(35, until=lambda: len(venue.open_quotes()) == 2)
    assert str(code) in client.of(events.QuoteRejected)[0].reason


@pytest.mark.parametrize("code", [11104, 11106])
def test_an_rfq_that_is_over_is_dropped(code):
    world, venue, _ = quoting({"private/send_quote": code})
    venue.invent_rfq()
    world.run(70)
    assert (len(venue.quotes), venue.open_quotes()) == (1, [])


@pytest.mark.parametrize("code", [-32603, 9000, 11017])
def test_an_unknown_outcome_is_never_signed_again_blindly(code):
    world, venue, client = quoting({"private/send_quote": code})
    venue.invent_rfq()
    world.run(100)
    assert {quote.side for quote in venue.quotes.values()} == {"buy"}
    assert one(client.events, events.QuoteUnknown).quote.side == "sell"


def test_a_replace_can_half_succeed():
    world, venue, client = quoting({"create": 11000}, quote_lifetime=5)
    venue.invent_rfq()
    assert world.run(8, until=lambda: client.of(events.QuoteRejected))
    world.run(0.1)
    [standing] = venue.open_quotes()
    assert client.engine.liability_micros == standing.gross_premium * 10**6


def test_a_quote_that_ends_partly_filled_is_booked_at_that_part():
    world, venue, client = quoting()
    rfq = venue.invent_rfq()
    world.run(1)
    traded = venue.open_quotes()[0]
    whole = f'"legs_hash":"{traded.params["legs_hash"]}","fill_pct":"1"'
    client.on_message = lambda text: text.replace(whole, whole.replace('"1"', '"0.9"'))
    venue.end_rfq(rfq, "expired")
    world.run(1)
    assert one(client.events, events.Filled).fill.id == traded.id
    assert client.engine.liability_micros == traded.gross_premium * 900_000


def test_a_drop_cancels_our_quotes():
    world, venue, client = quoting()
    venue.invent_rfq()
    world.run(1)
    client.kill()
    world.run(1)
    assert {quote.reason for quote in venue.quotes.values()} == {"cancel_on_disconnect"}


# Taking.


def taking(direction=Side.BUY, limit=10**6, tamper=None, fail_next=None):
    world, venue, maker = quoting(fail_next)
    client = world.add(derive.Taker("ws://sim/v3/ws", cast.TAKER, cast.DERIVE_TAKER, rng=Random(0)))
    if tamper:
        client.on_message = lambda text: json.dumps(json.loads(text, object_hook=tamper))
    names = sorted(venue.marks)
    legs = (OptionLeg(names[3], Side.SELL, D("0.1")), OptionLeg(names[0], Side.BUY, D(1)))
    order = derive.Order(legs, direction, D(limit), D(50))

    def job(method, *args, **options):
        client.events.clear()
        client.call(getattr(client.engine, method), *args, **options)
        endings = events.TakerDone | events.TakerFailed | events.OrderUnknown
        assert world.run(120, until=lambda: client.of(endings))
        world.run(0.1)
        return client.of(endings)[0]

    return job, order, venue, maker, client


@pytest.mark.parametrize(("direction", "limit"), [(Side.BUY, 10**6), (Side.SELL, 0)])
def test_a_taker_and_a_maker_trade(direction, limit):
    job, order, venue, maker, _ = taking(direction, limit)
    reply = job("take", order).reply
    [trade] = venue.trades
    assert (reply["status"], D(reply["total_cost"]), trade.side) == (
        "filled",
        trade.cost,
        direction.opposite,
    )
    assert one(maker.events, events.Filled).fill.price == trade.cost * (
        1 if direction is Side.BUY else -1
    )


def test_the_steps_can_be_taken_one_at_a_time():
    job, order, venue, _, _ = taking()
    first, second = (job("send_rfq", order).reply["rfq_id"] for _ in range(2))
    assert job("execute", first).reply["status"] == "filled"
    assert job("cancel_rfq", second).reply["status"] == venue.rfqs[second].status == "cancelled"
    assert "not open" in job("execute", first).error


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("legs_hash", "0x00", "legs_hash does not match"),
        ("price", "1", "legs_hash does not match"),
        ("amount", "7", "not for the legs"),
        ("is_valid", False, "would refuse"),
        ("estimated_fee", "51", "above max_fee"),
    ],
)
def test_a_quote_that_fails_our_checks_is_not_signed(key, value, cause):
    job, order, venue, _, _ = taking(
        tamper=lambda item: item | {key: value} if key in item else item
    )
    assert cause in job("take", order, patience=3).error
    assert (venue.trades, [rfq.status for rfq in venue.rfqs.values()]) == ([], ["cancelled"])


@pytest.mark.parametrize(("direction", "limit"), [(Side.BUY, 1), (Side.SELL, 10**6)])
def test_the_limit_is_checked_here_even_if_the_venue_does_not(direction, limit):
    job, order, venue, _, _ = taking(direction, limit)
    send = venue._send_rfq
    venue._send_rfq = lambda owner, params: send(owner, {"legs": params["legs"]})
    assert "outside the limit" in job("take", order, patience=3).error
    assert not venue.trades


@pytest.mark.parametrize(
    "failure", [{"private/execute_quote": 11104}, {"private/send_rfq": -32000}]
)
def test_a_lost_race_or_a_rate_limit_is_tried_again(failure):
    job, order, _, _, _ = taking(fail_next=failure)
    assert job("take", order).reply["status"] == "filled"


def test_an_execution_with_no_reply_is_looked_up_and_not_repeated():
    def lose_reply(item):
        return {} if str(item.get("id")).startswith("execute") else item

    job, order, venue, _, _ = taking(tamper=lose_reply)
    assert (job("take", order).reply["status"], len(venue.trades)) == ("filled", 1)
    job, order, venue, _, _ = taking(fail_next={"private/execute_quote": 9000})
    assert "no trade" in job("take", order).error
    job, order, _, _, _ = taking(
        tamper=lambda item: {} if "pagination" in item else lose_reply(item)
    )
    assert isinstance(job("take", order), events.OrderUnknown)


@pytest.mark.parametrize(
    "legs",
    [
        [],
        [("ETH-PERP", 1)] * 2,
        [("ETH-PERP", 1), ("BTC-PERP", 1)],
        [("ETH-PERP", 0)],
        [("ETH-PERP", "1e-13")],
    ],
)
def test_a_bad_order_is_refused_locally(legs):
    with pytest.raises(UsageError):
        derive.Order(
            tuple(OptionLeg(name, Side.BUY, D(size)) for name, size in legs), Side.BUY, D(1), D(1)
        )
