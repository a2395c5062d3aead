"""Option positions, greeks and profit, from the config to the operator."""

from decimal import Decimal as D

import pytest
import trio

from fuzz import cast
from fuzz.option_judge import true_positions, true_profit
from quotewire import UsageError, events
from quotewire.options import Model, OptionQuoted
from quotewire.testing import World
from quotewire_runtime import simulate
from quotewire_runtime._observe.dashboard.page import Page
from quotewire_runtime._observe.status import Subject, _use_of
from quotewire_runtime._venues import CONFIG
from tests.runtime.ledger.test_public import Own

both_venues = pytest.mark.parametrize("name", ["coincall", "derive"])
ROOMY = {"size_per_quote": 9, "size_total": 999, "premium_per_quote": 1e5, "premium_total": 1e7}


@both_venues
def test_the_demo_makes_markets_with_the_model(desk, name):
    shown = desk.run("demo", "--venue", name, "--seconds", "4").stdout
    assert [
        word for word in ("positions", "delta", "vega", "unrealised") if word not in shown
    ] == []


@both_venues
def test_status_agrees_with_the_venues_books_across_a_crash(tmp_path, name):
    own = Own(tmp_path, name)
    own.world.run(40)
    own.crash()
    own.start()
    own.world.run(40)
    own.venue.rfqs_per_second = own.venue.market.pace = 0
    own.world.run(40)
    own.call(own.maker.stop)
    own.world.run(3)
    own.ledger.close()
    status = own.operator.status()[name]
    held = {each["instrument"]: D(each["quantity"]) for each in status["positions"]}
    assert (held, set(status["greeks"])) == (true_positions(own.venue), {"BTC", "ETH"})
    profit = status["realised_profit_micros"] + status["unrealised_profit_micros"]
    assert profit / 1e6 == pytest.approx(float(true_profit(own.venue)), abs=0.1)
    assert status["fills"] == len(own.venue.trades) > 20
    page = Page(lambda: Subject.of(CONFIG.load({"ledger": own.path, name: {}}))).render("")
    assert [it for it in (*held, "delta", "vega", "Unrealised profit") if it not in page] == []


@both_venues
def test_a_class_may_ask_for_new_prices(name):
    class Widening:
        def __init__(self, context):
            self.context, self.model = context, Model()

        def price(self, rfq):
            return self.model(rfq)

        async def run(self):
            await trio.sleep(8)
            self.model = Model(spread_vol_points=1.5)
            self.context.reprice()
            await trio.sleep_forever()

    world = World(venue := cast.new_venue(name, rfqs_per_second=0))
    venue.market.pace = 0
    venue.invent_rfq()
    happened = simulate({name: {"limits": ROOMY}}, world, 8.1, strategies={name: Widening})
    assert sum(isinstance(event, OptionQuoted) for event in happened) == 4
    assert not any(isinstance(event, events.QuoteRejected) for event in happened)


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"limits": {"net_delta": {"BTC": -1}}}, "net_delta"),
        ({"limits": {"net_delta": {}}}, "at least one underlying"),
        ({"limits": {"shock_spot_percent": 20}}, "no shock_loss"),
        ({"model": {"lean": 2}}, "lean"),
        ({"market_data": {"max_age": 2}}, "max_age_seconds"),
        ({"mmp": {"BTC": {"interval_seconds": 1, "amount_limit": 1}}}, "frozen_seconds"),
        ({"mmp": {"interval_seconds": 1}}, "mmp"),
    ],
)
def test_a_mistake_in_the_config_is_named(section, cause):
    with pytest.raises(UsageError, match=cause):
        CONFIG.load({"derive": section})


def test_a_net_limit_that_was_rewritten_as_a_table_or_back_is_not_shown_as_unused():
    assert _use_of("net_delta.BTC", {"net_delta": D(3)}) == 3
    assert _use_of("net_delta", {"net_delta.BTC": D(3), "net_delta.ETH": D(4)}) == 4
    assert _use_of("net_delta.BTC", {"net_delta.ETH": D(4)}) == 0
