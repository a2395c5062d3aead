"""What a strategy sees of the market, and what happens to quotes when that moves or fails."""

import json
import re
from decimal import Decimal as D

import pytest

from quotewire import events
from quotewire.options import MarketData, Model, OptionQuoted, Price
from tests.engine.options.floor import Floor

FIELDS = {"mark": ("mp", "M"), "volatility": ("iv", "i"), "forward": ("up", "f")}
MISSING = object()


def is_data(text):
    return '"iv"' in text or "ticker_slim" in text


def spoil(floor, field, value):
    def change(item):
        has_fields = "iv" in item or "option_pricing" in item or "df" in item
        for key in FIELDS[field] if has_fields else ():
            if key in item and (key != "f" or "df" in item):
                item = {k: v for k, v in (item | {key: value}).items() if v is not MISSING}
        return item

    floor.client.on_message = lambda text: json.dumps(json.loads(text, object_hook=change))


def test_a_strategy_sees_the_same_names_on_both_venues(name):
    seen = []
    floor = Floor(name, {"BTC-100000-C": -2}, strategy=seen.append)
    floor.venue.habits.carry = 0.08
    floor.run(1)
    rfq = floor.ask()
    [market], truth = seen[-1].markets, floor.venue.valuation(rfq.legs[0][0])
    assert (market.index, market.forward, float(market.mark), market.volatility) == pytest.approx(
        (100_000, truth.forward, truth.value, 0.5), rel=1e-4
    )
    assert (market.forward > market.index, 0 <= market.age <= 1.01) == (True, True)
    assert (seen[-1].positions, seen[-1].greeks.delta) == (
        (-2,),
        pytest.approx(-2 * truth.delta, rel=1e-3),
    )


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(
    ("value", "kind"),
    [
        *((value, "missing") for value in (MISSING, None, "")),
        ("0", "zero"),
        ("-0.5", "negative"),
        *((value, "absurd") for value in ("1e9", 1.8e300, "NaN", "high", [1])),
    ],
)
def test_bad_data_declines_with_the_reason_and_withdraws(name, field, value, kind):
    floor = Floor(name)
    resting = floor.ask()
    assert len(floor.quotes(resting)) == 2
    spoil(floor, field, value)
    fresh = floor.ask("ETH-3000-P")
    assert floor.venue.open_quotes() == []
    assert floor.skips(fresh) == {f"declined {kind} {field}: {fresh.legs[0][0]}"}


@pytest.mark.parametrize(
    ("field", "value"), [("mark", 5.72), ("mark", 57_200), ("volatility", 0.011)]
)
def test_a_mark_that_does_not_fit_its_volatility_is_believed_by_nothing(name, field, value):
    own = lambda rfq: [Price(D(1), D(9000))]  # noqa: E731
    floor = Floor(name, {"BTC-100000-C": -1}, strategy=own, daily_loss=D(1000))
    spoil(floor, field, value)
    floor.run(1)
    rfq = floor.ask()
    assert (floor.quotes(rfq), floor.maker.halted) == ({}, None)
    assert "absurd mark for its volatility" in floor.maker.portfolio.problems["BTC"]


def test_a_dead_socket_does_not_leave_quotes_firm(name):
    floor = Floor(name)
    floor.ask(wait=6)
    before = floor.venue.open_quotes()
    floor.client.stall()
    floor.run(8)
    assert [quote.status for quote in before] == ["cancelled"] * 2


def test_an_instrument_that_was_just_listed_is_quoted(name):
    floor = Floor(name)
    floor.ask(wait=0.2)
    assert len(floor.quotes(floor.ask("BTC-101000-C"))) == 2


def test_stale_data_withdraws_on_time_and_fresh_data_brings_quotes_back(name):
    floor = Floor(name, market_data=MarketData(required=True, max_age_seconds=3))
    rfq = floor.ask()
    floor.venue.move("BTC")
    floor.venue.sends_market_data = False
    floor.run(2.9)
    assert len(floor.quotes(rfq)) == 2
    floor.run(0.15)
    assert floor.quotes(rfq) == {}
    assert f"declined stale market data: {rfq.legs[0][0]}" in floor.skips(floor.ask())
    floor.venue.sends_market_data = True
    assert floor.run(3, lambda: len(floor.quotes(rfq)) == 2)


