import pytest

from quotewire import Close, Decline, UsageError, events
from quotewire.longshot import Asset, Quote
from quotewire.parlay import Model, PriceFeed, Prices
from quotewire.testing import FeedVenue, LongshotVenue, World
from tests.engine.parlay.market import BTC, ETH, leg, rfq
from tests.support import EPOCH_MS, Hand, one, only, sent

# As Hyperliquid's documentation has them.
SUBSCRIPTIONS = [{"type": "allMids"}, *({"type": "bbo", "coin": asset.name} for asset in Asset)]


def book(bid, ask, time, coin="BTC"):
    levels = [side and {"px": side, "sz": "1.5", "n": 2} for side in (bid, ask)]
    return {"channel": "bbo", "data": {"coin": coin, "time": time, "bbo": levels}}


def mids(**prices):
    return {"channel": "allMids", "data": {"mids": prices}}


@pytest.fixture
def feed():
    hand = Hand(PriceFeed("ws://sim/feed", prices := Prices()))
    hand.call("start")
    hand.call("connected")
    hand.latest = prices.latest
    return hand


def test_the_feeds_frames(feed):
    assert sent(feed.log) == [{"method": "subscribe", "subscription": s} for s in SUBSCRIPTIONS]
    assert one(feed.feed("Websocket connection established."), events.Ignored)
    assert one(feed.feed(mids(BTC="97000.5", ETH="?")), events.Ready)
    assert (feed.latest(BTC), feed.latest(ETH)) == ((97000.5, EPOCH_MS), None)
    feed.wait(9)
    assert feed.feed(book("97010", "97011", EPOCH_MS + 8800)) == []
    assert feed.latest(BTC) == (97010.5, EPOCH_MS + 8800)
    assert sent(feed.wait(6)) == [{"method": "ping"}]
    assert feed.feed({"channel": "pong"}) == []
    assert one(feed.feed({"channel": "error", "data": "no"}), events.VenueError)
    with pytest.raises(UsageError):
        feed.call("subscribe", ["trades"])


@pytest.mark.parametrize(
    "frame",
    [
        book(None, "102", EPOCH_MS),
        book("102", None, EPOCH_MS),
        book("103", "102", EPOCH_MS),
        book("102", "103", EPOCH_MS, coin="kPEPE"),
        book("102", "103", EPOCH_MS - 1),
        {"channel": "bbo", "data": {"coin": "BTC"}},
        mids(BTC="102"),
    ],
)
def test_a_broken_or_older_frame_does_not_replace_a_price(feed, frame):
    feed.feed(book("100", "101", EPOCH_MS))
    feed.feed(frame)
    assert feed.latest(BTC) == (100.5, EPOCH_MS)


def test_mids_keep_a_quiet_book_fresh_and_take_over_from_a_dead_one(feed):
    feed.feed(book("100", "101", EPOCH_MS))
    feed.wait(2)
    feed.feed(mids(BTC="100.5"))
    assert feed.latest(BTC) == (100.5, EPOCH_MS + 2000)
    feed.wait(2)
    feed.feed(mids(BTC="102"))
    assert feed.latest(BTC) == (102, EPOCH_MS + 4000)


def test_frames_that_are_held_up_are_as_old_as_they_say(feed):
    for second in range(25):
        feed.feed(book("100", "101", EPOCH_MS + 1000 * (second - 30)))
        feed.feed(mids(BTC="100.5"))
        assert feed.now.wall_ms - feed.latest(BTC)[1] >= 30_000
        if only(feed.wait(1), Close):
            break
    assert "sent no price" in one(feed.log, events.Disconnected).reason


@pytest.mark.parametrize("time", [EPOCH_MS + 9000, EPOCH_MS // 1000, None, "soon"])
def test_a_stamp_that_is_ahead_or_unreadable_gives_way_to_our_clock(feed, time):
    feed.feed(book("100", "101", time))
    assert feed.latest(BTC) == (100.5, EPOCH_MS)


def simulated(**habits):
    venue, prices = LongshotVenue(rfqs_per_second=0), Prices()
    vars(venue.habits).update(habits)
    world = World(venue, source := FeedVenue(venue))
    return world, source, prices, world.add(PriceFeed("ws://sim/feed", prices))


@pytest.mark.parametrize(("for_good", "reconnects"), [(False, 0), (True, 1)])
def test_a_feed_that_answers_pings_and_sends_no_prices_is_revived(for_good, reconnects):
    world, source, prices, client = simulated()
    world.run(30)
    source.forget_subscriptions(for_good=for_good)
    world.run(25 if for_good else 12)
    assert world.now.wall_ms - prices.latest(BTC)[1] <= 1000
    assert [notice.kind for notice in client.of(events.Notice)] == ["feed_quiet"]
    assert len(client.of(events.Disconnected)) == reconnects


@pytest.mark.parametrize("habits", [{}, {"feed_gap_bps": 8, "feed_lag": 1.0, "mids_every": 2}])
def test_the_feed_gives_volatility_and_opening_prices_for_hours(habits):
    world, _, prices, client = simulated(**habits)
    model = Model(prices, lambda: world.now.wall_ms)
    world.run(200)
    assert model(rfq(leg(ahead=2))) == Decline("no_volatility: BTC")
    world.run(5000)
    assert isinstance(model(rfq(leg(ahead=0, seconds=3600, now=world.now.wall_ms))), Quote)
    markets = world.venues[0].markets
    strike = markets.strike(markets.window("BTC", 60, EPOCH_MS + 60_000), world.now.wall_ms)
    seen, age_ms = prices._series[BTC].price_at(EPOCH_MS + 60_000, 5000)
    assert (seen, age_ms) == (pytest.approx(strike, rel=0.002 if habits else 1e-9), 0)
    assert client.of(events.Disconnected) == client.of(events.VenueError) == []


def test_mids_are_as_late_as_the_stamps_on_the_same_socket(feed):
    feed.feed(book("100", "101", EPOCH_MS - 8000))
    feed.wait(4)
    feed.feed(mids(BTC="102", ETH="50"))
    assert (feed.latest(BTC), feed.latest(ETH)) == ((102, EPOCH_MS - 4000), (50, EPOCH_MS - 4000))
    feed.feed(book("102", "103", feed.now.wall_ms))
    feed.feed(mids(ETH="51"))
    assert feed.latest(ETH) == (51, feed.now.wall_ms)


def test_a_book_that_has_lost_a_side_gives_no_price(feed):
    feed.feed(book("70000", "70001", EPOCH_MS))
    feed.feed(book("69300", "70001", EPOCH_MS))
    feed.wait(3)
    feed.feed(mids(BTC="69650.5"))
    assert feed.latest(BTC) == (70000.5, EPOCH_MS)
    feed.feed(book("69990", "69992", feed.now.wall_ms))
    assert feed.latest(BTC) == (69991, feed.now.wall_ms)
