"""Frames, rows and cash that come late, or that could be about more than one trade."""

import pytest

from fuzz.combo_day import WALLET
from quotewire import Snapshot, events
from quotewire.polymarket import Quote, Quoted
from tests.engine.polymarket.parlour import Parlour, old_trade, rewrite, steadily, tell
from tests.support import USDC


def restart(p, **more):
    booked = [it.fill.id for it in p.of(events.Filled)]
    p.client.kill()
    p.start(Snapshot(fills=p.maker.fills, booked_ids=tuple(booked), **more))


def profits(p):
    return [settled.profit_micros / USDC for settled in p.of(events.Settled)]


@pytest.mark.long
def test_an_unheard_fill_of_the_same_combo_does_not_pass_for_a_slow_match():
    p = Parlour(accept_seconds=0.11)
    tell(p, p.ask(accepts=False), "MATCHED")
    p.miss("EXECUTION")
    p.ask(wait=0.49)
    p.client.cut()
    assert (min(p.run(100) for _ in range(35)), p.run(600)) == (60, 30)


@pytest.mark.parametrize(("drops", "cost"), [(False, 3), (True, 2)])
def test_nor_does_a_purchase_by_hand(drops, cost):
    p = Parlour()
    tell(p, p.ask(accepts=False, wait=2), "MATCHED")
    if drops:
        p.client.cut()
    old_trade(p, p.leg(0), p.leg(2), hours=0)
    p.venue.auctions.trades[0].cost = cost * USDC
    assert p.run(900) == 30 + cost


def test_a_match_that_a_row_was_wrongly_taken_for_counts_again_at_its_next_word():
    p = Parlour()
    tell(p, rfq_id := p.ask(accepts=False, wait=2), "MATCHED")
    p.client.cut()
    old_trade(p, p.leg(0), p.leg(2), hours=0)
    assert p.run(20) == 3
    tell(p, rfq_id, "RETRYING")
    assert p.counted == 33


@pytest.mark.long
def test_a_match_that_was_given_up_on_counts_again_at_its_next_word():
    p = Parlour()
    tell(p, rfq_id := p.ask(accepts=False), "MATCHED")
    assert p.run(4000) == 0
    tell(p, rfq_id, "CONFIRMED", "0xab")
    assert p.counted == 30


@pytest.mark.parametrize("words", [["CONFIRMED"], ["MINED"], ["MATCHED"], ["MATCHED", "CONFIRMED"]])
@pytest.mark.long
def test_word_of_a_trade_that_has_been_settled_books_nothing(words):
    p = Parlour(accept_seconds=0.11)
    p.miss("EXECUTION")
    rfq_id = p.ask(wait=0.49)
    p.client.cut()
    p.run(10)
    p.resolve(1, 1)
    p.run(35)
    for word in words:
        tell(p, rfq_id, word, None if word == "MATCHED" else p.venue.auctions.trades[0].tx_hash)
    assert (p.run(4500), profits(p)) == (0, [-30])


@pytest.mark.long
def test_a_row_that_comes_after_its_match_was_settled_and_a_restart_books_nothing():
    p = Parlour(trades_lag=4100)
    p.miss("MINED", "CONFIRMED")
    p.ask(wait=10)
    p.resolve(1, 1)
    assert (p.run(3980), profits(p)) == (0, [-30])
    restart(p)
    assert (p.run(600), p.of(events.Filled), profits(p)) == (0, [], [])


def test_matches_keep_apart_though_each_start_has_the_same_seed():
    p = Parlour()
    for _ in range(2):
        tell(p, p.ask(accepts=False), "MATCHED")
        restart(p)
    assert p.counted == 60


@pytest.mark.parametrize(("lag", "counted"), [(5, 30), (60, 30), (110, 60)])
def test_the_balance_may_be_a_minute_behind_the_list(lag, counted):
    p = Parlour()
    p.ask(accepts=False)
    steadily(p, 30)
    p.ask()
    p.world.run(20, lambda: p.venue.auctions.trades)
    p.venue.cash[WALLET] += 30 * USDC
    steadily(p, lag)
    p.venue.cash[WALLET] -= 30 * USDC
    assert steadily(p, 40) == counted


def test_a_clock_that_is_a_day_behind_dates_a_loss_by_the_venues():
    p = Parlour()
    p.ask(wait=10)
    p.client.skew_ms = -86_400_000
    steadily(p, 2)
    p.resolve(1, 1)
    p.run(35)
    assert 0 < p.world.now.wall_ms - p.of(events.Settled)[0].at_ms < 40_000


def test_an_unknown_quote_counts_while_its_position_could_pass_for_a_match():
    p = Parlour(accept_seconds=0.11, trades_lag=1000)
    tell(p, p.ask(accepts=False), "MATCHED")
    p.miss("EXECUTION")
    p.ask(wait=0.49)
    p.client.cut()
    assert min(p.run(100) for _ in range(15)) == 60


def test_a_row_that_is_very_late_is_still_found():
    p = Parlour(accept_seconds=0.11, trades_lag=2000, positions_lag=2000)
    p.miss("EXECUTION")
    p.ask(wait=0.49)
    p.client.cut()
    p.run(10)
    p.resolve(1, 1)
    assert (p.run(2400), profits(p)) == (0, [-30])


