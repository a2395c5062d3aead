"""What Coincall and Derive share."""

import re
from decimal import Decimal as D

import pytest
from msgspec import structs

from fuzz import cast
from fuzz.option_judge import true_positions, true_premium
from quotewire import DEFER, Event, HttpReply, UsageError, events
from quotewire.options import OptionLimits, OptionQuoted, Price
from quotewire.options._host import LIVE_NEEDS
from tests.scene import documented_snapshot
from tests.support import simulated


def with_one_rfq(name, prices=None, **options):
    if prices is not None:
        options["strategy"] = lambda rfq: prices * len(rfq.legs)
    world, venue, client = simulated(name, venue_options={"rfqs_per_second": 0}, **options)
    world.run(1)
    while len((rfq := venue.invent_rfq()).legs) < 2:
        venue.end_rfq(rfq, "cancelled")
    world.run(1)
    return world, venue, client, rfq


def skips(client):
    asked = (skip for skip in client.of(events.Skipped) if "it ended before" not in skip.detail)
    return {(skip.reason, skip.detail) for skip in asked if skip.reason != "expired"}


def test_both_sides_are_quoted_and_rounded_in_our_favour(name):
    _, venue, _, rfq = with_one_rfq(name, [Price(D("10.09"), D("10.11"))])
    assert {quote.side for quote in venue.open_quotes()} == {"buy", "sell"}
    for quote in venue.open_quotes():
        assert quote.prices == [
            D("10.0") if side == quote.side else D("10.2") for _, side, _ in rfq.legs
        ]


def test_a_strategy_sees_the_same_model_on_both(name):
    seen = []
    _, _, _, rfq = with_one_rfq(name, strategy=seen.append)
    leg, (instrument, side, quantity) = seen[-1].legs[0], rfq.legs[0]
    assert (seen[-1].venue, leg.instrument, leg.side, leg.quantity) == (
        name,
        instrument,
        side,
        quantity,
    )
    assert (leg.underlying, leg.strike) == (instrument[:3], D(instrument.split("-")[2]))
    assert (leg.is_call, leg.expiry_ms) == (instrument[-1] == "C", 1_800_345_600_000)


@pytest.mark.parametrize(
    "price",
    [
        *(Price(D(1), bad) for bad in (D(0), D(-1), D("NaN"), D("sNaN"), D("Infinity"), 2.0)),
        Price(D(3), D(2)),
        Price(D("0.05"), None),
        (D(1), D(2)),
    ],
)
def test_a_bad_price_is_refused_and_never_floored(name, price):
    _, venue, client, _ = with_one_rfq(name, [price])
    assert not venue.quotes
    assert {reason for reason, _ in skips(client)} in ({"invalid_quote"}, {"declined"})


@pytest.mark.parametrize("limit", [*LIVE_NEEDS, "net_size", "net_delta", "net_vega", "shock_loss"])
def test_each_limit_is_named(name, limit):
    _, venue, client, _ = with_one_rfq(
        name, limits=structs.replace(cast.ROOMY, **{limit: D("0.01")})
    )
    assert (venue.quotes, skips(client)) == ({}, {("limit", limit)})


def test_fills_count_towards_the_totals(name):
    world, venue, client = simulated(name, limits=structs.replace(cast.ROOMY, size_total=D(6)))
    world.run(120)
    assert 3 < sum(map(abs, true_positions(venue).values())) <= 6
    assert client.engine.liability_micros / 1e6 == pytest.approx(float(true_premium(venue)))


def test_a_quote_is_renewed_when_its_lifetime_ends(name):
    prices = [Price(D(1), D(2))]
    world, venue, _, _ = with_one_rfq(name, prices, quote_lifetime=5)
    for second in range(30):
        prices[0] = Price(D(2 + second), D(3 + second))
        world.run(1)
        assert all(world.now.wall_ms - quote.created_ms <= 6100 for quote in venue.open_quotes())
    assert len(venue.quotes) >= 10


def test_a_quote_is_withdrawn_if_the_strategy_no_longer_wants_it(name):
    prices = [Price(D(1), D(2))]
    world, venue, client, _ = with_one_rfq(name, prices, quote_lifetime=5)
    prices[0] = Price()
    world.run(7)
    assert (len(venue.quotes), venue.open_quotes(), client.engine.liability_micros) == (2, [], 0)


