"""Trades that something else made, and what they do to the day's profit."""

from decimal import Decimal as D

import pytest
from msgspec import structs

from fuzz.option_judge import true_profit
from quotewire import Commitment, Portfolio, Snapshot
from quotewire.options._holdings import Holdings
from quotewire.options._listed import Listed
from quotewire.options._terms import Contract
from tests.engine.options.floor import (
    CALL,
    HIGH,
    LOW,
    SPREAD,
    Floor,
    mute,
    profit,
    restart,
    today,
)


@pytest.mark.parametrize("percent", [-2, 2])
def test_a_position_closed_by_hand_is_booked_as_of_when_the_list_first_showed_that(name, percent):
    floor = Floor(name, daily_loss=D(1500))
    floor.fill(floor.ask((LOW, 2)), "buy")
    floor.trade_elsewhere(LOW, -2)
    floor.run(35)
    floor.venue.move("BTC", percent)
    floor.run(3)
    assert ("may have been reached" in (floor.maker.why_not_quoting or "")) == (percent < 0)
    floor.run(200)
    assert (floor.positions(), floor.maker.why_not_quoting) == ({}, None)
    assert today(floor) == pytest.approx(float(true_profit(floor.venue)), abs=10)


@pytest.mark.parametrize("more", [0, 1])
def test_a_trade_by_hand_in_what_we_quote_counts_from_when_it_is_first_listed(name, more):
    floor = Floor(name, daily_loss=D(3000))
    floor.ask((LOW, "0.1"))
    floor.trade_elsewhere(LOW, 2)
    floor.run(30)
    floor.venue.move("BTC", -2)
    floor.run(2)
    assert floor.venue.open_quotes() == []
    floor.trade_elsewhere(LOW, more)
    floor.run(200)
    assert floor.maker.halted.startswith("daily_loss")
    assert today(floor) == pytest.approx(float(true_profit(floor.venue)), abs=20)


def test_a_loss_that_only_the_list_of_positions_shows_stops_quoting():
    floor = Floor("derive", daily_loss=D(3000))
    rfq = floor.ask((LOW, 2))
    quote, snapshot = floor.quotes(rfq)["buy"], Snapshot(quotes=floor.maker.resting_quotes)
    floor.venue.habits.list_lag = 100
    floor.client.kill()
    floor.venue._trade(quote)
    floor.venue.move("BTC", -3)
    floor.start(snapshot=structs.replace(snapshot, portfolio=floor.maker.portfolio))
    assert (floor.maker.fills, floor.quotes(floor.ask("ETH-3000-C"))) == ((), {})


def test_a_late_fill_starts_the_wait_for_a_difference_afresh():
    notices, contract = [], Contract("x", "BTC", 2**50, 1.0)
    holdings = Holdings(Portfolio(at_ms=0), (), lambda _: contract, notices.append)
    holdings.reconcile([Listed("x", D(1))], 100_000, ["x"], is_timed=True)
    first = Commitment(id="1", at_ms=90_000, liability_micros=0, legs=("buy x 1 @ 5",))
    holdings.fill(first, 250_000, is_ours=True, fee=D(0), is_exact=True)
    holdings.reconcile([Listed("x", D(2))], 250_000, ["x"], is_timed=True)
    assert (holdings.quantity("x"), holdings.doubts("x")) == (1, [2])


@pytest.mark.parametrize("percent", [-1, 1])
def test_a_hedge_that_is_closed_by_hand_is_booked_as_one_though_a_leg_is_silent(name, percent):
    floor = Floor(name, SPREAD, daily_loss=D(1000))
    mute(floor, LOW)
    floor.run(40)
    for kind, quantity in SPREAD.items():
        floor.trade_elsewhere(kind, -quantity)
    floor.venue.move("BTC", percent)
    floor.run(240)
    assert (floor.positions(), floor.maker.halted, abs(today(floor)) < 100) == ({}, None, True)


@pytest.mark.parametrize("percent", [-1, 1])
@pytest.mark.parametrize(("held", "by_hand"), [(5, -5), (5, 5), (0, 5)])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_trade_by_hand_that_is_in_doubt_at_midnight_leaves_yesterday_out(
    name, held, by_hand, percent, restarts
):
    floor = Floor(name, {LOW: held}, at=86_400 - 56)
    floor.ask((LOW, "0.1"))
    floor.trade_elsewhere(LOW, by_hand)
    floor.run(33)
    floor.venue.move("BTC", percent)
    floor.run(20)
    at_midnight = float(true_profit(floor.venue))
    if restarts:
        floor.client.kill()
    floor.venue.move("BTC", 0.5)
    if restarts:
        restart(floor)
    floor.run(170)
    truth = float(true_profit(floor.venue))
    assert floor.maker.portfolio.disputes == {}
    assert (profit(floor), today(floor)) == pytest.approx((truth, truth - at_midnight), abs=20)


