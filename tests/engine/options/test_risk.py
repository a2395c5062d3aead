"""Positions, the limits on them, and their profit."""

import dataclasses
import json
from decimal import Decimal as D

import pytest
from msgspec import structs

from fuzz import cast
from fuzz.option_judge import account_of, true_positions, true_profit
from quotewire import Snapshot, UsageError, events
from quotewire.options import MarketData, OptionLimits, Price
from quotewire.options._holdings import Holding, Holdings
from quotewire.options._keeper import ReadFailed
from quotewire.options._listed import Listed
from quotewire.options._today import Today
from tests.engine.options.floor import Floor
from tests.support import EPOCH_MS

CALL, PUT = "BTC-100000-C", "BTC-100000-P"
# Five short calls are over each of these.
TIGHT = {
    "net_size": D(4),
    "net_delta": D(2),
    "net_vega": {"BTC": D(400)},
    "shock_loss": D(30_000),
    "size_total": D(4),
    "premium_total": D(20_000),
}


def spoil_marks(floor, mark):
    def spoilt(text):
        keys = {"M", "m", "mp", "mark_price", "markPrice"}
        spoil = lambda item: item | dict.fromkeys(keys & item.keys(), mark)  # noqa: E731
        return json.dumps(json.loads(text, object_hook=spoil))

    floor.client.on_message = spoilt
    floor.client.on_http_reply = lambda _, it: structs.replace(it, body=spoilt(it.body).encode())
    floor.run(70)


def profit(floor):
    portfolio = floor.maker.portfolio
    return (portfolio.realised_micros + portfolio.unrealised_micros) / 1e6


@pytest.mark.parametrize("limit", TIGHT)
def test_over_a_limit_only_the_side_that_reduces_risk_is_quoted(name, limit):
    floor = Floor(name, {CALL: -5}, **{limit: TIGHT[limit]})
    rfq = floor.ask(CALL)
    assert (list(floor.quotes(rfq)), floor.skips(rfq)) == (["buy"], {f"limit {limit}"})
    floor.fill(rfq, "buy")
    assert floor.positions() == true_positions(floor.venue) == {rfq.legs[0][0]: -4}


@pytest.mark.parametrize("limit", TIGHT)
def test_a_trade_that_goes_through_flat_to_a_larger_risk_is_no_reduction(name, limit):
    floor = Floor(name, {CALL: 1}, **{limit: TIGHT[limit]})
    assert floor.quotes(floor.ask((CALL, 8))) == {}


@pytest.mark.parametrize("limit", TIGHT)
def test_older_bids_make_way_for_the_one_that_closes(name, limit):
    floor = Floor(name, {CALL: -5}, **{limit: TIGHT[limit]})
    for _ in range(10):
        floor.ask(CALL, wait=6)
    closing = floor.ask((CALL, 5))
    assert list(floor.quotes(closing)) == ["buy"]
    count = len(floor.venue.quotes)
    floor.run(20)
    assert (list(floor.quotes(closing)), len(floor.venue.quotes) - count < 5) == (["buy"], True)


def test_resting_quotes_count_as_if_the_worst_of_them_fill(name):
    floor = Floor(name, {CALL: -1}, net_size=D(3))
    rfqs = [floor.ask(CALL, wait=6) for _ in range(6)]
    sides = [quote.side for quote in floor.venue.open_quotes()]
    assert (sides.count("sell"), sides.count("buy")) == (2, 4)
    floor.venue.end_rfq(rfqs[0], "cancelled")
    floor.run(6)
    assert [quote.side for quote in floor.venue.open_quotes()].count("sell") == 2


def test_an_underlying_that_a_table_leaves_out_may_only_be_reduced(name):
    floor = Floor(name, {"ETH-3000-C": 2}, net_delta={"BTC": D(5)})
    assert list(floor.quotes(floor.ask("ETH-3000-C"))) == ["sell"]


def test_alternating_fills_net_off(name):
    floor = Floor(name, size_total=D(5), premium_total=D(30_000))
    for number in range(19):
        floor.fill(floor.ask(CALL), ("sell", "buy")[number % 2])
    assert list(floor.positions().values()) == [-1]
    assert len(floor.quotes(floor.ask(CALL))) == 2


def test_a_perpetuals_notional_is_no_premium():
    floor = Floor("derive", premium_per_quote=D(7000), premium_total=D(14_000))
    floor.fill(floor.ask(CALL, ("BTC-PERP", "-0.5")), "buy")
    assert floor.maker.liability_micros < 6000 * 10**6
    assert abs(floor.maker.portfolio.greeks["BTC"].delta) < 0.05


