"""A class's hooks and its context, at every venue, on the virtual clock."""

import logging
import time
from decimal import Decimal

import pytest
import trio

from fuzz import cast
from quotewire import UsageError, events
from quotewire.longshot import Quote
from quotewire.testing import CoincallVenue, LongshotVenue, World
from quotewire_runtime import Context, simulate
from quotewire_runtime._base.log import hide
from quotewire_runtime._venues.options.simulation import ROOMY
from tests.support import EPOCH_MS, USDC, simulated

every_venue = pytest.mark.parametrize("kind", cast.VENUES)


def play(kind, strategy, seconds=20, **settings):
    """`strategy` is a class that may use `self.usual`. Returns its instance too."""
    venue, name, made = cast.new_venue(kind), kind.partition("-")[0], []

    class Made(strategy):
        usual = staticmethod(cast.usual_strategy(venue))

        def __init__(self, context):
            self.context, self.seen = context, []
            made.append(self)

    limits = {"total": 10**6} if name in ("longshot", "polymarket") else ROOMY
    config = {name: {"limits": limits} | settings}
    return venue, simulate(config, World(venue), seconds, strategies={name: Made}), made[0]


class Plain:
    def price(self, rfq):
        return self.usual(rfq)


def of(happened, kind):
    return [event for event in happened if isinstance(event, kind)]


@every_venue
def test_a_class_hears_every_event_and_sees_its_position(kind):
    class Watchful(Plain):
        def on_event(self, event):
            self.seen.append(event)
            if isinstance(event, events.Filled):
                assert event.fill in self.context.fills

    _, happened, strategy = play(
        kind, Watchful, params={"edge": Decimal("0.5"), "more": {"a": [1]}}
    )
    context, fills = strategy.context, tuple(event.fill for event in of(happened, events.Filled))
    for amended in of(happened, events.FillAmended):
        fills = (*(fill for fill in fills if fill.id != amended.id), amended.fill)
    assert (strategy.seen, set(context.fills), bool(fills)) == (happened, set(fills), True)
    held = [context.portfolio] if context.portfolio else fills  # option fills net each other
    assert context.liability_micros >= sum(each.liability_micros for each in held) > 0
    assert context.params == {"edge": Decimal("0.5"), "more": {"a": [1]}}
    assert (context.venue, context.offline) == (kind.partition("-")[0], True)


@every_venue
def test_run_and_an_async_price_go_by_the_virtual_clock(kind):
    class Slow:
        async def run(self):
            for _ in range(3):
                await trio.sleep(2.5)
                self.seen.append(self.context.now_ms - EPOCH_MS)
            await trio.sleep_forever()

        async def price(self, rfq):
            await trio.sleep(0.1)
            return self.usual(rfq) if self.seen else None

    _, happened, strategy = play(kind, Slow)
    assert strategy.seen == pytest.approx([2500, 5000, 7500], abs=10)
    assert min(quote.commitment.at_ms for quote in of(happened, events.NewQuote)) >= EPOCH_MS + 2490
    assert of(happened, events.Filled)


def test_work_in_a_thread_takes_no_virtual_time_and_a_task_that_only_yields_stops_nothing():
    class Threaded(Plain):
        async def run(self):
            await trio.to_thread.run_sync(time.sleep, 0.05)
            self.seen.append(trio.current_time())
            while True:
                await trio.sleep(0)

    _, happened, strategy = play("longshot-v1", Threaded, 0.03)
    assert (strategy.seen, len(of(happened, events.Ready))) == ([0], 1)


@every_venue
def test_a_run_task_that_dies_stops_the_quoting_and_says_so(kind, caplog):
    class Doomed(Plain):
        async def run(self):
            async with trio.open_nursery():
                await trio.sleep(8)
                raise ConnectionError("the feed is gone")

    venue, happened, _ = play(kind, Doomed, 30)
    [notice] = [event for event in of(happened, events.Notice) if event.kind == "suspended"]
    at = happened.index(notice)
    assert "run task died of ConnectionError: the feed is gone" in notice.detail
    assert (bool(of(happened[:at], events.NewQuote)), of(happened[at:], events.NewQuote)) == (
        True,
        [],
    )
    assert of(happened, events.Skipped)[-1].detail == notice.detail
    assert not of(happened, events.Halted)
    assert "so this venue stops quoting" in caplog.text
    assert 'raise ConnectionError("the feed is gone")' in caplog.text
    if kind in ("coincall", "derive"):
        assert not [quote for quote in venue.open_quotes() if quote.owner]


