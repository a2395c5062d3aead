"""Options that expire, and how that is booked."""

import dataclasses
from decimal import Decimal as D

import pytest

from fuzz import cast
from fuzz.option_judge import account_of, true_profit
from quotewire import Snapshot, events
from quotewire.options import Price
from quotewire.options._keeper import ReadFailed
from tests.engine.options.floor import Floor, profit


def test_an_expiry_is_booked_at_the_venues_price(name):
    def near_expiry(floor):
        floor.run(8 * 3600 - 60)

    floor = Floor(name, prepare=near_expiry)
    today = floor.venue.list_option("BTC", 0, 99_000, "C")
    account_of(floor.venue).trade(today, D(2), D(1000), floor.world.now.wall_ms)
    floor.run(40)
    floor.venue.move("BTC", percent=1)
    floor.run(90)
    [settled] = floor.client.of(events.Realised)
    assert (settled.profit_micros, settled.estimated, floor.positions()) == (
        2000 * 10**6,
        False,
        {},
    )


@pytest.mark.parametrize(("by_hand", "loss"), [(-8, 20_000), (1, 2000)])
def test_an_expiry_is_booked_for_the_amount_that_the_venue_settled(name, by_hand, loss):
    floor = Floor(name, at=8 * 3600 - 60)
    today, account = floor.venue.list_option("BTC", 0, 99_000, "C"), account_of(floor.venue)
    account.trade(today, D(-2), D(1000), floor.world.now.wall_ms)
    floor.run(40)
    floor.client.kill()
    account.trade(today, D(by_hand), D(1000), floor.world.now.wall_ms)
    floor.venue.move("BTC", percent=2)
    floor.run(90)
    floor.start(snapshot=Snapshot(portfolio=floor.maker.portfolio))
    assert (profit(floor), floor.positions()) == (pytest.approx(-loss, abs=10), {})
    assert all(each.estimated for each in floor.client.of(events.Realised))


def test_an_expiry_waits_for_a_fill_that_is_heard_of_late(name):
    floor = Floor(name, at=8 * 3600 - 60)
    floor.maker._strategy = lambda _: [Price(bid=D(900), offer=D(1100))]
    today = floor.venue.list_option("BTC", 0, 99_000, "C")
    account_of(floor.venue).trade(today, D(-1), D(1000), floor.world.now.wall_ms)
    floor.run(35)
    rfq = floor.venue.open_rfq([(today, "buy", D(2))], lifetime_ms=60_000)
    floor.run(3)
    floor.venue.habits.list_lag = 100
    floor.client.stall()
    floor.venue._trade(floor.quotes(rfq)["buy"])
    floor.venue.move("BTC", percent=2)
    floor.run(300)
    assert profit(floor) == pytest.approx(float(true_profit(floor.venue)), abs=1)
    expiries = [each for each in floor.client.of(events.Realised) if each.cause == "expired"]
    assert [each.estimated for each in expiries] == [False]


def short_over_an_expiry(name):
    floor = Floor(name, at=8 * 3600 - 60)
    today = floor.venue.list_option("BTC", 0, 99_000, "C")
    account_of(floor.venue).trade(today, D(-2), D(1000), floor.world.now.wall_ms)
    floor.run(40)
    floor.client.kill()
    floor.venue.move("BTC", percent=2)
    floor.run(7200)
    snapshot = Snapshot(portfolio=floor.maker.portfolio)
    floor.maker = cast.new_maker(floor.venue, **floor.options, snapshot=snapshot)
    return floor


def test_a_failed_read_of_settlements_is_no_word_that_there_is_no_price(name):
    floor = short_over_an_expiry(name)

    def failing(_):
        del floor.maker._read_settlements
        raise ReadFailed("once")

    floor.maker._read_settlements = failing
    floor.client = floor.world.add(floor.maker)
    floor.run(40)
    assert (profit(floor), floor.positions()) == (pytest.approx(-4000, abs=10), {})


def test_an_absurd_settlement_price_is_not_booked(name):
    floor = short_over_an_expiry(name)
    expiries = account_of(floor.venue).expiries
    expiries[0] = dataclasses.replace(expiries[0], price=D(10**9))
    floor.client = floor.world.add(floor.maker)
    floor.run(40)
    assert [each.estimated for each in floor.client.of(events.Realised)] == [True]
    assert abs(profit(floor)) < 100
