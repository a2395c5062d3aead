"""Marks that come late or apart, and the daily loss that goes by them."""

from decimal import Decimal as D
from functools import cache

import pytest
from msgspec import structs

from fuzz import cast
from fuzz.option_judge import account_of, true_profit
from tests.engine.options.floor import (
    CALL,
    HIGH,
    LOW,
    SPREAD,
    Floor,
    mute,
    profit,
    restart,
    spoil_marks,
    today,
    unmute,
)


@pytest.mark.parametrize("percent", [-1, 1])
@pytest.mark.parametrize("late", SPREAD)
@pytest.mark.parametrize("restarts", [False, True])
def test_half_of_a_hedges_move_is_no_loss(name, late, percent, restarts):
    floor = Floor(name, SPREAD, daily_loss=D(1000))
    mute(floor, late)
    if restarts:
        floor.client.kill()
    floor.venue.move("BTC", percent)
    if restarts:
        restart(floor, muting=late)
    for _ in range(8):
        floor.run(0.5)
        assert (floor.maker.halted, abs(today(floor)) < 100) == (None, True)
    unmute(floor)
    floor.run(20)
    assert today(floor) == pytest.approx(float(true_profit(floor.venue)), abs=1)


def test_a_leg_that_is_late_at_midnight_brings_no_profit_into_the_day(name):
    floor = Floor(name, SPREAD, at=86_400 - 8, daily_loss=D(1000))
    mute(floor, LOW)
    floor.venue.move("BTC", 1)
    floor.run(4)
    unmute(floor)
    floor.run(20)
    assert today(floor) == pytest.approx(0, abs=5)


@pytest.mark.parametrize("percent", [-2, 2])
@pytest.mark.parametrize("settles_after", [0, 50, 1000])
def test_a_hedge_that_expired_while_we_were_down_is_waited_for(name, percent, settles_after):
    def calendar(floor):
        floor.venue.habits.settlement_delay = settles_after
        floor.run(8 * 3600 - 200)
        hedge, venue = floor.venue.list_option("BTC", 0, 80_000, "C"), floor.venue
        account_of(venue).trade(hedge, D(5), venue.mark_of(hedge), floor.world.now.wall_ms)

    floor = Floor(name, {LOW: -5}, calendar, daily_loss=D(2000))
    floor.client.kill()
    floor.venue.move("BTC", percent)
    floor.run(200)
    restart(floor)
    floor.run(6)
    assert bool(floor.quotes(floor.ask(CALL))) == (not settles_after)
    floor.run(130)
    assert (floor.maker.halted, len(floor.quotes(floor.ask(CALL)))) == (None, 2)


def test_an_absurd_listed_mark_is_not_believed_after_a_restart(name):
    floor = Floor(name, {CALL: -1}, daily_loss=D(1000))
    floor.client.kill()
    floor.venue.sends_market_data = False
    restart(floor)
    spoil_marks(floor, "400000")
    assert (floor.maker.halted, today(floor)) == (None, pytest.approx(0, abs=1))


def test_a_null_list_is_empty_once_all_that_we_hold_has_expired():
    def expiring(floor):
        floor.run(8 * 3600 - 60)
        today = floor.venue.list_option("BTC", 0, 99_000, "C")
        account_of(floor.venue).trade(today, D(2), D(900), floor.world.now.wall_ms)

    floor = Floor("coincall", prepare=expiring)
    null = b'{"code":0,"data":null}'
    floor.client.on_http_reply = lambda request, reply: (
        structs.replace(reply, body=null) if "position" in request.url else reply
    )
    floor.run(300)
    assert (floor.positions(), profit(floor), floor.maker.why_not_quoting) == ({}, 200, None)


def test_a_ticker_that_is_stuck_hides_no_other_legs_move(name):
    floor = Floor(name, {LOW: 5, HIGH: D("0.1")}, daily_loss=D(3000))
    valuation, stuck = floor.venue.valuation, floor.named(HIGH)
    as_it_was = valuation(stuck)
    floor.venue.valuation = lambda it: as_it_was if it == stuck else valuation(it)
    floor.venue.move("BTC", -1)
    assert floor.run(3, lambda: floor.maker.halted)


def test_one_legs_wrong_index_only_pauses(name):
    floor = Floor(name, {LOW: 5, HIGH: D("0.1")}, daily_loss=D(3000))
    wrong = lambda text: str(text).replace("100000", "99000")  # noqa: E731
    is_its = lambda text: floor.named(HIGH) in str(text) and "position" not in str(text)  # noqa: E731
    floor.client.on_message = lambda text: wrong(text) if is_its(text) else text
    floor.run(4)
    assert floor.maker.why_not_quoting.startswith("daily_loss may have been reached")
    unmute(floor)
    floor.run(3)
    assert floor.maker.why_not_quoting is None


def test_an_unsettled_expiry_stops_all_quoting_and_then_goes_by_any_index(name):
    def expiring(floor):
        floor.venue.habits.settlement_delay = 2000
        floor.run(8 * 3600 - 200)
        call, venue = floor.venue.list_option("BTC", 0, 80_000, "C"), floor.venue
        account_of(venue).trade(call, D(5), venue.mark_of(call), floor.world.now.wall_ms)

    floor = Floor(name, prepare=expiring, daily_loss=D(3000))
    floor.client.kill()
    floor.venue.move("BTC", -2)
    floor.run(200)
    restart(floor)
    floor.run(6)
    assert floor.quotes(floor.ask("ETH-3000-C")) == {}
    floor.run(100)
    floor.ask(CALL)
    assert not [it for it in floor.venue.quotes.values() if "BTC" in it.trades[0][0]]
    assert (bool(floor.maker.halted), today(floor)) == (True, pytest.approx(-10_000, abs=5))