@pytest.mark.parametrize("how", [("halt", "drill"), ("stop",)])
def test_quotes_are_cancelled_on_halt_and_on_exit(name, how):
    world, venue, client, _ = with_one_rfq(name)
    venue.invent_rfq()
    world.run(1, until=lambda: len(client.of(OptionQuoted)) > 2)  # one is still in flight
    client.call(getattr(client.engine, how[0]), *how[1:])
    world.run(0.1)
    assert (venue.open_quotes(), client.engine.liability_micros) == ([], 0)


def test_a_fill_missed_in_an_outage_is_booked_once(name):
    world, venue, client, _ = with_one_rfq(name)
    client.stall()
    venue._trade(quote := venue.open_quotes()[0])
    venue.faults.http_error = 1
    world.run(50)
    venue.faults.http_error = 0
    world.run(130)
    assert [event.fill.id for event in client.of(events.Filled)] == [quote.id]
    assert client.engine.liability_micros / 1e6 == pytest.approx(float(true_premium(venue)))


def test_an_rfq_that_opened_while_we_were_away_is_quoted(name):
    world, venue, client = simulated(name, venue_options={"rfqs_per_second": 0})
    venue.invent_rfq()
    assert world.run(2, until=lambda: len(client.of(events.QuoteAccepted)) == 2)


def test_nonsense_settings_are_refused(name):
    with pytest.raises(UsageError, match="quote_lifetime"):
        simulated(name, quote_lifetime=0)
    with pytest.raises(UsageError, match="size_total"):
        OptionLimits(size_total=5)


def deferring(name):
    asked = []
    world, venue, client, _ = with_one_rfq(name, strategy=lambda rfq: asked.append(rfq) or DEFER)
    world.run(5)  # so that the requests of the start are out of the venue's window

    def answer(call, **options):
        prices = [Price(D(1), D(2))] * len(call.legs)
        client.call(client.engine.answer, call.request_id, prices, **options)
        world.run(0.1)
        return len(venue.quotes)

    return world, client, asked, answer


@pytest.mark.parametrize("names_its_call", [False, True])
@pytest.mark.parametrize("meanwhile", ["disconnect", "halt", "lifetime"])
def test_an_answer_belongs_to_the_call_that_asked_for_it(name, meanwhile, names_its_call):
    world, client, asked, answer = deferring(name)
    old = asked[-1]
    if meanwhile == "disconnect":
        client.cut()
    elif meanwhile == "halt":
        client.call(client.engine.halt, "drill")
        client.call(client.engine.resume)
    assert world.run(31 if meanwhile == "lifetime" else 3, until=lambda: asked[-1] is not old)
    assert answer(old, asked=old if names_its_call else None) == 0
    assert answer(asked[-1], asked=asked[-1] if names_its_call else None) == 2


def test_a_halt_cancels_even_quotes_that_we_know_nothing_of(name):
    world, venue, client, rfq = with_one_rfq(name, strategy=lambda rfq: None)
    venue.faults.lose = 1
    venue._add_quote(rfq, cast.DERIVE_OWNER, "sell", [D(5)] * len(rfq.legs))
    client.call(client.engine.halt, "drill")
    world.run(0.1)
    assert venue.open_quotes() == []


@pytest.mark.parametrize("halted", [None, "before start", "stored"])
@pytest.mark.parametrize("answered", [False, True])
def test_a_restart_cancels_what_it_left_although_the_lists_lag(name, answered, halted):
    world, venue, client, _ = with_one_rfq(name)
    venue.habits.list_lag = 100.0
    left = {quote.id for quote in venue.open_quotes()}
    log = client.of(Event) if answered else client.of(OptionQuoted)
    snapshot = documented_snapshot([*log, *[events.Halted("drill")] * (halted == "stored")])
    assert [bool(quote.quote_id) for quote in snapshot.quotes] == [answered] * 2
    client.stall()  # so that Derive does not see it go
    world.clients.remove(client)
    maker = cast.new_maker(venue, snapshot=snapshot)
    if halted == "before start":
        assert maker.halt("drill", world.now) == [events.Halted("drill")]
    world.add(maker)
    world.run(3)
    assert left.isdisjoint(quote.id for quote in venue.open_quotes())


