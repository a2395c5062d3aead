import pytest

from quotewire import Close, Connect, UsageError, events
from quotewire.longshot import RfqSeen
from quotewire.longshot._recovery import RECOVERIES
from quotewire.signing import PresignedSigner
from tests.support import CHALLENGES, TOKEN, LongshotHand, one, only, sent, simulated

LEAST_WAITS = {
    **dict.fromkeys(("AUTH_EXPIRED", "HEARTBEAT_TIMEOUT", "AUTH_TIMEOUT"), 0.25),
    **dict.fromkeys(("NOT_AUTHENTICATED", "UNKNOWN_MM"), 0.25),
    **dict.fromkeys(("MM_CONNECTION_LIMIT", "IP_LIMIT"), 30),
    **dict.fromkeys(("CONNECTION_LIMIT", "UNAUTH_LIMIT"), 10),
    "AUTH_BANNED": 300,
    "AUTH_UNAVAILABLE": 2,
    "NEVER_HEARD_OF_IT": 2,
}
HARMLESS = ("ALREADY_AUTHENTICATED", "MALFORMED_JSON", "BINARY_NOT_SUPPORTED")


def error(code):
    return {"type": "error", "code": code, "message": "because"}


def test_these_tests_cover_all_fifteen_codes():
    assert {*LEAST_WAITS, *HARMLESS, "RATE_LIMITED"} - {"NEVER_HEARD_OF_IT"} == set(RECOVERIES)
    assert len(RECOVERIES) == 15


@pytest.mark.parametrize(("code", "least"), LEAST_WAITS.items())
def test_errors_that_need_a_new_connection(code, least):
    hand = LongshotHand().log_in()
    actions = hand.feed(error(code))
    assert actions[:2] == [events.VenueError(code, "because"), Close()]
    assert least <= one(actions, events.Disconnected).retry_in <= 2 * least
    assert sent(hand.log_in().rfq())


@pytest.mark.parametrize("code", HARMLESS)
def test_errors_that_do_not(code):
    hand = LongshotHand().log_in()
    assert hand.feed(error(code)) == [events.VenueError(code, "because")]
    assert sent(hand.rfq())


def test_rate_limited_pauses_when_ready_and_backs_off_otherwise():
    hand = LongshotHand()
    hand.call("connected")
    assert not only(hand.feed(error("NOT_AUTHENTICATED")), Close)
    assert one(hand.feed(error("RATE_LIMITED")), events.Disconnected).retry_in >= 2
    hand.log_in().feed(error("RATE_LIMITED"))
    assert one(hand.rfq(), events.Skipped).reason == "rate_limited"
    hand.wait(2)
    assert sent(hand.rfq())


def test_being_unlisted_twice_in_a_row_is_fatal():
    hand = LongshotHand().log_in()
    hand.feed(error("UNKNOWN_MM"))
    hand.log_in().idle_for(31)
    assert not only(hand.feed(error("UNKNOWN_MM")), events.Stopped)
    assert "ask the venue" in one(hand.log_in().feed(error("UNKNOWN_MM")), events.Stopped).error


def test_a_refused_wallet_is_fatal_and_says_what_to_do():
    world, _, client = simulated("longshot-v1", venue_options={"allowed": []})
    world.run(60)
    assert "allow-list" in one(client.events, events.Stopped).error
    assert not client.of(events.Disconnected)


def test_a_login_refused_for_a_passing_reason_is_retried():
    hand = LongshotHand()
    hand.call("connected")
    actions = hand.feed({"type": "auth_result", "success": False, "error": "AUTH_UNAVAILABLE"})
    assert only(actions, events.Disconnected)


@pytest.mark.parametrize(
    ("wire", "expected"),
    [
        (1, {"subscriptions": [{"kind": "mention"}, {"kind": "price", "asset": "BTC"}]}),
        (
            2,
            {
                "protocol_version": 2,
                "subscriptions": [
                    {"type": "binary_event"},
                    {"type": "price_strike", "asset": "BTC"},
                ],
            },
        ),
    ],
)
def test_subscriptions_add_up_and_are_restored(wire, expected):
    hand = LongshotHand(wire=wire, subscribe=["Mention"]).log_in()
    assert len(sent(hand.call("subscribe", ["btc", "mention"]))[0]["subscriptions"]) == 1
    assert hand.call("subscribe", "BTC") == []
    assert "subscribe took" in one(hand.wait(10.1), events.Disconnected).reason
    assert sent(hand.log_in().login_actions)[-1] == {"type": "subscribe", **expected}


def test_there_must_be_a_subscription():
    with pytest.raises(UsageError):
        LongshotHand(subscribe=[])


