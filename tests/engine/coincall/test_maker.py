import json
import pickle
from decimal import Decimal as D

import pytest

from fuzz import cast
from quotewire import Connect, HttpReply, UsageError, coincall, events
from quotewire.coincall._signing import signed_request, signed_url
from quotewire.options import OptionQuoted
from tests.support import Hand, one, sent, simulated, vectors

VECTORS = vectors("coincall")
CREDENTIALS = coincall.Credentials(VECTORS["api_key"], VECTORS["api_secret"])
BIG = 2_111_222_333_444_555_667
LEG = {
    "instrumentName": "KASUSD-5SEP27-0.1800-P",
    "quantity": "6.0E-4",
    "price": 2902.39496504,
    "side": "BUY",
}
RFQ = {"requestId": BIG, "state": "ACTIVE", "expiryTime": 1_900_000_000_000, "legs": [LEG]}
QUOTE = {"quoteId": BIG + 1, "requestId": str(BIG), "userId": 7, "state": "OPEN", "legs": [LEG]}
TRADE_LEG = LEG | {
    "createTime": "1797724800000",
    "tradeId": BIG + 3,
    "fee": "0",
    "reduceOnly": None,
}
TRADE = {
    "blockTradeId": BIG + 2,
    "quoteId": BIG + 1,
    "requestId": BIG,
    "role": "MAKER",
    "legs": [TRADE_LEG],
}


def watching(**options):
    hand = Hand(coincall.Maker("ws://sim/options", CREDENTIALS, **options))
    hand.call("start")
    for frame in sent(hand.call("connected"))[::-1]:
        hand.feed({"action": "SUBSCRIBE", "dataType": frame["dataType"], "result": "success"})
    assert hand.engine.state == "ready"
    return hand


def push(hand, code, body):
    return hand.feed({"dt": code, "c": 20, "d": body, "ts": 1})


def quiet(**options):
    world, venue, client = simulated("coincall", venue_options={"rfqs_per_second": 0, **options})
    world.run(1)
    return world, venue, client


@pytest.mark.parametrize(("case", "name"), [*zip(VECTORS["ws"], ("uuid", "apiKey"), strict=True)])
def test_url_vectors(case, name):
    credentials = coincall.Credentials(VECTORS["api_key"], VECTORS["api_secret"], name)
    assert signed_url(credentials, case["base_url"], VECTORS["ts"]) == case["url"]


@pytest.mark.parametrize("case", VECTORS["rest"], ids=lambda case: case["name"])
def test_rest_vectors(case):
    call = case["method"], case["path"], case["params"], VECTORS["ts"]
    request = signed_request(CREDENTIALS, *call, as_form=case["encoding"] == "form")
    assert (request.target, request.headers) == (case.get("target", case["path"]), case["headers"])
    assert request.body.decode() == case.get("body", "")


def test_credentials_stay_hidden_and_are_checked():
    assert repr(CREDENTIALS) == "Credentials(...)"
    with pytest.raises(UsageError):
        pickle.dumps(CREDENTIALS)
    for bad in (("", "s"), ("a key", "s"), ("key", "s", "name")):
        with pytest.raises(UsageError):
            coincall.Credentials(*bad)


def test_a_secret_that_holds_another_is_blanked_whole():
    engine = watching().engine
    for secret in ("inside", "all inside this"):
        engine._keep_secret(secret)
    assert engine.redact("all inside this, inside") == "[redacted], [redacted]"


def test_heartbeats_are_watched_and_each_url_is_signed_afresh():
    hand = watching()
    assert sent(hand.wait(5)) == [{"action": "heartbeat"}]
    assert hand.feed({"c": 11, "rc": 1}) == []
    assert "silent" in one(hand.wait(21), events.Disconnected).reason
    assert len({action.url for action in hand.log if isinstance(action, Connect)}) == 2


