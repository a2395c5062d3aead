"""Limits on net positions, greeks and shocks."""

from decimal import Decimal as D

import pytest

from fuzz import cast
from fuzz.option_judge import account_of, true_positions
from quotewire import UsageError, events
from quotewire.options import MarketData, OptionLimits
from tests.engine.options.floor import CALL, Floor

# Five short calls are over each of these.
TIGHT = {
    "net_size": D(4),
    "net_delta": D(2),
    "net_vega": {"BTC": D(400)},
    "shock_loss": D(30_000),
    "size_total": D(4),
    "premium_total": D(20_000),
}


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
