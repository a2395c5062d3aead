"""What frees a quote, what corrects a fill, and how a combo settles."""

import pytest

from fuzz.combo_day import WALLET
from quotewire import Snapshot, events
from quotewire.polymarket import Quote, Quoted
from tests.engine.polymarket.parlour import Parlour, old_trade, rewrite, steadily, tell
from tests.support import USDC


def test_room_comes_back_under_steady_traffic():
    p = Parlour(total=700)
    for _ in range(600):
        p.ask(accepts=False, wait=1)
    assert (len(p.of(Quoted)), p.skips) == (600, [])
    assert 15 * 30 <= p.counted <= 21 * 30


def test_with_no_traffic_it_waits_for_a_ping():
    p = Parlour()
    p.ask(accepts=False)
    assert (p.run(25), p.run(10)) == (30, 0)


@pytest.mark.parametrize("route", ["/v2/activity", "/balance-allowance"])
def test_a_failed_read_frees_nothing(route):
    p = Parlour()
    p.ask(accepts=False)
    rewrite(p, route, dict.clear)
    assert steadily(p, 60) == 30 and route in p.of(events.Reconciled)[-1].problem
    rewrite(p, route, len)
    assert steadily(p, 5) == 0


@pytest.mark.parametrize(
    "change",
    [
        lambda page: page["pagination"].update(has_more=True),
        lambda page: page["pagination"].update(next_cursor="YSAw"),
        lambda page: page["data"].append({"is_combo": True, "size": "NaN"}),
    ],
)
def test_nor_does_a_list_that_is_not_whole(change):
    p = Parlour()
    p.ask(accepts=False)
    rewrite(p, "/v2/activity", change)
    assert steadily(p, 30) == 30


@pytest.mark.parametrize("mishap", ["cut", "stall"])
@pytest.mark.parametrize("accepts", [True, False])
def test_across_a_broken_connection_a_quote_counts_until_the_lists_have_had_time(mishap, accepts):
    p = Parlour(trades_lag=240, positions_lag=240, clob_url=None, accept_seconds=0.11)
    p.ask(accepts=accepts, wait=0.49)
    getattr(p.client, mishap)()
    p.miss("EXECUTION")
    assert [p.run(30) for _ in range(8)] == [30] * 8
    assert p.run(150) == p.at_risk == 30 * accepts
    assert len(p.of(events.Filled)) == accepts


@pytest.mark.parametrize(("seconds", "counted"), [(0, [30, 0, 0]), (600, [30, 30, 0])])
def test_execution_seconds_holds_an_unknown_quote_for_that_much_longer(seconds, counted):
    p = Parlour(execution_seconds=seconds)
    p.ask(accepts=False, wait=0.49)
    p.client.cut()
    assert [p.run(300), p.run(600), p.run(60)] == counted


def test_a_clock_that_jumps_ahead_frees_nothing():
    p = Parlour()
    p.ask(accepts=False)
    p.client.cut()
    p.client.skew_ms = 3_600_000
    assert steadily(p, 200) == 30


def test_a_match_is_all_of_the_quote_until_the_list_says_less():
    p = Parlour(value_is_net=False, trades_lag=20)
    p.ask()
    assert (p.run(15), p.maker.fills[0].estimated) == (30, True)
    assert (p.run(15), p.maker.fills[0].estimated, len(p.of(events.Filled))) == (29.4, False, 1)


@pytest.mark.parametrize(("missed", "seconds"), [("nothing", 50), ("FAILED", 4000)])
def test_a_failed_execution_frees_its_fill(missed, seconds):
    p = Parlour(failure_rate=1)
    p.miss(missed)
    p.ask()
    assert (p.run(3), p.run(seconds), p.of(events.Settled)) == (30, 0, [])


@pytest.mark.parametrize("status", ["MATCHED", "RETRYING", "MINED"])
@pytest.mark.long
def test_an_execution_with_no_final_word_counts_for_an_hour(status):
    p = Parlour()
    tell(p, p.ask(accepts=False), status)
    assert (p.run(3600), p.run(400)) == (30, 0)