def test_unsubscribing_waits_for_its_ack():
    hand = watching()
    assert sent(hand.call("unsubscribe", ["rfqquote"])) == [
        {"action": "unSubscribe", "dataType": "rfqQuote"}
    ]
    assert "rfqQuote" in hand.engine.subscriptions
    hand.feed({"action": "UNSUBSCRIBE", "dataType": "rfqQuote", "result": "success"})
    assert "rfqQuote" not in hand.engine.subscriptions
    with pytest.raises(UsageError):
        hand.call("unsubscribe", hand.engine.subscriptions)


def test_loose_types_come_out_exact():
    hand = watching()
    old_leg = {key.replace("side", "tradeSide"): value for key, value in LEG.items()}
    rfq = one(push(hand, 28, RFQ | {"legs": [old_leg], "new": 1}), coincall.RfqPushed).rfq
    leg = rfq.legs[0]
    assert (rfq.request_id, leg.side, leg.quantity, leg.price) == (
        str(BIG),
        "BUY",
        D("0.0006"),
        D("2902.39496504"),
    )
    for code in (130, 20, 30):
        assert one(push(hand, code, QUOTE), coincall.QuotePushed).quote.quote_id == str(BIG + 1)
    leg = one(push(hand, 22, TRADE), coincall.TradePushed).trade.legs[0]
    assert (leg.trade_id, leg.create_time) == (str(BIG + 3), 1797724800000)
    assert one(push(hand, 23, {"requestId": BIG, "legs": [LEG]}), coincall.PublicTradePushed)
    assert one(push(hand, 20, {"msg": "the old channel"}), events.Ignored).kind == "unknown"


def test_an_unknown_value_keeps_the_message_but_is_not_quoted():
    hand = watching(strategy=lambda rfq: 1 / 0, api_url=cast.API, limits=cast.ROOMY)
    for change in ({"state": "PAUSED"}, {"requestId": 1, "legs": [LEG | {"side": "BOTH"}]}):
        actions = push(hand, 28, RFQ | change)
        assert one(actions, coincall.RfqPushed)
        assert one(actions, events.Skipped).reason == "unreadable"


def test_final_states_stay_final_and_a_fill_is_booked_once():
    hand = watching(strategy=lambda rfq: None, api_url=cast.API, limits=cast.ROOMY)
    push(hand, 28, RFQ | {"state": "TRADED_AWAY"})
    assert push(hand, 28, RFQ) == []
    for code, body in [
        (22, TRADE),
        (130, QUOTE),
        (130, QUOTE | {"state": "FILLED"}),
        (22, TRADE),
    ] * 2:
        push(hand, code, body)
    push(hand, 22, TRADE | {"quoteId": 5, "role": "TAKER"})
    assert (
        one(hand.log, events.Filled).fill.liability_micros
        == hand.engine.liability_micros
        == 1_741_437
    )


def lose_quote_pushes(client):
    client.on_message = lambda text: '{"c":11}' if "quoteId" in text else text


def test_50012_adopts_the_open_quote():
    world, venue, client = quiet(read_lag=0)
    rfq = venue.invent_rfq()
    lose_quote_pushes(client)
    theirs = venue._add_quote(rfq, None, "sell", [D(5)] * len(rfq.legs))
    world.run(1)
    assert "50012" in one(client.events, events.QuoteRejected).reason
    assert client.of(OptionQuoted)[-1].quote.quote_id == theirs.id
    assert (
        client.engine.liability_micros == sum(q.gross_premium for q in venue.open_quotes()) * 10**6
    )


@pytest.mark.parametrize("landed", [True, False])
def test_a_timed_out_create_is_unknown_until_read_back(landed):
    world, venue, client = quiet(read_lag=10)
    serve = venue.http

    def lose_creates(request):
        if "create" not in request.url:
            return serve(request)
        if landed:
            serve(request)
        return HttpReply(request.id, 0)

    venue.http = lose_creates
    venue.invent_rfq()
    lose_quote_pushes(client)
    world.run(9)
    assert (len(client.of(events.QuoteUnknown)), len(client.of(OptionQuoted))) == (2, 2)
    assert client.engine.liability_micros > 0
    ending = events.QuoteAccepted if landed else events.QuoteClosed
    assert world.run(160, until=lambda: len(client.of(ending)) == 2)
    assert landed or world.time > 120


