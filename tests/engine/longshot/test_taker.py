import base64
import json
from random import Random

import pytest
from eth_account import Account
from eth_account.messages import encode_defunct
from msgspec import structs

from fuzz import cast
from quotewire import HttpRequest, UsageError
from quotewire.events import Filled, OrderUnknown, TakerDone, TakerFailed
from quotewire.longshot import LoggedIn, Order, OrderLeg, OrderSubmitted, OrderType, Taker
from tests.support import EPOCH_MS, TOKEN, Hand, one, only, simulated

ORDER = Order(16_900_000, 11_500, (OrderLeg.parse("61619:up"),))
LOGIN = {"session_token": TOKEN, "user_id": "user-1"}
DONE = {"request_id": "r1", "status": "completed"}


def taking(version, **options):
    world, venue, maker = simulated(
        f"longshot-v{version}", venue_options={"rfqs_per_second": 0, "rivals": 0}
    )
    client = world.add(Taker(cast.API, cast.TAKER, rng=Random(0), **options))
    world.run(1)

    def job(method, *args):
        client.events.clear()
        client.call(getattr(client.engine, method), *args)
        assert world.run(90, until=lambda: client.of(TakerDone | TakerFailed | OrderUnknown))
        return client.events[-1]

    return job, world, venue, maker, client


def submitted(**options):
    hand = Hand(Taker(cast.API, cast.TAKER, version=1, rng=Random(0), **options))
    request = one(hand.reply(one(hand.call("submit", ORDER), HttpRequest), LOGIN), HttpRequest)
    return hand, request


@pytest.mark.parametrize("version", [1, 2])
def test_an_order_reaches_a_maker_and_fills_both_sides(version):
    job, _, _, maker, client = taking(version)
    legs = (
        OrderLeg.parse("btc:5m:UP"),
        *[OrderLeg.parse(f"{n}:down") for n in range(1, 7 + version)],
    )
    order = Order(1_000_000, 11_500, legs, OrderType.IOC, True, use_app_tokens=version == 2)
    reply = job("submit", order).reply
    assert (reply["status"], reply["odds"]) == ("completed", 2 ** len(legs))
    assert one(maker.events, Filled).fill.request_id == reply["request_id"]
    assert one(client.events, LoggedIn).address == cast.TAKER.address
    assert job("follow", reply["request_id"]).reply == reply


@pytest.mark.parametrize("version", [1, 2])
def test_markets_are_listed_through_every_page(version):
    assert len(taking(version)[0]("list_markets").reply["markets"]) == 120


def test_estimates_exist_only_in_v2():
    assert taking(2)[0]("estimate", ORDER).reply["quotable"]
    assert "version 2" in taking(1)[0]("estimate", ORDER).error


def test_an_order_can_be_cancelled_once():
    job, world, _, _, client = taking(2)
    client.call(client.engine.submit, ORDER)
    world.run(1, until=lambda: client.of(OrderSubmitted))
    request_id = client.of(OrderSubmitted)[0].request_id
    assert job("cancel", request_id).reply["cancelled"] is True
    world.run(1)
    assert client.events[-1].reply["status"] == "cancelled"
    assert job("cancel", request_id).reply["cancelled"] is False


def test_lost_replies_never_trade_twice():
    job, _, venue, _, _ = taking(2)
    job("login")
    venue.faults.http_lost = 0.5
    endings = [job("submit", ORDER) for _ in range(10)]
    assert not only(endings, TakerFailed)
    assert len(venue.exchange.auctions) == 10


def test_the_simulator_refuses_an_expired_order():
    job, _, _, _, client = taking(1)
    job("login")
    client.skew_ms = -61_000
    assert "expired" in job("submit", ORDER).error


@pytest.mark.parametrize(
    ("version", "text"),
    [
        (1, "Sign in to longshot.xyz\n\nAddress: {}\nTimestamp: {}"),
        (
            2,
            "Longshot Wallet Authentication\n\nVersion: 1\n"
            "Domain: x.test\nAuth Address: {}\nTimestamp: {}",
        ),
    ],
)
def test_the_login_text(version, text):
    hand = Hand(Taker(cast.API, cast.TAKER, version=version, domain="x.test"))
    body = json.loads(one(hand.call("login"), HttpRequest).body)
    message = encode_defunct(text=text.format(cast.TAKER.address, EPOCH_MS))
    assert (
        Account.recover_message(message, signature=base64.b64decode(body["signature"]))
        == body["address"]
    )
    assert set(body) == {"address", "signature", "message" if version == 1 else "signed_at_ms"}