@pytest.mark.long
def test_a_match_that_is_repeated_after_its_settlement_and_a_restart_is_no_second_loss():
    p = Parlour(accept_seconds=0.11)
    p.miss("EXECUTION")
    rfq_id = p.ask(wait=0.49)
    quote = p.of(Quoted)[0].commitment
    p.client.cut()
    p.run(10)
    p.resolve(1, 1)
    p.run(35)
    restart(p, quotes=(quote,))
    tell(p, rfq_id, "MATCHED")
    assert (p.run(4500), profits(p)) == (0, [])


@pytest.mark.parametrize("winners", ["resolved", "redeemed"])
@pytest.mark.parametrize(("payouts", "profit"), [((1, 1), -30), ((0, 0), 10)])
def test_a_resolved_position_settles_whole_though_its_rows_show_half(winners, payouts, profit):
    p = Parlour(winners=winners, positions_lag=30, clob_url=None)
    half = {"size": 20, "usdc_size": 15}
    rewrite(p, "/v2/activity", lambda page: [row.update(half) for row in page["data"]])
    p.ask(wait=10)
    p.resolve(*payouts)
    assert (p.run(500), sum(profits(p))) == (0, profit)


def with_an_old_position(**settings):
    """It cost 3, and is in the combo that `ask` names."""
    p = Parlour(**settings)
    old_trade(p, p.leg(0), p.leg(2))
    assert p.run(20) == 3
    return p


def test_a_match_that_fails_takes_nothing_from_what_we_held_before():
    p = with_an_old_position()
    tell(p, rfq_id := p.ask(accepts=False), "MATCHED")
    p.run(25)
    tell(p, rfq_id, "FAILED")
    assert p.counted == 3


@pytest.mark.parametrize("lags", [{"trades_lag": 60}, {"positions_lag": 60}])
@pytest.mark.parametrize("resolves_after", [25, 100])
def test_what_we_held_before_counts_and_settles_whole_beside_a_new_fill(lags, resolves_after):
    p = with_an_old_position(value_is_net=False)
    vars(p.venue.habits).update(lags)
    p.ask(wait=5)
    assert min(p.run(5) for _ in range(resolves_after // 5)) >= 32.4
    p.resolve(1, 1)
    assert (p.run(800), sum(profits(p))) == (0, pytest.approx(-32.4))


@pytest.mark.parametrize("first", ["BUY", "SELL"])
def test_a_loss_only_pauses_while_the_win_that_undoes_it_waits_for_its_row(first):
    p = Parlour(lambda _: Quote(500_000), daily_loss=4)
    p.ask(direction=first, value=5 if first == "BUY" else 10, wait=30)
    p.venue.habits.trades_lag = 25
    p.ask(direction="SELL" if first == "BUY" else "BUY", value=10 if first == "BUY" else 5, wait=3)
    p.resolve(*[int(first == "BUY")] * 2)
    p.run(400)
    assert (sorted(profits(p)), p.maker.why_not_quoting) == ([-5, 5], None)


def test_no_gain_is_assumed_on_shares_that_were_redeemed_before_we_saw_them():
    p = Parlour(positions_lag=30, clob_url=None)
    gone = {"current_size": 0, "gross_entry_cost_usdc": 33}
    rewrite(p, "/v2/positions", lambda page: [row.update(gone) for row in page["data"]])
    p.ask(wait=10)
    p.resolve(0, 0)
    p.run(500)
    assert [(it.profit_micros / USDC, it.estimated) for it in p.of(events.Settled)] == [
        (10, False),
        (0, True),
    ]


def test_a_restart_does_not_turn_that_pause_into_a_halt():
    p = Parlour(lambda _: Quote(500_000), daily_loss=4)
    p.ask(value=5, wait=30)
    p.venue.habits.trades_lag = 120
    p.ask(direction="SELL", wait=3)
    p.resolve(1, 1)
    p.run(40)
    [loss] = p.of(events.Settled)
    restart(p, profit_by_day={loss.at_ms // 86_400_000: loss.profit_micros})
    assert p.maker.why_not_quoting.startswith("daily_loss may have been reached")
    p.run(400)
    assert (profits(p), p.maker.why_not_quoting) == ([5], None)


def test_one_side_of_a_combo_tells_what_the_other_won_before_that_is_listed():
    p = Parlour(lambda _: Quote(500_000), daily_loss=4)
    p.ask(value=5, wait=400)
    p.venue.habits.positions_lag = 60
    p.ask(direction="SELL", wait=10)
    p.resolve(1, 1)
    p.run(400)
    assert (profits(p), p.maker.why_not_quoting) == ([-5, 5], None)


@pytest.mark.parametrize("resolves", [False, True])
def test_old_shares_are_not_taken_for_a_row_that_their_position_has_yet_to_show(resolves):
    p = Parlour(positions_lag=60)
    p.client.kill()
    for hours in (48, 0):
        old_trade(p, p.leg(0), p.leg(2), hours=hours)
    if resolves:
        p.resolve(1, 1)
    p.start()
    p.ask(p.leg(0), direction="SELL", value=10**-6, accepts=False)  # tells the time
    assert resolves or round(p.run(20)) == 6
    assert (p.run(800), sum(profits(p))) == ((0, -6) if resolves else (6, 0))