def test_a_resolved_combo_waits_for_a_match_and_its_loss_pauses_quoting_meanwhile():
    p = Parlour(daily_loss=25)
    p.ask(wait=10)
    tell(p, rfq_id := p.ask(accepts=False), "RETRYING")
    p.resolve(1, 1)
    assert (p.run(900), p.maker.why_not_quoting[:19]) == (60, "daily_loss may have")
    tell(p, rfq_id, "FAILED")
    assert (p.run(35), p.maker.halted[:15]) == (0, "daily_loss: 30 ")


def listed_and_undone(p):
    p.miss("CONFIRMED")
    rfq_id = p.ask(wait=20)
    assert not p.maker.fills[0].estimated
    return rfq_id, p.venue.auctions.trades.pop()


def test_a_listed_trade_that_then_fails_is_freed():
    rfq_id, trade = listed_and_undone(p := Parlour())
    p.venue.cash[WALLET] += trade.cost
    tell(p, rfq_id, "FAILED")
    assert (p.counted, p.run(400)) == (0, 0)


@pytest.mark.parametrize("row_comes_first_by", [0, 20])
def test_a_listed_trade_that_is_mined_again_counts_once(row_comes_first_by):
    rfq_id, trade = listed_and_undone(p := Parlour())
    trade.tx_hash = "0x" + "ab" * 32
    p.venue.auctions.trades.append(trade)
    p.run(row_comes_first_by)
    tell(p, rfq_id, "MINED", trade.tx_hash)
    assert (p.run(400), [fill.taker for fill in p.maker.fills]) == (30, ["req_1"])
    p.resolve(0, 0)
    p.run(35)
    assert [settled.profit_micros for settled in p.of(events.Settled)] == [10 * USDC]


def test_a_confirmed_last_look_with_no_further_word_is_in_doubt():
    p = Parlour(last_look=True)
    p.venue.auctions._execute = p.venue.auctions._end
    p.ask(wait=12)
    assert len(p.of(events.Confirmed)) == 1
    assert (steadily(p, 60), p.run(300)) == (30, 0)


@pytest.mark.parametrize("way", ["halt", "withdraw"])
def test_a_cancel_that_had_no_connection_goes_after_the_login(way):
    p = Parlour(accept_seconds=10)
    rfq_id = p.ask(accepts=False)
    p.client.cut()
    p.run(0.01)
    p.client.call(getattr(p.maker, way), rfq_id)
    heard = []
    p.client.on_message = lambda text: heard.append(text) or text
    p.run(3)
    assert sum("RFQ_QUOTE_CANCEL" in str(text) for text in heard) == 1


def test_a_confirmed_trade_that_no_list_shows_stays_and_stops_time_from_freeing_others():
    p = Parlour(trades_lag=10**6, positions_lag=10**6)
    p.ask(wait=10)
    p.ask(accepts=False)
    p.client.cut()
    assert p.run(2000) == 60


def test_a_trade_that_should_have_been_ours_keeps_the_quote_counted():
    p = Parlour(trades_lag=100, positions_lag=100, clob_url=None)
    p.miss("EXECUTION")
    p.ask()
    assert (steadily(p, 60), steadily(p, 70), len(p.maker.fills)) == (30, 30, 1)


def test_cash_shows_a_fill_that_no_frame_and_no_list_does():
    p = Parlour(trades_lag=100, positions_lag=100, broadcasts="never")
    p.miss("EXECUTION")
    p.ask()
    assert [steadily(p, 5) for _ in range(26)] == [30] * 26
    assert p.maker.fills[0].taker == "req_1" and not p.of(events.Reconciled)[-1].unexplained_micros


def test_a_withdrawal_holds_room_only_for_a_while():
    p = Parlour()
    p.ask(accepts=False)
    p.venue.cash[WALLET] = 5 * USDC
    assert (steadily(p, 30), p.run(950)) == (30, 0)


