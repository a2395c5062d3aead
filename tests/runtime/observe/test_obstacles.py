"""A real engine, on the virtual clock, that is kept from quoting in each way."""

import pytest

from fuzz import cast
from quotewire import Decline, events
from quotewire.longshot import Limits, Quote
from quotewire.testing import LongshotVenue, World
from quotewire_runtime._observe.obstacles import Obstacles
from quotewire_runtime._observe.tally import Tally
from tests.scene import ALICE
from tests.support import USDC


class Watched:
    def __init__(self, live=True, **limits):
        self.answer, self.venue = Quote(25_000, USDC), LongshotVenue(2, rfqs_per_second=0, rivals=0)
        self.world = World(self.venue)
        limits = Limits(**{"total": 10**6 * USDC} | limits)
        self.maker = cast.new_maker(self.venue, strategy=self._price, limits=limits, live=live)
        self.tally = Tally(self.maker)
        self.meter = self.tally.new_meter()
        self.obstacles = Obstacles(self.maker, lambda: self.tally.counts["quotes"])
        self.world.add(self.maker, self._observe)
        self.world.run(1)

    def _price(self, rfq):
        if isinstance(self.answer, Exception):
            raise self.answer
        return self.answer

    def _observe(self, action):
        self.tally(action)
        if isinstance(action, events.Skipped):
            self.obstacles.on_skip(action)

    def after(self, rfqs, seconds=1):
        market = self.venue.markets.window("BTC", 300, self.world.now.wall_ms)
        for _ in range(rfqs):
            self.venue.exchange.open_auction(ALICE, USDC, 10_001, [(market, "up")])
            self.world.run(seconds)
            said = self.obstacles.current(self.world.time)
        return said


@pytest.mark.parametrize(
    ("answer", "rfqs", "words"),
    [
        (ValueError("no feed"), 3, "the strategy keeps failing: ValueError: no feed"),
        (Quote(2.5, USDC), 3, "the strategy's quotes are invalid"),
        (Decline("stale"), 10, "the strategy declines every RFQ: stale"),
        (None, 10, "the strategy declines every RFQ"),
    ],
)
@pytest.mark.parametrize("live", [True, False])
def test_a_strategy_that_stops_quoting_is_named_until_it_quotes(answer, rfqs, words, live):
    watched = Watched(live)
    assert watched.after(3) is None
    good, watched.answer = watched.answer, answer
    assert watched.after(rfqs - 1) is None
    assert watched.after(1).startswith(words)
    watched.answer = good
    assert watched.after(1) is None


def test_a_picky_strategy_is_no_alarm():
    watched = Watched()
    quote = watched.answer
    for declines in (9, 40, 150):
        watched.answer = None
        assert watched.after(declines, 0.1) is None
        watched.answer = quote
        watched.after(1)


@pytest.mark.parametrize("limit", ["total", "per_market", "per_asset", "per_taker"])
def test_the_limit_is_named_until_a_settlement_makes_room(limit):
    watched = Watched(**{limit: 4 * USDC})
    assert watched.after(4) is None
    assert watched.after(1) == f"at its limit: {limit} stops every quote"
    watched.world.run(400)
    assert watched.obstacles.current(watched.world.time) is None


def test_a_full_total_needs_no_rfq_to_show_it():
    watched = Watched(total=1_500_000)
    assert watched.after(1) is None
    assert "total" in watched.obstacles.current(watched.world.time + 2)


def test_a_clock_that_expires_every_rfq_is_named():
    watched = Watched()
    watched.maker._clock.offset_ms += 60_000
    assert "check the clock" in watched.after(3)


def test_the_tally_follows_rfqs_to_profit():
    watched = Watched(total=4 * USDC)
    watched.after(3)
    for price in (97_123.5, 97_124.25):
        watched.answer = Decline(f"too far from {price}")
        watched.after(1)
    watched.world.run(400)
    counted = watched.meter.read(reset=True)
    assert (counted.rfqs, counted.quotes, counted.accepted, counted.auctions_won) == (5, 2, 2, 2)
    assert counted.skips == {"limit: total": 1, "declined: too far from N": 2}
    positions = watched.venue.exchange.positions.values()
    assert counted.profit_micros == sum(each.maker_profit for each in positions) != 0
    assert not watched.meter.read()


def test_rfqs_that_expire_behind_a_slow_answer_are_blamed_on_the_strategy():
    watched = Watched()
    for detail in ("while the strategy priced it", *[""] * 9):
        watched.obstacles.on_skip(events.Skipped("id", events.SkipReason.EXPIRED, detail))
    assert "the strategy answers only after" in watched.obstacles.current(watched.world.time + 5)