@pytest.mark.parametrize("bad", [None, "", "many", "NaN", [1]])
def test_an_unreadable_position_stops_quoting_on_its_underlying_alone(name, bad):
    floor = Floor(name, {PUT: 2, "ETH-3000-C": 1})
    resting = floor.ask(CALL)

    def spoil(item):
        is_ours = floor.named(PUT) in (item.get("symbol"), item.get("instrument_name"))
        is_position = is_ours and ("qty" in item or "average_price" in item)
        return item | {"qty": bad, "amount": bad} if is_position else item

    def spoilt(text):
        return json.dumps(json.loads(text, object_hook=spoil))

    floor.client.on_message = spoilt
    floor.client.on_http_reply = lambda _, it: structs.replace(it, body=spoilt(it.body).encode())
    floor.run(32)
    btc, eth = floor.ask(CALL), floor.ask("ETH-3000-C")
    assert (floor.quotes(resting), floor.quotes(btc), len(floor.quotes(eth))) == ({}, {}, 2)
    why = f"risk is unknown: a position in {floor.named(PUT)} cannot be read"
    assert (floor.skips(btc), floor.maker.portfolio.problems) == (
        {f"not_ready {why}"},
        {"BTC": why},
    )
    floor.client.on_message, floor.client.on_http_reply = str, lambda _, reply: reply
    assert floor.run(40, lambda: len(floor.quotes(btc)) == 2)


def test_a_trade_made_elsewhere_is_adopted_and_withdraws_what_no_longer_fits(name):
    floor = Floor(name, net_size=D(3))
    rfq = floor.ask(CALL)
    floor.trade_elsewhere(CALL, -3)
    assert floor.run(32, lambda: list(floor.quotes(rfq)) == ["buy"])
    floor.run(180)
    assert floor.positions() == true_positions(floor.venue)
    assert "position_adopted" in [notice.kind for notice in floor.client.of(events.Notice)]


@pytest.mark.parametrize("size", ["0.1", "5"])
def test_a_trade_made_elsewhere_is_adopted_though_the_instrument_is_never_quiet(name, size):
    floor = Floor(name, daily_loss=D(5000))
    floor.trade_elsewhere(CALL, 4)
    for side in ("buy", "sell") * 3:
        floor.fill(floor.ask((CALL, size), wait=30), side)
    assert floor.positions() == true_positions(floor.venue)
    floor.venue.move("BTC", percent=-8)
    assert floor.run(2, lambda: floor.maker.halted)
    floor.run(200)
    assert floor.positions() == true_positions(floor.venue)


def test_a_trade_that_undoes_our_fill_is_not_taken_for_a_list_that_lags(name):
    floor = Floor(name, {CALL: 6}, net_size=D(6))
    floor.fill(floor.ask((CALL, 6)), "sell")
    floor.trade_elsewhere(CALL, 6)
    floor.run(31)
    assert "buy" not in floor.quotes(floor.ask((CALL, 6)))


def test_a_position_that_we_once_had_is_taken_over_at_the_mark(name):
    floor = Floor(name)
    floor.fill(floor.ask((CALL, 5)), "buy")
    floor.venue.move("BTC", percent=3)
    floor.trade_elsewhere(CALL, 5)
    floor.fill(floor.ask((CALL, 5)), "sell")
    floor.run(200)
    assert floor.positions() == true_positions(floor.venue)
    assert profit(floor) == pytest.approx(float(true_profit(floor.venue)), abs=10)


def test_one_list_that_omits_a_position_changes_nothing(name):
    floor = Floor(name, {CALL: 5})
    floor.venue._position_rows = lambda *_: []
    floor.run(30)
    del floor.venue._position_rows
    assert floor.positions() == {floor.named(CALL): 5}
    floor.run(60)
    assert floor.client.of(events.Realised) == []


def test_a_fill_that_the_positions_show_first_is_booked_once(name):
    floor = Floor(name)
    floor.client.kill()
    floor.venue.habits.list_lag = 100
    rfq = floor.venue.open_rfq([(floor.named(CALL), "buy", D(2))])
    owner = next(iter(floor.venue.accounts))
    floor.venue._trade(floor.venue._add_quote(rfq, owner, "sell", [D(6000)]))
    floor.run(5)
    floor.start(snapshot=Snapshot(portfolio=floor.maker.portfolio))
    for _ in range(30):
        floor.run(10)
        assert floor.positions() == {floor.named(CALL): -2}
    portfolio, truth = floor.maker.portfolio, pytest.approx(float(true_profit(floor.venue)), abs=1)
    assert (profit(floor), portfolio.today_micros / 1e6) == (truth, truth)
    assert portfolio.realised_micros == -portfolio.fees_micros < 0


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


def calendar(name, limit, held, days):
    """Short a month's calls, and long as many that expire at 08:00 in so many days."""

    def hedge(floor):
        floor.hedge = floor.venue.list_option("BTC", days, 100_000, "C")
        account_of(floor.venue).trade(floor.hedge, D(held), D(500), floor.world.now.wall_ms)

    return Floor(name, {CALL: -held}, hedge, **{limit: TIGHT[limit]})


