"""What is signed, and what is not."""

from enum import IntEnum

import numpy as np
import pytest

from fuzz import cast, naive
from quotewire import DEFER, Decline, Send, UsageError, events
from quotewire._risk import exposure as _exposure
from quotewire.longshot import (
    Limits,
    Quote,
    Quoted,
    Tier,
    _quoter,
    _quotes,
    decode_quote,
    decode_rfq,
    encode_quote,
)
from tests.support import USDC, LongshotHand, one, only, rfq_frame, sent

PLENTY = 10**6 * USDC


def limited(**limits):
    return LongshotHand(limits=Limits(**{"total": PLENTY} | limits)).log_in()


def skip(actions):
    assert not sent(actions)
    event = one(actions, events.Skipped)
    return f"{event.reason} {event.detail}".strip()


def deferring():
    rfqs = []
    return LongshotHand(lambda rfq: rfqs.append(rfq) or DEFER).log_in(), rfqs


def test_the_record_comes_before_the_send():
    assert [type(action) for action in limited().rfq()] == [Quoted, Send]


def test_an_expired_rfq_is_not_priced():
    assert skip(LongshotHand(lambda rfq: 1 / 0).log_in().rfq(lasts_ms=0)) == "expired"


def test_a_repeated_rfq_is_not_quoted_even_after_a_reconnect():
    hand = limited()
    frame = rfq_frame(7, hand.now.wall_ms + 60_000)
    assert sent(hand.feed(frame))
    assert skip(hand.feed(frame)) == "repeated"
    hand.call("disconnected")
    assert skip(hand.log_in().feed(frame)) == "repeated"


def test_old_rfqs_are_forgotten_but_never_one_with_an_open_quote(monkeypatch):
    monkeypatch.setattr(_quoter, "REMEMBERED_RFQS", 5)
    monkeypatch.setattr(_quoter, "FORGOTTEN_AT_ONCE", 5)
    monkeypatch.setattr(_quoter, "MAX_UNFORGOTTEN", 5)
    hand = LongshotHand(lambda rfq: Quote(20_000, 1) if rfq.request_id.int == 1 else None).log_in()
    for _ in range(100):
        hand.rfq()
    assert len(hand.engine._quoter.seen) <= 10
    assert skip(hand.feed(rfq_frame(1, hand.now.wall_ms + 500))) == "repeated"


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (None, "declined"),
        (Decline("too rich"), "declined too rich"),
        (Quote(10_000, USDC), "invalid_quote odds must be from"),
        (Quote(10_000_001, USDC), "invalid_quote odds must be from"),
        (Quote(2.5, USDC), "invalid_quote odds and max_fill_micros must be integers"),
        (Quote(25_000.0, USDC), "invalid_quote odds and max_fill_micros must be integers"),
        (Quote(25_000, True), "invalid_quote odds and max_fill_micros must be integers"),
        (Quote(25_000, 0), "invalid_quote max_fill_micros"),
        (Quote(25_000, -5), "invalid_quote max_fill_micros"),
        (Quote(25_000, 2**63 + 1), "invalid_quote max_fill_micros"),
        (Quote(10_001, 9999), "invalid_quote the liability rounds to zero"),
        (Quote(20_000, 2**63), "invalid_quote the payout overflows"),
        ((25_000, USDC), "invalid_quote expected a Quote, not a tuple"),
    ],
)
def test_every_skip_has_a_reason(answer, expected):
    assert skip(LongshotHand(lambda rfq: answer).log_in().rfq(wager=2**63)).startswith(expected)


@pytest.mark.parametrize("answer", [Quote(np.int64(25_000), USDC), Quote(25_000, np.int32(USDC))])
def test_one_numpy_integer_beside_a_plain_one_is_quoted(answer):
    actions = LongshotHand(lambda rfq: answer).log_in().rfq(wager=USDC)
    [quoted] = [action for action in actions if isinstance(action, events.NewQuote)]
    assert repr(quoted.commitment.liability_micros) == "1500000"


