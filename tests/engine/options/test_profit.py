"""Profit, and the daily loss."""

from decimal import Decimal as D

import pytest
from msgspec import structs

from fuzz import cast
from fuzz.option_judge import true_profit
from quotewire import Snapshot, events
from quotewire.options._today import Today
from tests.engine.options.floor import CALL, PUT, Floor, profit
from tests.support import EPOCH_MS


def test_profit_agrees_with_the_venues_cash_fees_included(name):
    floor = Floor(name)
    for side, move in (("sell", 3), ("sell", -1), ("buy", 2), ("buy", 1), ("buy", -2)):
        floor.fill(floor.ask(CALL, (PUT, "-0.5")), side)
        floor.venue.move("BTC", move)
        floor.run(3)
        assert profit(floor) == pytest.approx(float(true_profit(floor.venue)), abs=0.1)
    portfolio = floor.maker.portfolio
    assert portfolio.fees_micros == sum(trade.fee for trade in floor.venue.trades) * 10**6 > 0
    assert portfolio.realised_micros == sum(
        e.profit_micros for e in floor.client.of(events.Realised)
    )


@pytest.mark.parametrize("hours_wrong", [-24, -13, 13, 24, -400_000])
def test_a_date_that_is_briefly_wrong_forgets_no_loss(hours_wrong):
    hour, today = 3_600_000, Today(D(50), EPOCH_MS - 1)
    today.move_to(EPOCH_MS)
    for hours in (12, 12 + hours_wrong, 12):
        today.move_to(EPOCH_MS + hours * hour)
        today.add(D(-1))
    assert today.profit == -3
    today.move_to(EPOCH_MS + 24 * hour)
    assert today.profit == 0


def test_an_overnight_loss_survives_a_clock_that_cannot_be_read_at_first(name):
    floor = Floor(name, {CALL: 2}, daily_loss=D(1500))
    floor.client.kill()
    yesterday = floor.maker.portfolio
    yesterday = structs.replace(yesterday, at_ms=yesterday.at_ms - 86_400_000, today_micros=10**10)
    floor.venue.move("BTC", percent=-3)
    floor.maker = cast.new_maker(
        floor.venue, **floor.options, snapshot=Snapshot(portfolio=yesterday)
    )
    floor.maker._note_reported_time = lambda *_: None
    floor.client = floor.world.add(floor.maker)
    floor.run(6)
    assert floor.quotes(floor.ask("ETH-3000-C")) == {}
    del floor.maker._note_reported_time
    assert floor.run(4, lambda: floor.maker.halted)
    assert floor.maker.portfolio.today_micros / 1e6 == pytest.approx(profit(floor), abs=1)


def test_the_daily_loss_counts_the_marks_and_survives_a_restart(name):
    floor = Floor(name, {CALL: -2}, daily_loss=D(3000))
    floor.ask("ETH-3000-C")
    floor.venue.move("BTC", percent=2)
    floor.run(3)
    assert (floor.maker.halted, len(floor.venue.open_quotes())) == (None, 2)
    floor.client.call(floor.maker.stop)
    floor.run(3)
    floor.start(snapshot=Snapshot(portfolio=floor.maker.portfolio))
    floor.venue.move("BTC", percent=1)
    floor.run(1.1)
    assert ("daily" in floor.maker.halted, floor.venue.open_quotes()) == (True, [])


def test_the_daily_loss_goes_by_the_list_of_positions_when_data_stops(name):
    floor = Floor(name, {CALL: -5}, daily_loss=D(5000))
    floor.venue.sends_market_data = False
    floor.venue.move("BTC", percent=10)
    assert floor.run(31, lambda: floor.maker.halted)


def test_a_position_closed_by_hand_while_we_were_down_is_booked_at_todays_mark(name):
    floor = Floor(name, {CALL: -5}, daily_loss=D(5000))
    floor.client.kill()
    floor.venue.move("BTC", percent=5)
    floor.trade_elsewhere(CALL, 5)
    floor.start(snapshot=Snapshot(portfolio=floor.maker.portfolio))
    floor.run(35)
    assert (floor.positions(), bool(floor.maker.halted)) == ({}, True)
    assert profit(floor) == pytest.approx(float(true_profit(floor.venue)), abs=5)


def test_an_old_loss_is_not_todays(name):
    floor = Floor(name, {CALL: -2}, lambda floor: floor.venue.move("BTC", 10), daily_loss=D(100))
    floor.run(5)
    assert (floor.maker.halted, floor.maker.portfolio.unrealised_micros < -(10**10)) == (None, True)
