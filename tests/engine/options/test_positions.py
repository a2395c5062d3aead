"""Our count of positions, against the venue's list."""

import json
from decimal import Decimal as D

import pytest
from msgspec import structs

from fuzz import cast
from fuzz.option_judge import true_positions, true_profit
from quotewire import Commitment, Portfolio, Snapshot, events
from quotewire.options._holdings import Holdings
from quotewire.options._listed import Listed
from quotewire.options._terms import Contract
from tests.engine.options.floor import CALL, PUT, Floor, profit
from tests.support import EPOCH_MS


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


def test_a_clock_that_may_be_wrong_hides_no_listed_position_as_expired():
    floor = Floor("derive", {CALL: -5})
    holdings = Holdings(None, (), floor.maker._contract_named, lambda _: None)
    next_year_ms = EPOCH_MS + 365 * 86_400_000
    holdings.reconcile([Listed(floor.named(CALL), D(-5))], next_year_ms, (), is_timed=False)
    assert holdings.quantity(floor.named(CALL)) == -5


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


@pytest.mark.parametrize("late", [0, 1])
def test_a_fill_that_is_heard_of_out_of_turn_is_no_trade_by_hand(late):
    notices, contract = [], Contract("x", "BTC", 2**50, 1.0)
    holdings = Holdings(Portfolio(at_ms=0), (), lambda _: contract, notices.append)
    made = {172: -5, 268: -10, 293: -5, 410: 5}
    heard = {at + 110 * (number == late): at for number, at in enumerate(made)}
    for second in range(600):
        if at := heard.get(second):
            leg = f"{'buy' if made[at] > 0 else 'sell'} x {abs(made[at])} @ 5"
            fill = Commitment(id=str(at), at_ms=1000 * at, liability_micros=0, legs=(leg,))
            holdings.fill(fill, 1000 * second, is_ours=True, fee=D(0), is_exact=True)
        if second % 30 == 27:
            listed = sum(size for at, size in made.items() if at < second - 100)
            holdings.reconcile([Listed("x", D(listed))], 1000 * second, ["x"], is_timed=True)
    assert not [each for each in notices if isinstance(each, events.Notice)]
