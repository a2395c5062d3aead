"""The gate, last look and the error table."""

import json

import numpy
import pytest

from fuzz import cast
from fuzz.combo_day import WALLET
from quotewire import DEFER, Decline, Send, State, events
from quotewire.polymarket import Account, Credentials, LastLook, Limits, Login, Quote, Quoted
from quotewire.signing import Signer
from tests.engine.polymarket.parlour import Parlour
from tests.support import USDC


@pytest.mark.parametrize("kind", range(4))
@pytest.mark.parametrize(("direction", "risk"), [("BUY", 30), ("SELL", 2.5)])
def test_every_wallet_is_filled_either_way(kind, direction, risk):
    p = Parlour(account=Account(cast.MAKER, kind, "0x" + "77" * 20 if kind else None))
    p.ask(direction=direction, wait=10)
    [fill] = p.maker.fills
    assert (p.counted, fill.estimated, len(p.venue.auctions.trades)) == (risk, False, 1)
    assert fill.windows[0].endswith("? Yes") and p.of(events.Reconciled)[-1].problem is None


@pytest.mark.parametrize(
    "quote",
    [
        *(Quote(price) for price in (0, -1, 909_091, 0.25, "250000", True, None)),
        *(Quote(250_000, size) for size in (0, 40 * USDC + 1, 1.5, True)),
        (250_000,),
    ],
    ids=repr,
)
def test_an_invalid_quote_is_never_signed(quote):
    p = Parlour(lambda _: quote)
    p.ask()
    assert (p.skips[0].split()[0], p.counted) == ("invalid_quote", 0)


def test_part_of_the_size_in_numpy_integers():
    p = Parlour(lambda _: Quote(numpy.int64(250_000), numpy.int32(4 * USDC)))
    p.ask(wait=10)
    assert p.counted == p.at_risk == 3


@pytest.mark.parametrize("field", ["yes_position_id", "no_position_id", "condition_id", "legs"])
def test_a_token_that_is_not_the_legs_is_never_signed(field):
    p = Parlour()

    def swap(text):
        frame = json.loads(text)
        if field == "legs":
            frame["leg_position_ids"][0] = str(p.leg(0, 1))
        else:
            frame[field] = (
                frame[field][:9] + str(int(frame[field][9], 16) % 9 + 1) + frame[field][10:]
            )
        return json.dumps(frame)

    p.client.on_message = swap
    p.ask()
    assert (p.skips, p.counted) == (["unreadable its tokens are not those of its legs"], 0)


def test_both_outcomes_of_one_market_are_no_combo():
    p = Parlour()
    p.ask(p.leg(0), p.leg(0, 1))
    assert p.skips == ["unreadable a market appears twice"]


@pytest.mark.parametrize(
    ("limit", "legs", "taker", "counted"),
    [
        ("total", [(4, 0), (6, 0)], "b", 45),
        ("per_market", [(0, 1), (6, 0)], "b", 45),  # the other outcome
        ("per_market", [(1, 0), (6, 0)], "a", 60),
        ("per_event", [(1, 0), (6, 0)], "b", 45),
        ("per_event", [(4, 0), (6, 0)], "a", 60),
        ("per_taker", [(4, 0), (6, 0)], "a", 45),
        ("per_taker", [(0, 0), (2, 0)], "b", 60),
    ],
)
def test_a_quote_shrinks_to_each_limit(limit, legs, taker, counted):
    p = Parlour(**{limit: 45})
    p.ask(taker="a")
    for _ in range(1 + (counted == 45)):
        p.ask(*(p.leg(*each) for each in legs), taker=taker)
    assert (p.counted, p.skips) == (counted, [f"limit {limit}"] * (counted == 45))


def test_one_game_under_two_events_shares_a_limit():
    p = Parlour(per_event=30)
    markets = p.venue.markets.open
    at = next(at for at in range(0, 24, 2) if markets[at].event != markets[at + 1].event)
    p.ask(p.leg(at), p.leg((at + 2) % 24))
    p.ask(p.leg(at + 1), p.leg((at + 4) % 24))
    assert p.skips == ["limit per_event"]


def test_with_an_event_limit_a_strange_leg_waits_for_the_catalogue():
    p = Parlour(per_event=100)
    p.venue.markets.add_game(p.world.now.wall_ms, pending_ms=10**6)
    for _ in range(2):
        p.ask(p.leg(0), p.leg(-1), wait=1)
    assert (p.skips, p.counted) == (["limit per_event: a leg's event is not known yet"], 30)