@pytest.mark.parametrize(
    ("status", "body"), [(0, b""), (502, b"<html>"), (200, b""), (200, b"{}"), (429, b"")]
)
def test_the_same_signed_order_is_resent(status, body):
    hand, first = submitted()
    assert not only(hand.reply(first, body, status, retry_after="3") + hand.wait(2.9), HttpRequest)
    again = one(hand.wait(0.5), HttpRequest)
    assert again.body == first.body
    assert one(hand.reply(again, DONE), TakerDone).reply == DONE


def test_an_outcome_that_stays_unknown_says_how_to_look_it_up():
    hand, first = submitted()
    unknown = one(hand.wait(60), OrderUnknown)
    assert (unknown.user, unknown.nonce) == (
        cast.TAKER.address,
        json.loads(first.body)["order"]["nonce"],
    )
    assert len({request.body for request in only(hand.log, HttpRequest)[1:]}) == 1


def test_a_refusal_is_final_only_if_nothing_could_have_landed():
    hand, first = submitted()
    assert "HTTP 403, NOPE" in one(hand.reply(first, {"code": "NOPE"}, 403), TakerFailed).error
    hand, first = submitted()
    hand.reply(first, b"", 500)
    assert only(hand.reply(one(hand.wait(1), HttpRequest), {"error": "expired"}, 400), OrderUnknown)


def test_a_401_logs_in_again_once():
    hand, first = submitted()
    actions = hand.serve([first], {"auth/wallet": LOGIN, "/v1/rfq": 401})
    assert [request.url[-3:] for request in only(actions, HttpRequest)] == ["rfq", "let", "rfq"]
    assert "401" in one(actions, TakerFailed).error


@pytest.mark.parametrize(
    "answer", [{"request_id": "r1", "status": "pondering"}, b"<html>", 404, 401]
)
def test_polling_goes_on_to_a_deadline(answer):
    hand, first = submitted(patience=5)
    actions = hand.reply(first, DONE | {"status": "pending"})
    for _ in range(100):
        actions += hand.serve(hand.wait(0.1), {"auth/wallet": LOGIN, "/r1": answer})
    assert one(actions, OrderUnknown).request_id == "r1"


def test_stopping_mid_order_is_reported():
    assert only(submitted()[0].call("stop"), OrderUnknown)


def test_nonces_never_repeat_at_a_frozen_clock():
    hand, first = submitted()
    requests = [first, *(one(hand.call("submit", ORDER), HttpRequest) for _ in range(200))]
    assert len({json.loads(request.body)["order"]["nonce"] for request in requests}) == 201


@pytest.mark.parametrize(
    ("routes", "cause"),
    [
        ({"price-markets": 418}, "cannot reach the API"),
        ({"auth/wallet": b"<html>"}, "not a JSON object"),
        ({"auth/wallet": b""}, "empty body"),
        ({"auth/wallet": {}}, "no session_token"),
        ({"auth/wallet": LOGIN | {"auth_wallet_address": "0xother"}}, "must sign as"),
        ({"auth/wallet": LOGIN, "/v1/markets/current": {"market": None}}, "no current market"),
    ],
)
def test_a_bad_reply_gives_a_clear_error(routes, cause):
    hand = Hand(Taker(cast.API, cast.TAKER))
    actions = hand.call("submit", structs.replace(ORDER, legs=(OrderLeg.parse("BTC:5m:up"),)))
    assert cause in one(hand.serve(actions, routes), TakerFailed).error


def test_a_preview_needs_neither_key_nor_network():
    hand = Hand(Taker(cast.API, None))
    assert one(hand.call("prepare", ORDER), TakerDone).reply["status"] == "not_sent"
    assert "key" in one(hand.call("submit", ORDER), TakerFailed).error
    hand.call("stop")
    with pytest.raises(UsageError):
        hand.call("login")


def test_an_order_that_is_not_found_says_so_at_once():
    job, world, *_ = taking(2)
    assert "has no order with this id" in job("follow", "no-such-id").error
    assert world.time < 2


@pytest.mark.parametrize("method", ["follow", "cancel"])
def test_stopping_a_job_about_an_earlier_order_leaves_it_unknown(method):
    hand = Hand(Taker(cast.API, cast.TAKER, version=1))
    hand.call(method, "r1")
    assert one(hand.call("stop"), OrderUnknown).request_id == "r1"
