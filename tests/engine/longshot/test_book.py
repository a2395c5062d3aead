"""What counts as liability, and what ends that."""

import pytest

from quotewire import HttpRequest, Snapshot, events
from quotewire.longshot import Limits
from tests.support import EPOCH_MS, TOKEN, USDC, LongshotHand, one, only, sent

QUOTE = 15 * USDC
EMPTY = {
    "reserved_balance": {"reserved_micros": "0"},
    "/positions?": {"positions": []},
    "active": {"positions": []},
}


@pytest.fixture(params=[1, 2])
def hand(request):
    return LongshotHand(wire=request.param).log_in()


def counted(hand):
    return hand.engine.liability_micros


def test_a_quote_counts_from_signing_until_it_is_known_not_to_have_filled(hand):
    for status in ("not_filled", "rejected", "selected_failed"):
        hand.ack(names := hand.quote())
        assert counted(hand) == QUOTE
        assert one(hand.result(names, status), events.QuoteClosed).reason == status
        assert counted(hand) == 0
    actions = hand.ack(hand.quote(), accepted=False, error="rfq_expired", request_id=None)
    assert (one(actions, events.QuoteRejected).reason, counted(hand)) == ("rfq_expired", 0)


def test_news_of_another_quote_frees_nothing(hand):
    names = hand.quote()
    token = "quote_fingerprint" if hand.wire == 1 else "client_quote_id"
    hand.ack(names | {token: "other"}, accepted=False)
    hand.ack(names, accepted=False, error="duplicate_quote")
    hand.ack(names)
    hand.ack(names, accepted=False, error="rfq_expired")
    hand.result(names | {"quote_id": "other", "client_quote_id": None})
    assert only(hand.result(names, "maybe"), events.QuoteUnknown)
    assert counted(hand) == QUOTE


def test_a_result_may_come_before_its_ack(hand):
    hand.result(names := hand.quote())
    hand.ack(names)
    assert counted(hand) == 0


def test_a_fill_replaces_its_quote_once(hand):
    hand.ack(names := hand.quote())
    fill = one(hand.fill(names, 4 * USDC), events.Filled).fill
    assert (fill.liability_micros, fill.legs, fill.assets) == (6 * USDC, ("1:up",), ("BTC",))
    assert hand.fill(names, 4 * USDC) == hand.fill(names, position_id=None) == []
    hand.result(names)
    assert counted(hand) == 6 * USDC


def test_a_timeout_or_a_reconnect_frees_nothing_and_late_results_count(hand):
    first, second = hand.quote(), hand.quote()
    hand.ack(second)
    assert len(only(hand.idle_for(60), events.QuoteUnknown)) == 2
    hand.call("disconnected")
    assert counted(hand.log_in()) == 2 * QUOTE
    hand.fill(first)
    hand.result(second)
    assert counted(hand) == QUOTE


@pytest.mark.parametrize(
    "garble",
    [{"fill_amount": "ten"}, {"fill_amount": None}, {"fill_odds": [1]}, {"fill_amount": "9" * 30}],
)
def test_an_unreadable_fill_is_booked_at_the_whole_quote(hand, garble):
    hand.ack(names := hand.quote())
    actions = hand.fill(names, **garble)
    assert one(actions, events.Filled).fill.estimated
    assert (one(actions, events.Notice).kind, counted(hand)) == ("unreadable_fill", QUOTE)


def test_an_unmatched_fill_is_booked_against_every_limit():
    hand = LongshotHand(limits=Limits(total=100 * USDC, per_asset=20 * USDC)).log_in()
    assert one(hand.fill({"quote_id": "stranger"}), events.Notice).kind == "unmatched_fill"
    assert one(hand.rfq(), events.Skipped).detail == "per_asset"