@pytest.mark.parametrize(("skew_ms", "skip"), [(2000, "expired"), (-200_000, "not_ready")])
def test_a_wrong_clock_quotes_nothing_and_says_so(skew_ms, skip):
    p = Parlour()
    p.client.skew_ms = skew_ms
    for _ in range(35):
        p.ask()
    assert ({it.split()[0] for it in p.skips}, len(p.notices("stale_rfqs"))) == ({skip}, 1)
    assert ("check NTP" in (p.maker.why_not_quoting or "")) == (skew_ms < 0)
    p.client.skew_ms = 0
    p.ask(wait=1.1)
    p.ask()
    assert p.of(Quoted)


def test_a_halt_cancels_even_before_the_ack_and_frees_nothing():
    p = Parlour()
    p.venue.request()
    p.world.run(1, lambda: p.of(Quoted))
    p.client.call(p.maker.halt, "drill")
    assert (p.run(5), p.venue.counts["RFQ_QUOTE_CANCEL"], p.at_risk) == (30, 1, 0)


@pytest.mark.parametrize(
    ("code", "cancels"), [("RATE_LIMITED", 2), ("SERVICE_UNAVAILABLE", 2), ("EXPIRED_RFQ", 1)]
)
def test_a_cancel_that_is_refused_for_now_is_sent_again(code, cancels):
    p = Parlour()
    rfq_id = p.ask(accepts=False)
    refusal = {"type": "RFQ_ERROR", "code": code, "request_type": "RFQ_QUOTE_CANCEL"}
    replies = [json.dumps(refusal | {"rfq_id": rfq_id})]
    p.client.on_message = lambda text: replies.pop() if "CANCEL" in str(text) and replies else text
    p.client.call(p.maker.withdraw, rfq_id)
    p.run(5)
    assert p.venue.counts["RFQ_QUOTE_CANCEL"] == cancels


def test_no_cancel_is_sent_before_the_login():
    p = Parlour()
    rfq_id = p.ask()
    p.client.cut()
    assert p.world.run(2, lambda: p.maker.state is State.LOGGING_IN)
    assert p.maker.withdraw(rfq_id, p.world.now) == []


# Last look.


def at_last_look(answer, **settings):
    def strategy(rfq):
        if not isinstance(rfq, LastLook):
            return Quote(250_000)
        return answer(rfq) if callable(answer) else answer

    return Parlour(strategy, last_look=True, **settings)


@pytest.mark.parametrize(
    ("answer", "direction", "stands"),
    [
        (True, "BUY", True),
        (numpy.True_, "BUY", True),
        (Quote(252_500), "BUY", True),
        (Quote(252_501), "BUY", False),
        (Quote(1), "BUY", True),
        (Quote(250_000, 40 * USDC), "BUY", True),
        (Quote(250_000, 39 * USDC), "BUY", False),
        (Quote(247_500), "SELL", True),
        (Quote(247_499), "SELL", False),
        *((no, "BUY", False) for no in (False, None, Decline("no"), 1, "no", Quote(0), DEFER)),
        (lambda _: 1 / 0, "BUY", False),
    ],
)
def test_the_strategy_decides_by_default_on_a_fresh_price(answer, direction, stands):
    p = at_last_look(answer)
    p.ask(direction=direction, wait=6)
    counts = p.venue.counts
    assert (counts["CONFIRM"], counts["DECLINE"]) == (stands, not stands)
    assert p.counted == p.at_risk and bool(p.counted) == stands


def test_a_confirmation_is_told_before_it_is_sent_with_the_size_that_fills():
    p, actions = at_last_look(True, value_is_net=False), []
    p.client._observe = actions.append
    p.ask(wait=2.5)
    at = [type(each) for each in actions].index(events.Confirmed)
    assert isinstance(actions[at + 1], Send) and "CONFIRM" in actions[at + 1].text
    assert actions[at].commitment.liability_micros == p.counted * USDC == 29_400_000


@pytest.mark.parametrize(
    "change",
    [
        {"price_e6": "249999"},
        {"fill_size_e6": "40000001"},
        {"fill_size_e6": 5},
        {"direction": "SELL"},
        {"side": "NO"},
        {"no_position_id": "5"},
        {"leg_position_ids": ["1", "2"]},
        {"leg_position_ids": None},
        {"maker_address": "0x" + "99" * 20},
    ],
    ids=str,
)
def test_other_terms_than_we_quoted_are_declined(change):
    p = at_last_look(True)
    p.client.on_message = lambda t: json.dumps(json.loads(t) | change) if "confirm_by" in t else t
    p.ask(wait=4)
    assert (p.venue.counts["DECLINE"], p.at_risk) == (1, 0)