@pytest.mark.parametrize(
    ("tier", "rate"), [(Tier.STANDARD, 100), (Tier.GOLD, 400), (Tier.VIP, 800)]
)
def test_the_bucket_follows_the_tier(tier, rate):
    hand = LongshotHand(tier=tier).log_in()
    assert sum(len(sent(hand.rfq())) for _ in range(2 * rate + 20)) == 2 * rate
    hand.wait(0.101)
    assert sum(len(sent(hand.rfq())) for _ in range(rate)) == rate // 10


def test_rate_limit_pauses_and_never_grants_a_token():
    hand = LongshotHand(quotes_per_second=1).log_in()
    assert sent(hand.rfq())
    hand.feed({"type": "rate_limit", "retry_after_ms": 25})
    assert skip(hand.rfq()) == "rate_limited"
    hand.wait(0.03)
    assert sent(hand.rfq())
    hand.feed({"type": "rate_limit", "retry_after_ms": 25})
    hand.wait(0.03)
    assert skip(hand.rfq()) == "rate_limited"


@pytest.mark.parametrize(
    ("limit", "elsewhere"),
    [
        ("total", None),
        ("per_market", {"legs": [(1, 0, 1)], "taker": 1}),
        ("per_asset", {"legs": [(2, 1, 0)], "taker": 1}),
        ("per_taker", {"taker": 2}),
    ],
)
@pytest.mark.parametrize("filed", [True, False])
def test_a_limit_binds_where_it_should_and_is_named(limit, elsewhere, filed):
    hand = limited(**{limit: 20 * USDC})
    names = hand.quote(taker=1)
    while filed and hand.engine.idle():
        pass
    assert skip(hand.rfq(taker=1, legs=[(9, None, 0), (1, 0, 0)])) == f"limit {limit}"
    if elsewhere:
        assert sent(hand.rfq(**elsewhere))
    hand.ack(names)
    hand.result(names)
    assert sent(hand.rfq(taker=1))


def test_hidden_takers_share_one_limit():
    hand = limited(per_taker=20 * USDC)
    assert sent(hand.rfq())
    assert skip(hand.rfq()) == "limit per_taker"


@pytest.mark.parametrize(
    "limit", [{"per_quote": 14 * USDC}, {"min_odds": 25_001}, {"max_odds": 24_999}]
)
def test_limits_on_a_single_quote(limit):
    assert skip(limited(**limit).rfq()) == f"limit {next(iter(limit))}"


@pytest.mark.parametrize("room", [1, 2, 7 * USDC, 7 * USDC + 1, 15 * USDC - 1])
def test_an_ioc_quote_shrinks_to_the_most_that_fits(room):
    hand = limited(total=room)
    fill = naive.quote(naive.from_text(sent(hand.rfq(ioc=True))[0]["data"]))["max_fill_micros"]
    assert fill * 3 // 2 == hand.engine.liability_micros <= room < (fill + 1) * 3 // 2


def test_a_quote_that_exactly_fills_the_limit_is_the_last():
    hand = limited(total=15 * USDC)
    assert sent(hand.rfq())
    assert skip(hand.rfq(ioc=True)) == "limit total"


def test_the_book_has_a_ceiling(monkeypatch):
    monkeypatch.setattr(_exposure, "MAX_COMMITMENTS", 3)
    hand = limited()
    for _ in range(3):
        hand.quote()
        hand.engine.idle()
    assert skip(hand.rfq()) == "limit open_quotes"


@pytest.mark.parametrize("limits", [{"total": -1}, {"total": 1.5}, {"min_odds": 3, "max_odds": 2}])
def test_nonsense_limits_are_refused(limits):
    with pytest.raises(UsageError):
        Limits(**limits)