def test_a_strategy_with_its_own_data_still_quotes_where_the_venue_sends_none(name):
    seen = []
    floor = Floor(name, strategy=seen.append, market_data=MarketData())
    floor.venue.sends_market_data = False
    floor.ask()
    assert seen[0].markets == (None,)


@pytest.mark.parametrize("move", [{"percent": 2}, {"percent": -0.2}, {"vol_points": 1}])
def test_a_move_replaces_both_quotes_before_a_taker_can_use_them(name, move):
    floor = Floor(name)
    floor.venue.watch(rfq := floor.ask(wait=6))
    before = floor.quotes(rfq)
    floor.venue.move("BTC", **move)
    floor.run(0.05)
    after, mark = floor.quotes(rfq), floor.venue.mark_of(rfq.legs[0][0])
    assert [quote.status for quote in before.values()] == ["cancelled"] * 2
    assert after["buy"].cost < mark < after["sell"].cost
    floor.run(5)
    assert floor.venue.picked_off == []


def test_a_package_is_not_priced_until_a_move_has_reached_every_leg(name):
    floor = Floor(name)
    rfq = floor.ask("BTC-100000-C", ("BTC-110000-C", -1), wait=6)
    floor.client.on_message = lambda text: "{}" if "110000-C" in text and is_data(text) else text
    floor.venue.move("BTC", percent=2)
    floor.run(0.25)
    assert (floor.quotes(rfq), len(floor.client.of(OptionQuoted))) == ({}, 2)
    floor.run(3)
    assert floor.skips(rfq) == {f"declined market data lags: {rfq.legs[1][0]}"}
    floor.client.on_message = str
    assert floor.run(1.1, lambda: len(floor.quotes(rfq)) == 2)


def test_a_taker_does_pick_off_a_maker_that_ignores_moves(name):
    floor = Floor(name)
    floor.venue.watch(floor.ask())
    floor.venue.sends_market_data = False
    floor.venue.move("BTC", percent=2)
    floor.run(1)
    assert [quote.side for quote in floor.venue.picked_off] == ["sell"]


def test_a_small_move_costs_no_request_and_a_strategy_may_ask_for_more(name):
    models = [Model()]
    floor = Floor(name, strategy=lambda rfq: models[-1](rfq))
    rfq = floor.ask()
    floor.venue.move("BTC", percent=0.05, vol_points=0.2)
    floor.run(5)
    assert len(floor.client.of(OptionQuoted)) == 2
    offer = floor.quotes(rfq)["sell"].cost
    models.append(Model(spread_vol_points=3))
    floor.client.call(floor.maker.reprice, rfq.id)
    floor.run(0.05)
    assert floor.quotes(rfq)["sell"].cost > offer + 200


def test_an_rfq_that_ends_before_its_turn_has_a_reason(name):
    floor = Floor(name)
    rfqs = [floor.ask(wait=0) for _ in range(30)]
    floor.run(0.1)
    for rfq in rfqs:
        floor.venue.end_rfq(rfq, "cancelled")
    floor.run(0.1)
    quoted = {each.quote.request_id for each in floor.client.of(OptionQuoted)}
    skipped = {each.request_id for each in floor.client.of(events.Skipped)}
    assert (quoted | skipped, len(quoted) < 10) == ({rfq.id for rfq in rfqs}, True)


def test_a_perpetual_far_from_its_index_is_declined():
    floor = Floor("derive")
    floor.client.on_message = lambda text: re.sub(r'"I": ?"[\d.]+"', '"I":"160000"', text)
    assert floor.skips(floor.ask("BTC-PERP")) == {"declined absurd mark: BTC-PERP"}
