"""How the request budget is spent."""

from decimal import Decimal as D

import pytest

from fuzz.option_load import crowded_hour
from quotewire import events
from quotewire.options import OptionQuoted, Price
from tests.engine.options.floor import Floor


def test_with_200_rfqs_open_a_new_one_is_quoted_within_two_seconds(name):
    hour = crowded_hour(name, seconds=150)  # `make crowd` runs the whole hour
    assert (len(hour.waits) > 10, hour.is_good) == (True, True), hour


def test_cancels_come_before_new_rfqs(name):
    floor = Floor(name)
    old = [floor.ask(wait=3) for _ in range(30)]
    stale = floor.venue.open_quotes()
    assert len(stale) > 20
    floor.venue.move("BTC", percent=5)
    new = floor.ask(wait=0.1)
    assert {quote.status for quote in stale} == {"cancelled"}
    assert floor.run(2, lambda: len(floor.quotes(new)) == 2)
    assert floor.run(120, lambda: all(floor.quotes(rfq) for rfq in old[-5:]))


def test_unchanged_prices_cost_no_request(name):
    floor = Floor(name, strategy=lambda rfq: [Price(D(5000), D(6000))])
    rfq = floor.ask(wait=200)
    assert (len(floor.quotes(rfq)), len(floor.client.of(OptionQuoted))) == (2, 2)


def test_quotes_are_back_as_soon_as_the_connection_is(name):
    floor = Floor(name)
    floor.ask(wait=20)
    before = floor.venue.open_quotes()
    floor.client.cut()
    assert floor.run(1, lambda: len(floor.client.of(events.Ready)) == 2)
    floor.run(1)
    assert [quote in before for quote in floor.venue.open_quotes()] == [False, False]


def test_coincall_is_kept_within_its_limits_through_a_burst_and_a_drop():
    floor, calls = Floor("coincall"), []
    serve = floor.venue.http
    floor.venue.http = lambda request: (
        calls.append((floor.world.time, request.url)) or serve(request)
    )
    for _ in range(40):
        floor.ask(wait=0)
    floor.run(30)
    assert len(floor.venue.open_quotes()) == 80
    floor.client.cut()
    floor.run(30)

    def most_in_a_second(word):
        times = [time for time, url in calls if word in url]
        return max((sum(at <= time < at + 1 for time in times) for at in times), default=0)

    assert (most_in_a_second("create") <= 7, most_in_a_second("cancel/") <= 8) == (True, True)
    assert sum("getInstruments" in url for _, url in calls) == 1


def test_one_underlyings_sweep_does_not_hold_up_anothers():
    floor = Floor("derive")
    for kind in ["BTC-100000-C", "ETH-3000-C"] * 12:
        floor.ask(kind, wait=3)
    stale = [quote for quote in floor.venue.open_quotes() if "ETH" in quote.trades[0][0]]
    floor.ask(wait=0.012)  # its quotes are on their way, so the sweep will have to be repeated
    floor.venue.move("BTC", percent=5)
    floor.run(0.1)
    floor.venue.move("ETH", percent=5)
    floor.run(0.3)
    assert {quote.status for quote in stale} == {"cancelled"}


def test_small_moves_add_up_for_a_wide_quote_that_was_left_to_stand():
    floor = Floor("derive", quote_lifetime=3)
    bid = floor.quotes(floor.ask(wait=6))["buy"]
    budget = floor.maker._budget
    room = budget.room
    budget.room = lambda need: room(need) * (need.name in ("CANCEL", "URGENT", "READ"))
    for _ in range(2):
        assert bid.status == "open"
        floor.venue.move("BTC", percent=0.06)
        floor.run(4)
    assert bid.status == "cancelled"


@pytest.mark.parametrize(("is_answered", "seconds"), [(True, 0.5), (False, 1.8)])
def test_one_cancel_that_fails_or_hangs_leaves_no_stale_quote_standing(name, is_answered, seconds):
    floor = Floor(name)
    old = list(floor.quotes(floor.ask()).values())
    maker = floor.maker

    def fail_once(method):
        def flow(*_):
            delattr(maker, method)
            yield from maker._scheduler.sleep(0 if is_answered else 8)

        setattr(maker, method, flow)

    fail_once("_create" if name == "derive" else "_cancel")
    floor.venue.move("BTC", 1)
    floor.run(seconds)
    assert (len(old), [quote for quote in floor.venue.open_quotes() if quote in old]) == (2, [])
