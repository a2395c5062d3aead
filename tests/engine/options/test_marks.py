"""Marks that come late or apart, and the daily loss that goes by them."""

from decimal import Decimal as D
from functools import cache

import pytest
from msgspec import structs

from fuzz.option_judge import account_of, true_profit
from quotewire import Commitment, Portfolio, Snapshot
from quotewire.options._holdings import Holding, Holdings
from quotewire.options._listed import Listed
from quotewire.options._terms import Contract
from tests.engine.options.floor import CALL, Floor, profit, spoil_marks

LOW, HIGH = "BTC-80000-C", "BTC-81000-C"
SPREAD = {LOW: 5, HIGH: -5}  # a move of 1% is worth about 4,700 on each leg, and 50 on both


def mute(floor, kind):
    name = floor.named(kind)
    is_its = lambda text: name in str(text) and "position" not in str(text)  # noqa: E731
    floor.client.on_message = lambda text: "{}" if is_its(text) else text


def unmute(floor):
    floor.client.on_message = lambda text: text


def today(floor):
    return floor.maker.portfolio.today_micros / 1e6


def restart(floor, *, muting=None):
    start, floor.run = floor.run, lambda _: muting and mute(floor, muting)
    floor.start(snapshot=Snapshot(portfolio=floor.maker.portfolio))
    floor.run = start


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
    floor = Floor(name, SPREAD, lambda floor: floor.run(86_400 - 8), daily_loss=D(1000))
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


def test_a_late_fill_starts_the_wait_for_a_difference_afresh():
    notices, contract = [], Contract("x", "BTC", 2**50, 1.0)
    holdings = Holdings(Portfolio(at_ms=0), (), lambda _: contract, notices.append)
    holdings.reconcile([Listed("x", D(1))], 100_000, ["x"], is_timed=True)
    first = Commitment(id="1", at_ms=90_000, liability_micros=0, legs=("buy x 1 @ 5",))
    holdings.fill(first, 250_000, is_ours=True, fee=D(0), is_exact=True)
    holdings.reconcile([Listed("x", D(2))], 250_000, ["x"], is_timed=True)
    assert (holdings.quantity("x"), holdings.doubts("x")) == (1, [2])


@pytest.mark.parametrize(("has_data", "mark"), [(True, "120000"), (False, "180000")])
def test_a_perpetuals_listed_mark_must_be_near_its_index(has_data, mark):
    floor = Floor("derive", {"BTC-PERP": -1}, daily_loss=D(1000))
    floor.venue.sends_market_data = has_data
    spoil_marks(floor, mark)
    assert (floor.maker.halted, floor.maker.portfolio.today_micros) == (None, 0)


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_first_mark_that_was_wrong_makes_no_gain(is_listed):
    holdings = Holdings(None, (), None, print)
    holdings.held["x"] = Holding(D(3), D(5000))
    holdings.revalue("x", D(1), is_listed=True)
    for mark in (5000, 3000, 4000):
        holdings.revalue("x", D(mark), is_listed=is_listed)
    assert holdings.today_micros == -3000 * 10**6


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
    floor = Floor(name, SPREAD, daily_loss=D(1000))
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


def test_a_loss_that_the_list_hides_and_a_ticker_shows_pauses(name):
    floor = Floor(name, {LOW: 5, HIGH: D("0.1")}, daily_loss=D(3000))
    mute(floor, HIGH)
    floor.run(10)
    floor.venue._position_rows = cache(floor.venue._position_rows)
    floor.run(30)
    floor.venue.move("BTC", -1)
    floor.run(31)
    assert floor.maker.why_not_quoting.startswith("daily_loss may have been reached")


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
    floor = Floor(name, {LOW: held}, lambda floor: floor.run(86_400 - 56))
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