@pytest.mark.long
def test_fills_of_one_token_are_not_mixed_up_when_their_hashes_are_lost():
    sizes = iter([40, 4, 20])
    p = Parlour(lambda _: Quote(250_000, next(sizes) * USDC), trades_lag=30, positions_lag=5)
    p.miss("MINED", "CONFIRMED")
    for _ in range(3):
        p.ask(wait=5)
    assert min(p.run(100) for _ in range(41)) == p.counted == p.at_risk == 48
    assert sorted(fill.size for fill in p.maker.fills) == [4, 20, 40]


def test_a_row_that_comes_twice_counts_once():
    p = Parlour()
    rewrite(p, "/v2/activity", lambda page: page["data"].extend(list(page["data"])))
    p.ask()
    assert p.run(60) == 30


def test_equal_fills_in_one_transaction_both_count():
    p = Parlour(trades_lag=20, positions_lag=10**6, per_taker=60)
    p.venue.auctions._new_hash = lambda: "0x" + "ab" * 32
    for taker in "ab":
        p.ask(taker=taker, wait=0)
    p.run(8)
    for trade in p.venue.auctions.trades:
        trade.at_ms = p.world.now.wall_ms
    assert [p.run(10) for _ in range(5)] == [60] * 5
    assert [fill.possible_takers for fill in p.maker.fills] == [("a", "b")]


def test_a_row_that_stays_unreadable_does_not_hold_room_for_ever():
    p = Parlour()
    rewrite(p, "/v2/activity", lambda page: page["data"].append({"is_combo": True}))
    p.ask(accepts=False)
    assert (p.run(280), p.run(60)) == (30, 0)


@pytest.mark.parametrize("missed", ["nothing", "CONFIRMED"])
def test_a_trade_that_was_said_to_have_failed_counts_once_a_frame_or_the_cash_shows_it(missed):
    p = Parlour(trades_lag=100, positions_lag=100)
    p.client.on_message = lambda t: "{}" if missed in t else t.replace("MINED", "FAILED")
    p.ask()
    assert (p.run(15), p.run(120), len(p.maker.fills)) == (30, 30, 1)


def test_positions_from_before_the_ledger_are_adopted_with_their_legs():
    p = Parlour(page_size=7, per_market=70)
    for place in range(1, 24):
        old_trade(p, p.leg(0), p.leg(place))
    assert p.run(40) == 69
    p.ask()
    p.ask(p.leg(4), p.leg(6))
    assert (round(p.counted), len(p.maker.fills)) == (69 + 1 + 30, 23)


def test_a_new_ledger_leaves_old_trades_alone_while_no_rfq_has_told_the_date():
    p = Parlour()
    old_trade(p, p.leg(0), p.leg(2))
    rewrite(p, "/v2/positions", lambda page: page["data"].clear())  # it was sold long ago
    assert (p.run(100), p.of(events.Filled)) == (0, [])


@pytest.mark.parametrize(("lag", "estimated"), [(600, False), (5000, True)])
@pytest.mark.long
def test_a_loss_is_booked_once_however_late_its_trade_is_listed(lag, estimated):
    p = Parlour(trades_lag=lag)
    p.ask(wait=10)
    p.maker._reconciler._start_seconds = lambda _: 0  # another fill keeps its row in view
    p.resolve(1, 1)
    p.run(lag + 100)
    settled = [(it.profit_micros, it.estimated) for it in p.of(events.Settled)]
    assert (settled, p.counted) == ([(-30 * USDC, estimated)], 0)


def test_a_later_row_of_one_transaction_explains_its_cash():
    p = Parlour(trades_lag=20)
    p.venue.auctions._new_hash = lambda: "0x" + "ab" * 32
    p.ask(wait=0)
    p.ask(value=5, wait=10)
    p.venue.auctions.trades[1].at_ms += 30_000
    p.run(120)
    assert not any(each.unexplained_micros for each in p.of(events.Reconciled)[-3:])
    assert p.run(300) == p.at_risk == 45


def test_a_restart_keeps_a_match_and_corrects_it():
    p = Parlour(value_is_net=False, trades_lag=20)
    p.ask(wait=8)
    p.client.kill()
    p.start(Snapshot(fills=p.maker.fills))
    assert (p.counted, p.run(40), len(p.maker.fills)) == (30, 29.4, 1)