@pytest.mark.parametrize(
    ("meanwhile", "expected"),
    [
        (lambda hand: hand.wait(0.5), "expired the answer came too late"),
        (lambda hand: hand.call("halt", "x"), "halted halted: x"),
        (lambda hand: hand.feed({"type": "rate_limit", "retry_after_ms": 50}), "rate_limited"),
    ],
)
def test_a_deferred_answer_is_checked_again(meanwhile, expected):
    hand, rfqs = deferring()
    hand.rfq()
    meanwhile(hand)
    assert skip(hand.call("answer", rfqs[0].request_id, Quote(20_000, 1))) == expected


def test_a_clock_stepping_back_does_not_revive_a_deferred_rfq():
    hand, rfqs = deferring()
    hand.rfq()
    hand.wait(0.6)
    hand.skew_ms = -10_000
    assert skip(hand.call("answer", rfqs[0].request_id, Quote(20_000, 1))).startswith("expired")


def test_a_deferred_rfq_ends_in_exactly_one_event(monkeypatch):
    monkeypatch.setattr(_quoter, "MAX_DEFERRED", 2)
    hand, rfqs = deferring()
    for lasts_ms in (500, 500, 60_000):
        hand.rfq(lasts_ms)
    hand.wait(2)
    hand.call("disconnected")
    hand.log_in()
    assert [hand.call("answer", rfq.request_id, Quote(20_000, 1)) for rfq in rfqs] == [[]] * 3
    details = [event.detail for event in only(hand.log, events.Skipped)]
    assert details == ["too many deferred", "no answer came", "the connection closed"]


def test_a_strategy_that_halts_is_not_quoted():
    hand = LongshotHand(lambda rfq: hand.call("halt", "x") and Quote(20_000, 1)).log_in()
    assert skip(hand.rfq()).startswith("halted")


@pytest.mark.parametrize("limit", ["min_odds", "max_odds", "per_quote"])
@pytest.mark.parametrize("ioc", [False, True])
def test_a_quote_exactly_at_a_limit_passes_on_either_path(limit, ioc):
    hand = limited(total=15 * USDC + 1, **{limit: 15 * USDC if limit == "per_quote" else 25_000})
    [quoted] = only(hand.rfq(ioc=ioc, wager=(20 if ioc else 10) * USDC), Quoted)
    assert quoted.liability_micros in (15 * USDC, 15 * USDC + 1)
    assert quoted.liability_micros == quoted.max_fill_micros * 3 // 2


def test_the_odds_limit_that_binds_is_named_when_both_are_equal():
    assert skip(limited(min_odds=20_000, max_odds=20_000).rfq()) == "limit max_odds"