def ask_for_more_of_it(floor, size):
    legs = [(floor.hedge, "buy", D(size)), (floor.named(CALL), "sell", D(size))]
    rfq = floor.venue.open_rfq(sorted(legs), lifetime_ms=3_600_000)
    floor.run(2)
    return {quote.trades[0][1] > 0 for quote in floor.quotes(rfq).values()}, floor.skips(rfq)


@pytest.mark.parametrize("limit", ["net_delta", "shock_loss"])
@pytest.mark.parametrize(("days", "sides"), [(0, 1), (1, 2)])
def test_a_hedge_in_its_last_day_makes_no_room(name, limit, days, sides):
    floor = calendar(name, limit, 2, days)
    quoted, skips = ask_for_more_of_it(floor, 2)
    assert (len(quoted), skips) == (sides, set() if days else {f"limit {limit}"})
    assert not floor.client.of(events.Notice)


def test_a_book_that_an_expiry_will_leave_over_a_limit_is_named_and_only_reduced(name):
    floor = calendar(name, "net_delta", 6, 0)
    quoted, skips = ask_for_more_of_it(floor, 1)
    assert (len(quoted), skips) == (1, {"limit net_delta"})
    floor.run(60)
    [notice], portfolio = floor.client.of(events.Notice), floor.maker.portfolio
    assert notice.kind == "expiry_over_limit"
    assert f"leave net_delta of BTC at {portfolio.used['net_delta']:.2f};" in notice.detail
    assert abs(portfolio.greeks["BTC"].delta) < 1 < 3 < portfolio.used["net_delta"]


@pytest.mark.parametrize(("size", "sides"), [(8, ["buy"]), (11, [])])
def test_an_expiring_position_may_be_hedged_if_that_leaves_no_more_risk(name, size, sides):
    def short_today(floor):
        today = floor.venue.list_option("BTC", 0, 100_000, "C")
        account_of(floor.venue).trade(today, D(-10), D(500), floor.world.now.wall_ms)

    floor = Floor(name, prepare=short_today, net_delta=D(2))
    assert list(floor.quotes(floor.ask((CALL, size)))) == sides


def test_what_an_expiry_leaves_is_named_though_it_is_less_than_now_and_another_coin_is_unread(name):
    floor = calendar(name, "net_delta", 6, 0)
    floor.client.kill()
    account_of(floor.venue).trade(floor.hedge, D(20), D(500), floor.world.now.wall_ms)
    floor.trade_elsewhere("ETH-3000-C", 1)
    floor.maker = cast.new_maker(floor.venue, **floor.options)
    floor.client = floor.world.add(floor.maker)
    floor.client.on_message = lambda t: "{}" if "ETH" in str(t) and "position" not in str(t) else t
    floor.run(10)
    assert {it.kind for it in floor.client.of(events.Notice)} == {
        "expiry_over_limit",
        "risk_unknown",
    }


def test_a_clock_that_may_be_wrong_hides_no_listed_position_as_expired():
    floor = Floor("derive", {CALL: -5})
    holdings = Holdings(None, (), floor.maker._contract_named, lambda _: None)
    next_year_ms = EPOCH_MS + 365 * 86_400_000
    holdings.reconcile([Listed(floor.named(CALL), D(-5))], next_year_ms, (), is_timed=False)
    assert holdings.quantity(floor.named(CALL)) == -5


@pytest.mark.parametrize(("has_data", "mark"), [(True, "120000"), (False, "180000")])
def test_a_perpetuals_listed_mark_must_be_near_its_index(has_data, mark):
    floor = Floor("derive", {"BTC-PERP": -1}, daily_loss=D(1000))
    floor.venue.sends_market_data = has_data
    spoil_marks(floor, mark)
    assert (floor.maker.halted, floor.maker.portfolio.today_micros) == (None, 0)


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
    floor = Floor(name, prepare=lambda floor: floor.run(8 * 3600 - 60))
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
    floor = Floor(name, prepare=lambda floor: floor.run(8 * 3600 - 60))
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
    floor = Floor(name, prepare=lambda floor: floor.run(8 * 3600 - 60))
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


def test_a_fill_is_booked_though_our_clock_is_behind_after_a_restart():
    floor = Floor("derive")
    quote = floor.quotes(floor.ask(CALL))["sell"]
    snapshot = Snapshot(portfolio=floor.maker.portfolio, quotes=floor.maker.resting_quotes)
    floor.client.kill()
    floor.venue._trade(quote)
    floor.maker = cast.new_maker(floor.venue, **floor.options, snapshot=snapshot)
    floor.maker._note_reported_time = lambda *_: None
    floor.client = floor.world.add(floor.maker)
    floor.client.skew_ms = -3_600_000
    floor.run(40)
    assert [each.cause for each in floor.client.of(events.Realised)] == ["traded"]