@pytest.mark.parametrize("encodings", [("json",), ("form",), ()])
def test_a_cancel_tries_json_then_a_form_then_cancels_all(encodings):
    world, venue, _ = quiet(cancel_encodings=encodings)
    venue.invent_rfq()
    world.run(1)
    first = venue.open_quotes()
    for base in ("BTC", "ETH"):
        venue.move(base, 1)
    world.run(1)
    assert [quote.status for quote in first] == ["cancelled"] * 2


def test_trades_are_paged():
    world, venue, client = quiet()
    client.stall()
    for _ in range(100):
        venue._trade(
            venue._add_quote(rfq := venue.invent_rfq(), None, "buy", [D(1)] * len(rfq.legs))
        )
    world.run(40)
    assert len(client.of(events.Filled)) == 100


def test_nothing_is_quoted_until_the_venues_state_has_been_read():
    world, venue, client = simulated("coincall")
    client.on_http_reply = lambda request, reply: HttpReply(
        reply.id, 200, json.dumps({"code": 0, "data": None}).encode()
    )
    world.run(20)
    assert (venue.quotes, client.engine.why_not_quoting) == ({}, "reading the venue's state")
    assert client.of(coincall.RfqPushed)


def test_a_wrong_secret_is_fatal():
    wrong = coincall.Credentials(cast.CoincallVenue.KEY, "wrong-secret")
    world, _, client = simulated("coincall", credentials=wrong)
    world.run(20)
    assert "COINCALL_API_SECRET" in one(client.events, events.Stopped).error


def test_a_missing_permission_is_fatal():
    world, _, client = simulated("coincall")
    client.on_http_reply = lambda _, reply: HttpReply(reply.id, 200, b'{"code":7001,"msg":"no"}')
    world.run(5)
    assert "Trade permission" in one(client.events, events.Stopped).error


def refusing_creates(client, status, body, retry_after=None):
    def on_http_reply(request, reply):
        return HttpReply(reply.id, status, body, retry_after) if "create" in request.url else reply

    client.on_http_reply = on_http_reply


@pytest.mark.parametrize(("retry_after", "wait"), [(None, 10), ("60", 60)])
def test_a_gateways_refusal_is_shown_and_waited_out(retry_after, wait):
    world, venue, client = quiet()
    refusing_creates(client, 403, b"<html>Forbidden</html>", retry_after)
    venue.invent_rfq()
    world.run(wait - 1)
    assert "Coincall refuses our quotes: HTTP 403" in client.engine.why_not_quoting
    assert "quote/create/v1: HTTP 403" in client.of(events.VenueError)[0].message
    assert len(client.of(OptionQuoted)) == 2
    client.on_http_reply = lambda _, reply: reply
    assert world.run(2, until=lambda: client.engine.why_not_quoting is None)


@pytest.mark.parametrize("code", [10582, 10103, 10596])
def test_an_internal_error_leaves_a_create_unknown(code):
    world, venue, client = quiet()
    refusing_creates(client, 200, json.dumps({"code": code, "msg": "oops"}).encode())
    venue.invent_rfq()
    lose_quote_pushes(client)
    world.run(0.1)
    assert (len(client.of(events.QuoteUnknown)), client.of(events.QuoteRejected)) == (2, [])


@pytest.mark.parametrize("code", [10555, 10519, 10563, 4006])
def test_a_key_that_may_not_trade_stops_the_engine(code):
    world, venue, client = quiet()
    refusing_creates(client, 200, json.dumps({"code": code, "msg": "frozen"}).encode())
    venue.invent_rfq()
    world.run(3)
    assert f"{code} frozen: the venue has stopped" in one(client.events, events.Stopped).error