@pytest.mark.parametrize(("side", "size"), [("buy", 1), ("buy", 5), ("sell", 5)])
@pytest.mark.parametrize(("lag", "restarts"), [(0, True), (40, False), (40, True)])
def test_a_trade_by_hand_keeps_its_price_through_our_own_fills(name, side, size, lag, restarts):
    floor = Floor(name, {LOW: 10})
    floor.venue.habits.position_lag = lag
    rfq = floor.ask((LOW, size), wait=lag + 2)
    floor.trade_elsewhere(LOW, -5)
    floor.run(lag + 33)
    floor.venue.move("BTC", -1)
    floor.run(2)
    floor.fill(rfq, side)
    if restarts:
        floor.client.kill()
        fills = floor.maker.fills
        stored = {"fills": fills, "booked_ids": tuple(fill.id for fill in fills)}
        floor.start(snapshot=Snapshot(portfolio=floor.maker.portfolio, **stored))
    floor.run(300)
    assert profit(floor) == pytest.approx(float(true_profit(floor.venue)), abs=20)


def test_a_flat_account_does_not_halt_for_a_position_that_was_sold_by_hand(name):
    floor = Floor(name, {LOW: 8}, daily_loss=D(2000))
    floor.venue.habits.position_lag = 20
    rfq = floor.ask((LOW, 4), wait=22)
    floor.trade_elsewhere(LOW, -4)
    floor.run(55)
    floor.fill(rfq, "sell")
    floor.run(5)
    floor.venue.move("BTC", -1)
    floor.run(300)
    assert (floor.positions(), floor.maker.why_not_quoting) == ({}, None)


@pytest.mark.parametrize("silent", SPREAD)
def test_a_hedge_that_is_closed_and_reopened_by_hand_is_never_half_booked(name, silent):
    floor = Floor(name, SPREAD, daily_loss=D(1000))
    mute(floor, silent)
    for sign in (-1, 1):
        floor.run(40)
        for kind, quantity in SPREAD.items():
            floor.trade_elsewhere(kind, sign * quantity)
        floor.run(50)
        floor.venue.move("BTC", 1)
    floor.run(200)
    assert (floor.maker.halted, abs(today(floor)) < 300) == (None, True)


@pytest.mark.parametrize("percent", [-1, 1])
@pytest.mark.parametrize("is_quoted", [False, True])
def test_a_hedge_opened_by_hand_is_no_loss_for_a_move_before_it_is_listed(name, percent, is_quoted):
    floor = Floor(name, daily_loss=D(1000))
    floor.ask((LOW if is_quoted else CALL, "0.1"), wait=150)
    for kind, quantity in SPREAD.items():
        floor.trade_elsewhere(kind, quantity)
    floor.venue.move("BTC", percent)
    floor.run(200)
    truth = pytest.approx(float(true_profit(floor.venue)), abs=5)
    assert (floor.maker.halted, today(floor)) == (None, truth)


def test_a_leg_with_no_data_since_a_restart_follows_the_index_once_the_list_drops_it(name):
    floor = Floor(name, SPREAD, daily_loss=D(1000))
    floor.client.kill()
    restart(floor, muting=LOW)
    floor.run(40)
    for kind, quantity in SPREAD.items():
        floor.trade_elsewhere(kind, -quantity)
    floor.venue.move("BTC", 1)
    floor.run(240)
    assert (floor.positions(), floor.maker.halted, abs(today(floor)) < 300) == ({}, None, True)


def test_a_close_by_hand_is_priced_at_once_though_another_ticker_is_silent(name):
    floor = Floor(name, {LOW: 5, HIGH: D("0.1")}, daily_loss=D(3000))
    mute(floor, HIGH)
    floor.run(30)
    floor.trade_elsewhere(LOW, -5)
    floor.run(30)
    floor.venue.move("BTC", -1)
    floor.run(200)
    truth = pytest.approx(float(true_profit(floor.venue)), abs=5)
    assert (floor.maker.halted, today(floor)) == (None, truth)