def test_a_list_that_lags_is_not_believed_while_a_wrong_clock_makes_our_fills_look_old():
    floor = Floor("derive")
    floor.venue.habits.position_lag = 110
    floor.fill(floor.ask(("BTC-PERP", 1)), "sell")
    [fill], portfolio = floor.maker.fills, structs.replace(floor.maker.portfolio, since_ms=0)
    as_it_looks = structs.replace(fill, at_ms=fill.at_ms - 200_000)
    snapshot = Snapshot(portfolio=portfolio, fills=(as_it_looks,), booked_ids=(fill.id,))
    floor.client.kill()
    floor.maker = cast.new_maker(floor.venue, **floor.options, snapshot=snapshot)
    floor.maker._note_reported_time = lambda *_: None
    floor.client = floor.world.add(floor.maker)
    for _ in range(20):
        floor.run(10)
        assert floor.positions() == {"BTC-PERP": -1}


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_first_mark_that_was_wrong_makes_no_gain(is_listed):
    holdings = Holdings(None, (), None, print)
    holdings.held["x"] = Holding(D(3), D(5000))
    holdings.revalue("x", D(1), is_listed=True)
    for mark in (5000, 3000, 4000):
        holdings.revalue("x", D(mark), is_listed=is_listed)
    assert holdings.today_micros == -3000 * 10**6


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


@pytest.mark.parametrize("has_data", [True, False])
@pytest.mark.parametrize(("mark", "held"), [("120000", -3), ("1e9", -3), ("1e9", 3)])
def test_an_absurd_mark_is_not_believed_from_the_list_either(name, mark, held, has_data):
    floor = Floor(name, {CALL: held}, daily_loss=D(1000))
    floor.venue.sends_market_data = has_data
    spoil_marks(floor, mark)
    assert (floor.maker.halted, "BTC" in floor.maker.portfolio.problems) == (None, True)
    assert abs(floor.maker.portfolio.today_micros) < 10**6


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


def test_quoting_stops_while_the_positions_cannot_be_read(name):
    floor = Floor(name)
    rfq = floor.ask()
    floor.venue._position_rows = lambda *_: None if name == "derive" else "junk"
    assert floor.run(200, lambda: not floor.quotes(rfq))
    assert floor.maker.why_not_quoting == "the venue's books cannot be read"
    del floor.venue._position_rows
    assert floor.run(70, lambda: floor.quotes(rfq))


def test_a_reply_with_no_data_is_no_empty_account():
    floor = Floor("coincall", {CALL: -5})
    floor.client.kill()
    serve = floor.venue.http

    def without_data(request):
        reply = serve(request)
        return structs.replace(reply, body=b'{"code":0}') if "position" in request.url else reply

    floor.venue.http = without_data
    floor.start()
    assert floor.quotes(floor.ask()) == {}


def test_an_old_loss_is_not_todays(name):
    floor = Floor(name, {CALL: -2}, lambda floor: floor.venue.move("BTC", 10), daily_loss=D(100))
    floor.run(5)
    assert (floor.maker.halted, floor.maker.portfolio.unrealised_micros < -(10**10)) == (None, True)


@pytest.mark.long
def test_thousands_of_old_fills_are_booked_once_and_stop_nothing(name):
    def busy_past(floor):
        owner = next(iter(floor.venue.accounts))
        for number in range(8100 if name == "coincall" else 600):
            rfq = floor.venue.open_rfq([(floor.named(CALL), "buy", D(1))])
            side = ("buy", "sell")[number % 2]
            floor.venue._trade(floor.venue._add_quote(rfq, owner, side, [D(5700)]))
        floor.run(200)

    floor = Floor(name, {PUT: 1}, busy_past, net_size=D(2))
    assert floor.run(120, lambda: floor.maker.why_not_quoting is None)
    floor.run(130)
    assert (len(floor.quotes(floor.ask(CALL))), floor.positions()) == (2, {floor.named(PUT): 1})
    assert floor.client.of(events.Realised) == []


@pytest.mark.parametrize(
    "wrong",
    [
        lambda: OptionLimits(net_delta={"BTC": -D(1)}),
        lambda: OptionLimits(shock_loss={"BTC": D(1)}),
        lambda: OptionLimits(shock_spot_percent=D(100)),
        lambda: MarketData(max_age_seconds=float("nan")),
        lambda: Floor("derive", net_vega=D(1), market_data=MarketData(enabled=False)),
    ],
)
def test_nonsense_is_refused(wrong):
    with pytest.raises(UsageError):
        wrong()