@pytest.mark.parametrize("winners", ["resolved", "redeemable", "redeemed"])
@pytest.mark.parametrize("view", ["ours", "yes"])
@pytest.mark.parametrize(
    ("direction", "payouts", "profit"),
    [
        ("BUY", (1, 1), -30),
        ("BUY", (0, None), 10),
        ("BUY", (1, 0.5), -10),
        ("BUY", (0.5, 0.5), 0),
        ("SELL", (1, 1), 7.5),
        ("SELL", (0.5, 1), 2.5),
        ("SELL", (None, 0), -2.5),
    ],
)
def test_a_combo_settles_from_its_legs(winners, view, direction, payouts, profit):
    p = Parlour(winners=winners, status_view=view)
    p.ask(direction=direction, wait=10)
    p.resolve(*payouts)
    assert p.run(35) == 0
    [settled] = p.of(events.Settled)
    assert (settled.profit_micros / USDC, settled.estimated) == (profit, False)


@pytest.mark.parametrize("winners", ["resolved", "redeemed"])
def test_a_position_that_was_seen_before_its_match_is_settled_once(winners):
    p = Parlour(winners=winners, trades_lag=100)
    p.miss("EXECUTION")
    rfq_id = p.ask(wait=20)
    tell(p, rfq_id, "CONFIRMED", p.venue.auctions.trades[0].tx_hash)
    assert len(p.maker.fills) == 2
    p.resolve(0, 0)
    p.run(500)
    assert [settled.profit_micros for settled in p.of(events.Settled)] == [10 * USDC]


def test_a_position_that_vanishes_keeps_counting_and_is_named_once():
    p = Parlour()
    p.ask(wait=10)
    rewrite(p, "/v2/positions", lambda page: page["data"].clear())
    assert (p.run(700), len(p.notices("position_missing"))) == (30, 1)


def test_a_combo_with_legs_still_to_come_stays_open():
    p = Parlour(part_resolved="PARTIAL")
    p.ask(wait=10)
    p.resolve(1, None)
    assert p.run(1000) == 30


def test_legs_that_do_not_explain_the_end_give_the_worst_case():
    p = Parlour()
    p.ask(wait=10)
    rewrite(p, "/v2/positions", lambda page: [row.pop("legs") for row in page["data"]])
    p.resolve(0, 0)
    assert (p.run(500), p.run(200)) == (30, 0)
    assert [(it.profit_micros, it.estimated) for it in p.of(events.Settled)] == [(-30 * USDC, True)]


def lost_with_a_row_that_is(spoilt):
    p = Parlour(daily_loss=25)
    p.ask(wait=10)
    rewrite(p, "/v2/positions", lambda page: [row.update(spoilt) for row in page["data"]])
    p.resolve(1, 1)
    return p


@pytest.mark.parametrize("spoilt", [{"current_size": None}, {"status": "VOID"}, {"status": None}])
def test_a_loss_is_read_from_the_legs_of_an_odd_row(spoilt):
    p = lost_with_a_row_that_is(spoilt)
    p.run(35)
    assert p.maker.halted.startswith("daily_loss: 30 ")


@pytest.mark.parametrize("spoilt", [{"combo_position_id": None}, {"status": "VOID", "legs": None}])
def test_a_position_that_cannot_be_understood_may_have_reached_the_daily_loss(spoilt):
    p = lost_with_a_row_that_is(spoilt)
    p.run(620)
    assert p.maker.why_not_quoting.startswith("daily_loss may have been reached")
    assert len(p.notices("position_missing")) == 1


def test_the_daily_loss_halts_and_pauses_when_it_cannot_be_read():
    p = Parlour(daily_loss=25)
    p.ask(wait=10)
    p.venue.faults.http_error = 1
    p.resolve(1, 1)
    p.run(620)
    assert p.maker.why_not_quoting.startswith("daily_loss may have been reached")
    p.venue.faults.http_error = 0
    p.run(60)
    assert p.maker.halted.startswith("daily_loss: 30 ")