def test_price_legs_are_released_ten_minutes_after_their_windows_end(hand):
    hand.fill(hand.quote())
    hand.quote()
    hand.fill(event := hand.quote(legs=[(1, 0, 0), (2, None, 0)]))
    hand.skew_ms = 10**9  # our clock alone proves nothing
    hand.idle_for(895)
    assert counted(hand) == 3 * QUOTE
    hand.idle_for(10)
    assert counted(hand) == QUOTE
    hand.call("release", f"p{event['quote_id']}")
    assert counted(hand) == 0


def test_a_snapshot_carries_on(hand):
    hand.ack(names := hand.quote())
    quote = one(hand.call("disconnected"), events.QuoteUnknown).quote
    again = LongshotHand(wire=hand.wire, snapshot=Snapshot(quotes=(quote,))).log_in()
    assert (one(again.rfq(), events.Skipped).reason, counted(again)) == ("repeated", QUOTE)
    again.result(names)
    assert counted(again) == 0


# Reconciliation.


def position(key="p9", wager=QUOTE, status="open", outcome="pending"):
    leg = {"market_id": 1, "direction": "up", "outcome": outcome, "asset": "BTC"}
    leg |= {"duration_secs": 300, "window_start_ms": EPOCH_MS}
    amounts = {"wager_micros": str(wager), "payout_micros": wager * 5 // 3}
    return {"id": key, "status": status, "legs": [leg], "created_at_ms": EPOCH_MS} | amounts


def listing(*rows, **fields):
    reserved = sum(int(row["wager_micros"]) for row in rows if row["status"] == "open")
    page = {"positions": list(rows), **fields}
    return {"reserved_balance": {"reserved_micros": reserved}, "/positions?": page, "active": page}


def reconciling(wire=1, **options):
    hand = LongshotHand(wire=wire, api_url="http://sim", **options).log_in()
    hand.serve(hand.wait(0), EMPTY)
    return hand


def reconcile(hand, routes, seconds=31):
    actions = []
    for _ in range(seconds):
        actions += hand.serve(hand.idle_for(1), routes)
    return actions


def test_it_reconciles_at_start_after_a_reconnect_and_periodically():
    hand = reconciling()
    assert only(hand.log, HttpRequest)[0].headers == {"Authorization": f"Bearer {TOKEN}"}
    assert len(only(reconcile(hand, EMPTY, 65), events.Reconciled)) == 2
    hand.call("disconnected")
    assert only(reconcile(hand.log_in(), EMPTY, 2), events.Reconciled)


@pytest.mark.parametrize("wire", [1, 2])
def test_a_whole_read_frees_an_unknown_quote_or_finds_its_fill(wire):
    hand = reconciling(wire)
    hand.quote(taker=7)
    hand.quote(legs=[(2, 1, 0)])
    fill = one(reconcile(hand, listing(position())), events.Filled).fill
    assert (fill.taker, counted(hand)) == ("0x" + "07" * 20, QUOTE)


@pytest.mark.parametrize("wire", [1, 2])
@pytest.mark.parametrize(
    "routes",
    [
        {},
        dict.fromkeys(EMPTY, 500),
        dict.fromkeys(EMPTY, b"<html>"),
        dict.fromkeys(EMPTY, b"{}"),
        listing(partial=True),
        listing(next_cursor="again"),
        listing() | dict.fromkeys(("/positions?", "active"), b'{"positions": [{"id": "p"}]}'),
        listing() | {"reserved_balance": {"reserved_micros": QUOTE}},
    ],
)
def test_a_failed_or_partial_read_is_not_an_empty_book(wire, routes):
    hand = reconciling(wire)
    hand.quote()
    assert only(reconcile(hand, routes), events.Reconciled)[-1].problem
    assert counted(hand) == QUOTE


def test_v2_waits_for_the_rfq_to_be_final():
    hand = reconciling(2)
    hand.quote()
    reconcile(hand, {"/status": {"status": "finalizing"}} | EMPTY)
    assert counted(hand) == QUOTE
    reconcile(hand, {"/status": {"status": "failed"}} | EMPTY)
    assert counted(hand) == 0


def test_pages_are_followed_and_kept_even_if_a_later_one_fails():
    first = listing(position("a") | {"legs": None}, next_cursor="two")
    hand = reconciling()
    reconcile(hand, {"cursor=two": 503} | first)
    assert counted(hand) == QUOTE
    reconcile(
        hand, {"cursor=two": {"positions": [position("b")]}, "/positions/a": position("a")} | first
    )
    assert counted(hand) == 2 * QUOTE
    assert one(hand.log, events.FillAmended).fill.legs == ("1:up",)


def test_money_that_the_venue_holds_without_listing_it_counts():
    hand = reconciling()
    reconcile(hand, EMPTY | {"reserved_balance": {"reserved_micros": "123"}})
    assert counted(hand) == 123
    reconcile(hand, EMPTY)
    assert counted(hand) == 0


def test_a_takers_position_is_not_our_liability():
    hand = reconciling(2)
    reconcile(hand, listing(position() | {"role": "taker"}))
    assert counted(hand) == 0


def test_a_fill_without_a_position_id_is_not_booked_again():
    hand = reconciling()
    hand.fill(hand.quote(), position_id=None, fill_amount="?")
    assert not only(reconcile(hand, listing(position(wager=3 * USDC))), events.Filled)
    assert counted(hand) == 3 * USDC


def test_a_429_is_obeyed():
    hand = reconciling()
    hand.reply(only(hand.idle_for(31), HttpRequest)[0], b"", 429, retry_after="100")
    assert not only(hand.idle_for(98), HttpRequest)


@pytest.mark.parametrize("route", ["/positions/pq1", "/positions?"])
@pytest.mark.parametrize(
    ("status", "outcome", "ours", "profit"),
    [
        ("won", "won", "lost", -QUOTE),
        ("won", "lost", "won", 10 * USDC),
        ("voided", "voided", "voided", 0),
    ],
)
def test_settlement_goes_by_the_takers_legs(route, status, outcome, ours, profit):
    hand, row = reconciling(), position("pq1", status=status, outcome=outcome)
    hand.fill(hand.quote())
    body = {"positions": [row]} if route.endswith("?") else row
    settled = one(reconcile(hand, EMPTY | {route: body}), events.Settled)
    assert (settled.outcome, settled.profit_micros, counted(hand)) == (ours, profit, 0)


def test_the_venues_payout_cap_is_respected():
    hand = reconciling()
    reconcile(hand, EMPTY | {"max_payouts": {"max_price_market_payout": 20 * USDC}}, 32)
    assert one(hand.rfq(), events.Skipped).detail == "venue_cap"
    assert hand.rfq(ioc=True)[0].max_fill_micros == 8 * USDC


def test_the_daily_loss_halts_and_after_resume_any_further_loss_halts_again():
    hand = reconciling(limits=Limits(total=100 * USDC, daily_loss=20 * USDC))
    halts = []
    for number in (1, 2, 3):
        hand.fill(hand.quote())
        lost = {f"/positions/pq{number}": position(f"pq{number}", status="lost", outcome="won")}
        halts.append(len(only(reconcile(hand, lost | EMPTY), events.Halted)))
        hand.call("resume")
    assert halts == [0, 1, 1]
    assert "daily_loss: 45" in only(hand.log, events.Halted)[-1].reason


def test_the_daily_loss_is_per_utc_day_and_assumes_the_worst_of_unread_fills():
    limits = Limits(total=100 * USDC, daily_loss=20 * USDC)
    hand = LongshotHand(limits=limits, snapshot=Snapshot(profit_today_micros=-10 * USDC)).log_in()
    hand.fill(hand.quote())
    assert only(hand.idle_for(910), events.Halted)
    assert hand.engine._book.loss_today(EPOCH_MS + 86_400_000) == 0
    hand.call("resume")
    assert sent(hand.rfq())
