"""The catalogue, the order books and the model."""

import json

import pytest
from msgspec.structs import replace

from quotewire import Decline, HttpRequest, events
from quotewire.polymarket import BookFeed, Direction, Leg, Legs, Model, Quote, Rfq
from quotewire.polymarket._prices.legs import Entry
from tests.engine.polymarket.parlour import Parlour
from tests.support import EPOCH_MS, USDC, Hand, only, sent


def leg(number, **changes):
    good = Leg(str(number), "t", "Yes", f"e{number}", None, (), 480_000, 500_000, 10**8, 10**8, 1)
    return replace(good, **changes)


def priced(*legs, direction=Direction.BUY, **settings):
    return Model(**settings)(Rfq("r", "t", legs, direction, USDC, 0))


def test_the_model_takes_the_costly_side_and_a_margin_that_grows():
    assert priced(leg(1), leg(2), tick_e6=1) == Quote(257_500)
    assert priced(leg(1), leg(2), leg(3), tick_e6=1) == Quote(130_000)
    assert priced(leg(1), leg(2), direction=Direction.SELL, tick_e6=1) == Quote(223_488)
    assert priced(leg(1), leg(2)) == Quote(258_000)
    assert priced(leg(1), leg(2), direction=Direction.SELL) == Quote(223_000)


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"bid_depth_e6": 10**8 - 1}, "thin"),
        ({"ask_e6": None}, "thin"),
        ({"bid_e6": 449_999}, "wide"),
        ({"bid_e6": 500_000}, "crossed"),
        ({"age": 20.1}, "stale"),
        ({"age": None}, "no book"),
        ({"event": None}, "catalogue"),
        ({"event": "e1"}, "share an event"),
        ({"game": "g"}, "share an event"),
        ({"other_events": ("e1",)}, "share an event"),
    ],
)
def test_the_model_declines(changes, why):
    assert why in priced(leg(1, game="g"), leg(2, **changes)).reason


def test_the_model_keeps_within_the_venues_bounds():
    sure, hopeless = {"bid_e6": 960_000, "ask_e6": 970_000}, {"bid_e6": 10_000, "ask_e6": 20_000}
    assert isinstance(priced(leg(1, **sure), leg(2, **sure)), Decline)
    legs = leg(1, **hopeless), leg(2, **hopeless)
    assert priced(*legs) == Quote(1000)
    assert isinstance(priced(*legs, direction=Direction.SELL), Decline)


def test_a_strategy_sees_each_legs_own_book_and_nothing_is_fetched_for_it():
    seen, actions = [], []
    p = Parlour(seen.append, books=True, page_size=7)
    p.feed.faults.lose = 0.2
    p.run(100)
    p.feed.faults.lose, p.client._observe = 0, actions.append
    legs = [p.leg(place, place % 2) for place in range(24)]
    p.ask(*legs, wait=20.5)
    p.ask(*legs)
    for each, market in zip(seen[1].legs, p.venue.markets.open, strict=True):
        bid, ask = market.best_cents(int(each.position_id) % 2)
        assert (each.bid_e6, each.ask_e6, each.ask_depth_e6) == (
            bid * 10**4,
            ask * 10**4,
            2 * 10**9,
        )
        assert (each.title, each.event, each.age < 17) == (market.title, str(market.event), True)
    assert not [it for it in only(actions, HttpRequest) if "market" in it.url]


@pytest.mark.parametrize("mishap", ["cut", "stall"])
def test_a_dead_feed_leaves_no_price_until_it_is_back(mishap):
    p = Parlour(Model(), books=True)
    getattr(p.feed_client, mishap)()
    assert p.world.run(7.1, lambda: p.feed_client.of(events.Disconnected))
    p.ask(wait=3)
    p.ask()
    assert p.skips == ["declined a leg has no book"] and p.counted


def feed_of(*ids, **options):
    legs = Legs()
    legs.entries = {key: Entry(book_id=key) for key in ids}
    hand = Hand(BookFeed("ws://sim", legs, **options))
    hand.call("start")
    hand.call("connected")
    levels = {"bids": [{"price": ".4", "size": "5"}], "asks": [{"price": "0.5", "size": 7}]}
    hand.feed([{"event_type": "book", "asset_id": key, **levels} for key in ids])
    return hand, legs


def change(late_ms=0, **fields):
    changes = [{"asset_id": "a", "side": "BUY", "price": "0.45", "size": "1"} | fields]
    stamp = str(EPOCH_MS - late_ms)
    return {"event_type": "price_change", "timestamp": stamp, "price_changes": changes}


@pytest.mark.parametrize("fields", [{"price": "NaN"}, {"price": "2"}, {"size": "-1"}, {"side": 1}])
def test_a_change_that_cannot_be_read_costs_that_book_until_it_is_fetched_again(fields):
    hand, legs = feed_of("a", "b")
    assert only(hand.feed(change(**fields)), events.Ignored)
    assert (legs.get("a", 0).bid_e6, legs.get("b", 0).bid_e6) == (None, 400_000)
    assert sent(hand.wait(2.9))[-1] == {"operation": "subscribe", "assets_ids": ["a"]}


def test_a_change_that_was_held_up_is_old():
    hand, legs = feed_of("a")
    hand.feed(change(late_ms=30_000))
    assert (legs.get("a", 0).bid_e6, legs.get("a", 0).age) == (450_000, 30)


def test_a_resolved_market_has_no_book_though_the_feed_goes_on_serving_one():
    hand, legs = feed_of("a", "b")
    legs.asked_about(("a", "b"), 0)
    hand.feed({"event_type": "market_resolved", "assets_ids": ["a"]})
    hand.feed({"event_type": "book", "asset_id": "a", "bids": [], "asks": []})
    assert (legs.get("a", 0).age, legs.get("b", 0).age) == (None, 0)
    assert sent(hand.wait(0.6)) == [{"operation": "unsubscribe", "assets_ids": ["a"]}]


def with_details(p, **fields):
    routes = next(it for it in vars(p.venue).values() if hasattr(it, "_details"))
    details = type(routes)._details
    routes._details = lambda query: [row | fields for row in details(routes, query)]


@pytest.mark.parametrize("says", [{"closed": True}, {"positionIds": []}])
def test_a_leg_that_the_listing_leaves_out_is_kept_fresh_too(says):
    p = Parlour(Model(), books=True)
    p.venue.markets.open[0].listed_ms += 10**8
    p.ask(accepts=False, wait=330)
    with_details(p, **says)
    assert p.legs.get(str(p.leg(0)), 0).age is not None
    p.run(40)
    assert p.legs.get(str(p.leg(0)), 0).age is None


def test_per_event_counts_every_event_of_a_market():
    p = Parlour(per_event=30)
    with_details(p, events=[{"id": "first"}, {"id": "second"}])
    p.run(310)
    p.ask(wait=10)
    assert {"event first", "event second"} < set(p.maker.fills[0].assets)


def test_books_in_demand_take_the_place_of_others():
    hand, legs = feed_of("a", "b", "c", max_books=2)
    legs.asked_about(("c",), 0)
    asked = [json.dumps(list(frame.values())) for frame in sent(hand.wait(0.6))]
    assert asked == ['["unsubscribe", ["b"]]', '["subscribe", ["c"]]']