@pytest.mark.parametrize(("has_data", "mark"), [(True, "120000"), (False, "180000")])
def test_a_perpetuals_listed_mark_must_be_near_its_index(has_data, mark):
    floor = Floor("derive", {"BTC-PERP": -1}, daily_loss=D(1000))
    floor.venue.sends_market_data = has_data
    spoil_marks(floor, mark)
    assert (floor.maker.halted, floor.maker.portfolio.today_micros) == (None, 0)


@pytest.mark.parametrize("data_returns", [False, True])
def test_a_first_mark_that_was_wrong_makes_no_gain(name, data_returns):
    floor = Floor(name, {CALL: 3})
    floor.client.kill()
    floor.venue.sends_market_data = False
    run, floor.run = floor.run, lambda _: None
    floor.start()
    floor.run = run
    spoil_marks(floor, "1")
    unmute(floor)
    floor.client.on_http_reply = lambda _, reply: reply
    floor.venue.sends_market_data = data_returns
    floor.run(35)
    floor.venue.move("BTC", -1)
    floor.run(35)
    assert today(floor) == pytest.approx(float(true_profit(floor.venue)), abs=10)


@pytest.mark.parametrize("has_data", [True, False])
@pytest.mark.parametrize(("mark", "held"), [("120000", -3), ("1e9", -3), ("1e9", 3)])
def test_an_absurd_mark_is_not_believed_from_the_list_either(name, mark, held, has_data):
    floor = Floor(name, {CALL: held}, daily_loss=D(1000))
    floor.venue.sends_market_data = has_data
    spoil_marks(floor, mark)
    assert (floor.maker.halted, "BTC" in floor.maker.portfolio.problems) == (None, True)
    assert abs(floor.maker.portfolio.today_micros) < 10**6


@pytest.mark.parametrize("percent", [-1, 1])
def test_a_listed_mark_is_not_set_against_a_ticker_from_before_the_move(name, percent):
    floor = Floor(name, SPREAD, at=86_400 - 115, daily_loss=D(1000))
    valuation, fresh = floor.venue.valuation, floor.named(HIGH)
    mute(floor, LOW)
    floor.run(40)
    as_it_was, list_positions = valuation(fresh), floor.venue._position_rows

    def as_they_are(*args):
        floor.venue.valuation = valuation
        rows = list_positions(*args)
        floor.venue.valuation = lambda it: as_it_was if it == fresh else valuation(it)
        return rows

    floor.venue._position_rows = as_they_are
    floor.run(30)
    floor.venue.move("BTC", percent)
    floor.run(35)
    assert (floor.maker.halted, abs(today(floor)) < 100) == (None, True)
    floor.venue._position_rows, floor.venue.valuation = list_positions, valuation
    floor.run(60)  # through midnight, when the silent leg is moved on
    assert (floor.maker.halted, abs(today(floor)) < 100) == (None, True)


def test_a_loss_that_the_list_hides_and_a_ticker_shows_pauses(name):
    floor = Floor(name, {LOW: 5, HIGH: D("0.1")}, daily_loss=D(3000))
    mute(floor, HIGH)
    floor.run(10)
    floor.venue._position_rows = cache(floor.venue._position_rows)
    floor.run(30)
    floor.venue.move("BTC", -1)
    floor.run(31)
    assert floor.maker.why_not_quoting.startswith("daily_loss may have been reached")


@pytest.mark.parametrize("silent", ["BTC-80000-C", "BTC-81000-C", None])
@pytest.mark.parametrize("is_by_hand", [False, True])
def test_a_hedge_is_no_loss_though_a_leg_has_never_had_data(name, silent, is_by_hand):
    floor = Floor(name, daily_loss=D(1000))
    if not is_by_hand:
        floor.client.kill()
        floor.maker = cast.new_maker(floor.venue, **floor.options)
        floor.client = floor.world.add(floor.maker)
    floor.venue.sends_market_data = bool(silent)
    if silent:
        mute(floor, silent)
    for kind, quantity in SPREAD.items():
        floor.trade_elsewhere(kind, quantity)
    for percent in (0, 2, -3, 2, 0):
        floor.venue.move("BTC", percent)
        floor.run(65)
        assert (floor.maker.halted, abs(today(floor)) < 400) == (None, True)


def test_a_silent_leg_brings_none_of_yesterdays_last_moves_into_the_day(name):
    floor = Floor(name, {LOW: 5, HIGH: D("0.1")}, at=86_400 - 50)
    mute(floor, HIGH)
    floor.run(34)
    floor.venue.move("BTC", -1)
    floor.run(60)
    assert today(floor) == pytest.approx(0, abs=10)


def test_data_that_goes_on_after_an_expiry_moves_no_mark(name):
    def expiring(floor):
        floor.venue.habits.settlement_delay = 500
        floor.run(8 * 3600 - 20)
        floor.call, venue = floor.venue.list_option("BTC", 0, 80_000, "C"), floor.venue
        account_of(venue).trade(floor.call, D(5), venue.mark_of(floor.call), 0)

    floor = Floor(name, prepare=expiring, daily_loss=D(1000))
    floor.run(15)
    fields = {"index": 99_000, "forward": 99_000, "mark": 19_000, "volatility": "0.5"}
    assert floor.maker._markets.note(floor.maker._contract_named(floor.call), None, **fields)
    floor.maker._review_risk()
    assert floor.maker.halted is None