def test_a_halt_goes_on_cancelling_until_it_reaches_a_quote_with_no_id():
    world, venue, client, _ = with_one_rfq("coincall")
    venue.habits.list_lag = 100.0
    client.on_http_reply = lambda _, reply: structs.replace(reply, status=0, body=b"")
    client.on_message = lambda text: text if re.search('"dt":(28|3),', text) else '{"c":11}'
    venue.invent_rfq()
    world.run(1)
    assert "" in [quote.quote_id for quote in client.engine.resting_quotes]
    venue.faults.http_error = 1
    client.call(client.engine.halt, "drill")
    world.run(3)
    assert venue.open_quotes()
    venue.faults.http_error = 0
    world.run(10)
    assert venue.open_quotes() == []


@pytest.mark.parametrize("how", ["halt", "stop"])
def test_a_cancel_all_proves_nothing_of_a_quote_that_may_land_after_it(how):
    world, venue, client = simulated("coincall", venue_options={"rfqs_per_second": 0})
    world.run(3)
    serve, late = venue.http, []

    def landing_late(request):
        if "quote/create" not in request.url:
            return serve(request)
        late.append(request)
        return HttpReply(request.id, 200, b'{"code":10582}')

    venue.http = landing_late
    venue.invent_rfq()
    assert world.run(3, until=lambda: len(late) == 2)
    world.run(0.1)
    client.on_message = lambda _: '{"c":11}'
    client.call(*((client.engine.halt, "drill") if how == "halt" else (client.engine.stop,)))
    world.run(3)
    for request in late:
        serve(request)
    assert len(client.engine.resting_quotes) == len(venue.open_quotes()) == 2
    world.run(1.5)
    assert len(venue.open_quotes()) == (2 if how == "stop" else 0)


def test_quotes_that_end_in_silence_are_freed_under_a_rate_limit(name):
    world, venue, client = simulated(name, venue_options={"rfqs_per_second": 2})
    venue.habits.announces_cancels, venue.habits.http_rate = False, (5, 15)
    world.run(40)
    venue.rfqs_per_second = 0
    world.run(200)
    assert client.engine.liability_micros / 1e6 == pytest.approx(float(true_premium(venue)))


def test_quotes_that_could_not_be_cancelled_are_named(name):
    world, venue, client, _ = with_one_rfq(name)
    client.stall()
    venue.faults.http_error = 1
    client.call(client.engine.stop)
    assert world.run(2, until=lambda: client.engine.stopped)
    assert len(client.engine.resting_quotes) == len(venue.open_quotes()) == 2


def test_a_call_that_is_never_answered_costs_one_answer(name):
    world, client, asked, answer = deferring(name)
    client.cut()
    quotes = []
    for _ in range(2):
        assert world.run(4, until=lambda count=len(asked): len(asked) > count)  # noqa: B008
        quotes.append(answer(asked[-1]))
    assert quotes == [0, 2]
    assert ("expired", "it answers an earlier call") in {
        (skip.reason, skip.detail) for skip in client.of(events.Skipped)
    }


def test_an_answer_that_raises_when_it_is_read_costs_one_rfq(name):
    class Lazy(list):
        def __len__(self):
            raise GeneratorExit

    _, venue, client, _ = with_one_rfq(name, strategy=lambda rfq: Lazy())
    assert (venue.quotes, {reason for reason, _ in skips(client)}) == ({}, {"strategy_error"})


@pytest.mark.parametrize(
    "limit", ["size_per_quote", "size_total", "premium_per_quote", "premium_total"]
)
def test_a_lower_limit_withdraws_the_quotes_that_no_longer_fit(name, limit):
    world, venue, client, _ = with_one_rfq(name, [Price(D(10), D(10))])
    maker = client.engine
    one = maker.resting_quotes[0]
    first = venue.quotes[one.quote_id]
    amount = one.size if limit.startswith("size") else D(one.liability_micros) / 10**6
    for value, left in ((2 * amount, 2), (amount, 1 + ("per" in limit)), (amount - D("0.01"), 0)):
        client.call(maker.set_limits, structs.replace(maker.limits, **{limit: value}))
        world.run(6)
        assert (len(venue.open_quotes()), maker.resting_over_limits) == (left, ())
        assert not left or first in venue.open_quotes()


def test_a_live_maker_keeps_all_four_limits(name):
    world, _, client, _ = with_one_rfq(name)
    before = client.engine.limits
    with pytest.raises(UsageError, match="needs all of"):
        client.engine.set_limits(structs.replace(before, size_total=None), world.now)
    assert client.engine.limits is before