def test_one_that_returns_is_a_warning(caplog):
    class Brief(Plain):
        async def run(self):
            pass

    assert of(play("longshot-v1", Brief)[1], events.Filled)
    assert "has returned, and quoting goes on" in caplog.text


def test_the_first_exception_of_each_kind_has_its_traceback_and_no_secret(caplog):
    class Brittle:
        def price(self, rfq):
            self.seen.append(rfq)
            if len(self.seen) % 3 == 0:
                raise ValueError("a hidden word", "5e" * 32, "\x1b[2J", len(self.seen))
            return self.usual(rfq) if len(self.seen) % 3 == 1 else {}["key"]

        def on_event(self, event):
            raise GeneratorExit

    hide("a hidden word")
    _, happened, _ = play("longshot-v2", Brittle)
    logged = sorted(record.getMessage().partition(";")[0] for record in caplog.records)
    raised = ["on_event raised GeneratorExit", "price raised KeyError", "price raised ValueError"]
    assert logged == [f"longshot strategy: {words}" for words in raised]
    assert caplog.text.count("Traceback") == 3
    assert not any(text in caplog.text for text in ("hidden word", "5e5e", "\x1b", "host.py"))
    assert of(happened, events.Filled)


def test_its_logger_is_made_safe_too(caplog):
    hide("another hidden word")
    context = Context(simulated("longshot-v1")[2].engine, venue="longshot")
    with caplog.at_level(logging.INFO):
        context.log.info("%s \x1b", "another hidden word")
        context.log.info("%d", "no number")
    assert [record.getMessage() for record in caplog.records] == [
        "[redacted] \\x1b",
        "%d ('no number',)",
    ]


def test_a_quote_sized_to_the_room_is_never_stopped_by_a_limit():
    class Snug:
        def price(self, rfq):
            stake = min(rfq.wager_micros, self.context.room_for(rfq))
            self.seen.append(stake < rfq.wager_micros)
            return Quote(20_000, stake) if stake else None

    limits = {"total": 60, "per_market": 9, "per_taker": 14, "per_asset": 30}
    _, happened, strategy = play("longshot-v2", Snug, 60, limits=limits)
    assert {event.reason for event in of(happened, events.Skipped)} == {"declined"}
    assert set(strategy.seen) == {True, False}
    assert strategy.context.liability_micros <= 60 * USDC


def test_the_room_for_options_is_premium_and_nothing_if_the_size_does_not_fit():
    class Asks:
        def price(self, rfq):
            size = sum(leg.quantity for leg in rfq.legs)
            self.seen.append((size <= 1, self.context.room_for(rfq)))

    limits = ROOMY | {"size_per_quote": 1, "premium_per_quote": 70}
    assert set(play("coincall", Asks, 30, limits=limits)[2].seen) == {(True, 70 * USDC), (False, 0)}


def test_a_strategy_cannot_change_the_params_of_the_next():
    class Greedy:
        def __init__(self, context):
            context.params["levels"].pop()

        def price(self, rfq):
            pass

    config = {"longshot": {"limits": {"total": 1}, "params": {"levels": [1]}}}
    simulate(config, World(LongshotVenue()), 0, strategies={"longshot": Greedy})
    assert config["longshot"]["params"] == {"levels": [1]}


@pytest.mark.parametrize(
    ("world", "strategies", "message"),
    [
        (World(CoincallVenue()), {"longshot": cast.coin_flips}, "no simulator for longshot"),
        (LongshotVenue(), {"longshot": cast.coin_flips}, "takes a quotewire.testing.World"),
        (World(LongshotVenue()), {"derive": cast.coin_flips}, "the config has only longshot"),
        (World(LongshotVenue()), cast.coin_flips, "a dict by venue"),
    ],
)
def test_a_mistake_in_the_call(world, strategies, message):
    with pytest.raises(UsageError, match=message):
        simulate({"longshot": {"limits": {"total": 1}}}, world, 1, strategies=strategies)


def test_ctrl_c_within_a_strategy_ends_the_simulation():
    class Interrupted:
        def price(self, rfq):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        play("longshot-v1", Interrupted)