def test_a_ping_before_login_is_answered_after_it():
    hand = LongshotHand()
    hand.call("connected")
    assert hand.feed({"type": "ping"}) == []
    assert only(hand.feed({"type": "auth_result", "success": True}), events.Ignored)
    hand.feed({"type": "auth_challenge", **CHALLENGES[1]})
    assert {"type": "pong"} in sent(hand.feed({"type": "auth_result", "success": True}))
    assert sent(hand.feed({"type": "ping", "timestamp": 1})) == [{"type": "pong"}]


@pytest.mark.parametrize(
    "challenge",
    [
        {},
        {"nonce": "ab", "timestamp": 1},
        {"nonce": "ab" * 32, "timestamp": -1},
        CHALLENGES[2] | {"challenge_id": CHALLENGES[2]["challenge_id"].upper()},
        CHALLENGES[2] | {"challenge_id": CHALLENGES[2]["challenge_id"] + "\n"},
        CHALLENGES[2] | {"challenge_id": "3f2b8c1e-7a4d-1e6f-9b10-5c8d2e7f1a90"},
        CHALLENGES[2] | {"timestamp_ms": "1\nPay: all"},
    ],
)
def test_only_a_well_formed_challenge_is_signed(challenge):
    hand = LongshotHand()
    hand.call("connected")
    assert [type(a) for a in hand.feed({"type": "auth_challenge", **challenge})] == [events.Ignored]


def test_a_second_challenge_is_not_signed():
    hand = LongshotHand().log_in()
    assert not sent(hand.feed({"type": "auth_challenge", **CHALLENGES[1]}))
    assert only(hand.feed({"type": "subscribed"}), events.Ignored)


@pytest.mark.parametrize(("pinned", "spoken"), [(1, 2), (2, 1)])
def test_a_pinned_version_that_does_not_match_stops(pinned, spoken):
    hand = LongshotHand(version=pinned)
    hand.call("connected")
    actions = hand.feed({"type": "auth_challenge", **CHALLENGES[spoken]})
    assert f"speaks wire version {spoken}" in one(actions, events.Stopped).error
    assert not sent(actions)


def test_the_version_is_confirmed_twice_and_chosen_per_connection():
    hand = LongshotHand(wire=2)
    hand.call("connected")
    hand.feed({"type": "auth_challenge", **CHALLENGES[2]})
    hand.feed({"type": "auth_result", "success": True})
    assert only(hand.feed({"type": "subscribed"}), Close)
    hand.wire = 1
    assert sent(hand.log_in().rfq())
    hand.wire = 2
    assert one(hand.rfq(), events.Skipped).reason == "unreadable"


def test_fair_values_are_tolerated():
    assert LongshotHand(wire=2).log_in().feed({"type": "market_fair_values", "values": [{}]}) == []


def test_the_login_is_renewed_at_a_quiet_moment():
    hand = LongshotHand().log_in()
    assert not only(hand.idle_for(3298), Close)
    hand.ack(names := hand.quote())
    assert not only(hand.idle_for(5), Close)
    hand.result(names)
    assert only(hand.wait(1.5), Connect)
    assert not only(hand.log, events.QuoteUnknown)


def test_a_bot_that_is_never_quiet_stops_quoting_to_renew():
    world, venue, client = simulated(
        "longshot-v1", venue_options={"rfqs_per_second": 0}, api_url=None
    )
    world.run(3290)
    venue.rfqs_per_second = 12
    assert world.run(300, until=lambda: client.engine.state == "connecting")
    assert not client.of(events.QuoteUnknown)
    assert not venue.counts["AUTH_EXPIRED"]


def test_the_login_is_renewed_in_time_even_with_a_result_outstanding():
    hand = LongshotHand().log_in()
    hand.quote(lasts_ms=10**7)
    assert only(hand.idle_for(3541), Connect)


def test_the_pool_empties_on_disconnect():
    hand = LongshotHand(signer=PresignedSigner("42" * 32, 4)).log_in()
    hand.quote()
    while hand.engine.idle():
        pass
    assert hand.engine.pool_depth == 4
    hand.call("disconnected")
    assert (hand.engine.idle(), hand.engine.pool_depth) == (False, 0)


def test_skew_is_measured_and_warned_of():
    hand = LongshotHand()
    hand.skew_ms = 5000
    hand.call("connected")
    actions = hand.feed({"type": "auth_challenge", **CHALLENGES[2]})
    assert one(actions, events.ClockSkew).skew_ms == 5000
    assert one(actions, events.Notice).kind == "clock_skew"


def test_the_token_does_not_leak_through_the_venues_words():
    actions = LongshotHand().log_in().feed(error("MALFORMED_JSON") | {"message": f"bad {TOKEN}"})
    assert one(actions, events.VenueError).message == "bad [redacted]"


def test_without_a_strategy_it_only_watches():
    assert [type(action) for action in LongshotHand(None).log_in().rfq()] == [RfqSeen]