@pytest.mark.parametrize("what", ["halt", "limit", "withdraw"])
def test_what_changes_while_the_strategy_thinks_is_heeded(what):
    def later(look):
        steps = {
            "halt": (p.maker.halt, "drill"),
            "limit": (p.maker.set_limits, Limits(total=29 * USDC)),
            "withdraw": (p.maker.withdraw, look.request_id),
        }
        p.world.after(0.1, lambda: p.client.call(*steps[what]))
        p.world.after(0.2, lambda: p.client.call(p.maker.answer, look.request_id, True, asked=look))
        return DEFER

    p = at_last_look(later)
    p.ask(wait=4)
    assert (p.venue.counts["DECLINE"], p.counted) == (1, 0)


def test_a_strategy_that_quotes_half_of_every_request_confirms():
    p = Parlour(lambda rfq: Quote(250_000, rfq.full_size_e6(250_000) // 2), last_look=True)
    p.ask(wait=6)
    assert p.at_risk == 15


def test_its_own_quote_is_no_reason_to_decline():
    p = at_last_look(lambda look: p.maker.room_for(look) == 30 * USDC, total=30)
    p.ask(wait=6)
    assert p.at_risk == 30


def test_the_decline_rate_is_warned_of_before_it_reaches_15_percent():
    answers = iter([True] * 17 + [False] * 2)
    p = at_last_look(lambda _: next(answers))
    for _ in range(19):
        assert not p.notices("decline_rate")
        p.ask(wait=4)
    assert p.notices("decline_rate")[0].startswith("2 of 19 last looks")


# Errors.


def refused(p, code, command="RFQ_QUOTE", **more):
    p.venue.tell(WALLET, {"type": "RFQ_ERROR", "request_type": command, "code": code, **more})
    p.run(0.1)


@pytest.mark.parametrize("command", ["RFQ_QUOTE", "RFQ_QUOTE_CANCEL", "RFQ_CONFIRMATION_RESPONSE"])
def test_no_refusal_frees_a_quote_that_was_accepted(command):
    p = Parlour()
    refused(p, "UNKNOWN_RFQ", command, rfq_id=p.ask())
    assert p.counted == 30


@pytest.mark.parametrize(
    ("code", "why", "resumes"),
    [
        ("RATE_LIMITED", "held back", True),
        ("BALANCE_VALIDATION_FAILED", "paused for lack of pUSD", True),
        ("UNAUTHENTICATED", "not connected", True),
        ("SIGNED_ORDER_PRICE_WORSE_THAN_QUOTE", "halted", False),
        ("ADDRESS_MISMATCH", "stopping", False),
    ],
)
def test_recoveries(code, why, resumes):
    p = Parlour()
    refused(p, code)
    assert p.maker.why_not_quoting.startswith(why)
    p.run(6)
    assert (p.maker.why_not_quoting is None) == resumes


def test_after_a_refusal_for_funds_quotes_fit_the_allowance():
    p = Parlour()
    p.venue.allowance = 12 * USDC
    p.ask(wait=6)
    p.ask()
    assert (p.venue.counts["ALLOWANCE_VALIDATION_FAILED"], p.counted) == (1, 12)


def test_wrong_credentials_stop_it_with_advice_and_no_secret():
    p = Parlour(credentials=Credentials("wrong-key", "d3Jvbmctc2VjcmV0", "wrong-passphrase"))
    assert "quotewire login" in p.of(events.Stopped)[0].error
    assert "wrong-" not in repr(p.client.events)


def test_login_creates_credentials_then_recovers_them_and_they_serve_only_that_key():
    p, found = Parlour(), []
    for _ in range(2):
        client = p.world.add(Login(cast.API, cast.MAKER))
        client.call(client.engine.login)
        p.run(1)
        found.append(client.engine.credentials)
        assert found[-1].reveal()[1] not in repr([client.events, found])
    assert found[0].reveal() == found[1].reveal()
    makers = [
        cast.new_maker(p.venue, credentials=found[0], account=Account(key))
        for key in (cast.MAKER, Signer("44" * 32))
    ]
    for maker in makers:
        p.world.add(maker)
    p.run(2)
    assert [maker.state for maker in makers] == [State.READY, State.STOPPED]