@pytest.mark.parametrize(
    ("payout", "liability"), [(24, 99), (25, 99), (26, 99), (99, 14), (99, 15)]
)
def test_an_ioc_quote_shrinks_to_the_most_that_the_venue_allows(payout, liability):
    hand = limited()
    hand.engine._quoter._caps.set_payouts(payout, payout)
    hand.engine._quoter._caps.set_liabilities(liability, {})
    fill = one(hand.rfq(ioc=True), Quoted).max_fill_micros
    assert fill == max(n for n in range(99) if n * 5 // 2 <= payout and n * 3 // 2 <= liability)


@pytest.mark.parametrize("cap", ["payout", "liability"])
def test_our_own_limit_is_named_before_an_equal_cap_of_the_venues(cap):
    hand = limited(total=15)
    caps = hand.engine._quoter._caps
    caps.set_payouts(25, 25) if cap == "payout" else caps.set_liabilities(15, {})
    assert skip(hand.rfq()) == "limit total"


def test_the_smallest_quote_is_signed():
    hand = LongshotHand(lambda rfq: Quote(20_000, 1), limits=Limits(total=1, per_market=1)).log_in()
    assert (len(sent(hand.rfq())), hand.engine.liability_micros) == (1, 1)


def test_quotes_are_tracked_and_rfqs_forgotten_within_a_flood(monkeypatch):
    monkeypatch.setattr(_quotes, "MAX_FRESH", 3)
    monkeypatch.setattr(_quoter, "FORGOTTEN_AT_ONCE", 2)
    monkeypatch.setattr(_quoter, "MAX_UNFORGOTTEN", 4)
    monkeypatch.setattr(_quoter, "REMEMBERED_RFQS", 4)
    hand = limited()
    assert [hand.rfq() and len(hand.engine._quotes._fresh) for _ in range(4)] == [1, 2, 0, 1]
    hand = LongshotHand(lambda rfq: DEFER if rfq.request_id.int == 1 else None).log_in()
    seen = hand.engine._quoter.seen
    assert [hand.rfq(60_000) and len(seen) for _ in range(9)] == [1, 2, 3, 4, 5, 6, 7, 7, 6]
    assert ([hand.engine.idle() for _ in range(2)], len(seen)) == ([True, False], 4)
    assert (1).to_bytes(16) in seen


def test_an_unreadable_rfq_is_counted_and_a_real_ctrl_c_is_not_swallowed():
    def interrupted(rfq):
        raise KeyboardInterrupt

    hand = LongshotHand(interrupted).log_in()
    data = rfq_frame(1, 2**50)["data"]
    assert skip(hand.feed({"type": "rfq", "data": f"{data[:9]}\n{data[9:]}"})).startswith(
        "unreadable"
    )
    hand.rfq(lasts_ms=0)
    assert (hand.engine.ignored, hand.engine._quoter.expired_on_arrival) == (1, 1)
    with pytest.raises(KeyboardInterrupt):
        hand.rfq()


@pytest.mark.parametrize(
    "integer", [np.int64, np.int32, np.uint64, IntEnum("N", {"A": 25_000, "B": USDC})]
)
def test_any_true_integer_is_a_price(integer):
    quote = Quote(integer(25_000), integer(USDC))
    quoted = one(LongshotHand(lambda rfq: quote).log_in().rfq(), Quoted)
    terms = (quoted.odds, quoted.max_fill_micros, quoted.liability_micros)
    assert (terms, set(map(type, terms))) == ((25_000, USDC, 1_500_000), {int})
    assert decode_quote(encode_quote(quoted.rfq.request_id, quote, cast.MAKER)).quote == Quote(
        25_000, USDC
    )


@pytest.mark.parametrize("odds", [np.float64(25_000), np.bool_(True), np.array([1, 2]), "25000"])
def test_nothing_else_is(odds):
    assert "must be integers" in skip(LongshotHand(lambda rfq: Quote(odds, USDC)).log_in().rfq())


def test_the_room_for_an_rfq_counts_quotes_in_flight_on_its_own_markets_only():
    hand = LongshotHand(limits=Limits(total=100 * USDC, per_market=20 * USDC)).log_in()
    same, other = (decode_rfq(rfq_frame(9, 0, legs=((n, 0, 0),))["data"]) for n in (1, 2))
    hand.rfq()
    assert [hand.engine.room_for(rfq) for rfq in (same, other)] == [5 * USDC, 20 * USDC]


def test_a_suspension_outlasts_resume_and_books_fills_all_the_same():
    hand = LongshotHand().log_in()
    names = hand.quote()
    assert hand.call("suspend", "why") == [events.Notice("suspended", "why")]
    hand.call("halt", "drill")
    hand.call("resume")
    assert (skip(hand.rfq()), hand.call("suspend", "again")) == ("not_ready why", [])
    assert hand.engine.fills == () != only(hand.fill(names), events.Filled)
    assert len(hand.engine.fills) == 1


def test_a_deferred_rfq_outlasts_housekeeping_until_it_expires():
    hand, rfqs = deferring()
    hand.rfq(60_000)
    hand.wait(3)
    assert only(hand.call("answer", rfqs[0].request_id, Quote(20_000, 1)), Quoted)


def test_a_full_book_leaves_no_room_at_all():
    hand = limited(total=15 * USDC)
    [quoted] = only(hand.rfq(wager=10 * USDC), Quoted)
    assert hand.engine.room_for(quoted.rfq) == 0
