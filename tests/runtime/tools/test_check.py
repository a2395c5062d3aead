"""`quotewire check` finds what is planted, shrinks it, and leaves a sound strategy alone."""

import itertools
import json
import math
import re
import sys
import time
from types import ModuleType

import numpy as np
import pytest
import trio

from quotewire import events
from quotewire.longshot import Direction, MarketKind, Quote, Tier
from quotewire.options import Price, Side
from quotewire_runtime._tools import check as checker
from quotewire_runtime._venues import CONFIG
from quotewire_runtime.templates import options, parlays

numbers = itertools.count()


def timeless(text):
    return re.sub(r"\d\d:\d\d", "HH:MM", text)


@pytest.fixture
def check(monkeypatch):
    def check(strategy, venue="longshot", least_rfqs=60, **settings):
        module = ModuleType(f"planted{next(numbers)}")
        module.it, reports = strategy, []
        monkeypatch.setitem(sys.modules, module.__name__, module)
        monkeypatch.setattr(checker, "LEAST_RFQS", least_rfqs)
        for limit in ("OVERTIME", "SHRINK_FOR"):  # so that counts decide, and not the clock
            monkeypatch.setattr(checker, limit, 60)
        config = CONFIG.load({venue: {"strategy": f"{module.__name__}:it"} | settings})
        checker.check(config, 0, reports.append)
        return reports[0]

    return check


def fair(rfq):
    return Quote(9700 * 2 ** len(markets(rfq)), rfq.wager_micros)


def failing_if(condition, otherwise=fair):
    def price(rfq):
        assert not condition(rfq)
        return otherwise(rfq)

    return price


@pytest.mark.parametrize(
    ("venue", "strategy"),
    [
        ("longshot", fair),
        ("longshot", parlays.price),
        ("longshot", lambda rfq: Quote(np.int64(19_000), np.uint64(rfq.wager_micros))),
        ("coincall", options.price),
        ("derive", options.price),
    ],
)
def test_a_sound_strategy_passes(check, venue, strategy):
    report = check(strategy, venue)
    assert (report.findings, report.warnings) == ({}, [])
    assert report.runs >= report.quotes == len(report.latencies) > 20


def markets(rfq):
    return {leg.market_id for leg in rfq.legs}


@pytest.mark.parametrize(
    ("condition", "version", "legs", "words"),
    [
        (lambda rfq: rfq.taker_metadata is None, 1, 1, "0.5 USDC on BTC 5m HH:MM up"),
        (lambda rfq: rfq.wager_micros > 123_456_789, 1, 1, "123.45679 USDC"),
        (lambda rfq: rfq.leg_count > 4, 1, 5, "FOK, from a standard taker"),
        (lambda rfq: rfq.leg_count == 9, 2, 9, "0.5 USDC"),
        (lambda rfq: rfq.legs[-1].market_kind is MarketKind.MENTION, 1, 1, "market 900001 up"),
        (lambda rfq: rfq.legs[-1].market_kind is MarketKind.BINARY_EVENT, 2, 1, "market 900001 up"),
        (lambda rfq: len(markets(rfq)) < rfq.leg_count, 1, 2, "BTC 5m HH:MM up"),
        (
            lambda r: len(markets(r)) < len({(x.market_id, x.direction) for x in r.legs}),
            1,
            2,
            "down",
        ),
    ],
)
def test_the_smallest_parlay_that_raises(check, condition, version, legs, words):
    [finding] = check(failing_if(condition)).findings.values()
    assert (finding.venue, len(finding.rfq["legs"])) == (f"longshot v{version}", legs)
    assert words in timeless(finding.input)
    assert "assert not condition(rfq)" in finding.traceback


@pytest.mark.parametrize(
    ("strategy", "problem", "legs"),
    [
        (lambda rfq: Quote(2.5, 1), "must be integers", 1),
        (lambda rfq: Quote(9000 * 3**rfq.leg_count, rfq.wager_micros), "odds must be from", 7),
        (lambda rfq: Quote(19_000, 600_000), "max_fill_micros must be from 1 to the wager", 1),
        (lambda rfq: (19_000, 1), "expected a Quote, not a tuple", 1),
    ],
)
def test_an_invalid_quote(check, strategy, problem, legs):
    [finding] = check(strategy).findings.values()
    assert (problem in finding.problem, len(finding.rfq["legs"])) == (True, legs)


@pytest.mark.parametrize(
    ("venue", "condition", "words"),
    [
        ("derive", lambda rfq: any(leg.strike is None for leg in rfq.legs), "buy 0.1 ETH-PERP"),
        ("coincall", lambda rfq: rfq.legs[0].underlying == "SOL", "buy 0.1 SOLUSD-"),
        ("coincall", lambda rfq: rfq.legs[0].quantity > 500, "buy 1000 BTCUSD-"),
    ],
)
def test_the_smallest_package_that_raises(check, venue, condition, words):
    [finding] = check(failing_if(condition, options.price), venue).findings.values()
    assert (finding.input.startswith(words), len(finding.rfq["legs"])) == (True, 1)


@pytest.mark.parametrize(
    ("up", "down", "per_leg", "words"),
    [
        (20_000, 20_000, 2, None),
        (20_001, 20_000, 2, "both sides of BTC 5m HH:MM, at 2x to 2.0001x"),
        (12_000, 70_000, 1, "gains 2.44%"),
        (19_000, 19_000, 2.15, "all 4 outcomes"),
        (19_000, 19_000, 2.04, "all 16 outcomes"),
    ],
)
def test_a_sure_win_is_a_warning(check, up, down, per_leg, words):
    def price(rfq):
        odds = up if rfq.legs[0].direction is Direction.UP else down
        return Quote(min(int(odds * per_leg ** (len(markets(rfq)) - 1)), 10**7), rfq.wager_micros)

    report = check(price, version=2)
    assert not report.findings
    assert [words in timeless(each) for each in report.warnings] == ([True] if words else [])


def test_so_is_paying_twice_for_a_market_that_is_named_twice(check):
    report = check(lambda rfq: Quote(9700 * 2**rfq.leg_count, rfq.wager_micros), version=2)
    [warning] = report.warnings
    assert "named twice is still one bet), at 3.88x, gains 94.00%" in warning


def test_so_is_one_that_only_a_vip_gets(check):
    def price(rfq):
        is_vip = rfq.taker_metadata and rfq.taker_metadata.tier is Tier.VIP
        return Quote(20_500 if is_vip else 19_000, rfq.wager_micros)

    [warning] = check(price, version=1).warnings
    assert warning.endswith("gains 2.50% for a vip taker")


def test_so_is_one_that_comes_with_a_position_or_after_warming_up(check):
    class WrongWay:
        def __init__(self, context):
            self.context = context

        def price(self, rfq):
            held = {leg.partition(":")[0] for fill in self.context.fills for leg in fill.legs}
            odds = 25_000 if str(rfq.legs[0].market_id) in held else 19_000
            return Quote(odds, rfq.wager_micros)

    class Late:
        odds = 19_000

        async def run(self):
            await trio.sleep(60)
            self.odds = 25_000
            await trio.sleep_forever()

        def price(self, rfq):
            return Quote(self.odds, rfq.wager_micros)

    for strategy in (WrongWay, Late):
        [warning] = check(strategy, version=2).warnings
        assert "gains 25.00%" in warning


@pytest.mark.parametrize(
    "is_dear", [lambda leg: leg.side is Side.BUY, lambda leg: leg.quantity > 1]
)
def test_so_is_one_across_two_option_rfqs(check, is_dear):
    def price(rfq):
        prices, factor = options.price(rfq), 2 if is_dear(rfq.legs[0]) else 1
        return prices and [Price(each.bid * factor, each.offer * factor) for each in prices]

    [warning] = check(price, "derive", 20).warnings
    assert "a sure win for the taker: we offer " in warning


def test_so_is_a_strategy_that_never_quotes(check):
    report = check(lambda rfq: None, version=1)
    assert report.warnings == ["longshot v1: nothing was quoted, so little was checked"]


def test_so_is_one_that_would_be_too_slow(check):
    delays = iter([0.6])
    [warning] = check(lambda rfq: time.sleep(next(delays, 0)) or fair(rfq), version=1).warnings
    assert warning.endswith("answers took longer than their RFQs last")


def test_or_never_answers(check):
    async def price(rfq):
        await trio.sleep(math.inf if rfq.leg_count == 2 else 0)
        return fair(rfq)

    [warning] = check(price, version=1, least_rfqs=10).warnings
    assert warning.endswith("answers took longer than their RFQs last")


def test_the_other_hooks_and_a_book_with_fills_are_checked_too(check):
    class Pricer:
        def __init__(self, context):
            self.context = context

        async def run(self):
            while not self.context.fills:
                await trio.sleep(1)
            await trio.sleep(3)
            raise OSError

        def on_event(self, event):
            assert not isinstance(event, events.Filled)

        async def price(self, rfq):
            await trio.sleep(0.01)
            assert not self.context.fills
            return fair(rfq)

    hooks = [f.problem.split()[0] for f in check(Pricer, version=2).findings.values()]
    assert hooks == ["on_event", "price", "run"]


def test_the_command_needs_no_key_leaves_no_file_and_keeps_its_json_clean(desk):
    desk.env = {"PYTHONDONTWRITEBYTECODE": "1"}
    desk.configure("longshot", url="ws://127.0.0.1:1")
    (desk.path / "mine.py").write_text(
        desk.text("mine.py").replace("    return", "    print(rfq.taker_metadata.tier)\n    return")
    )
    report = json.loads(desk.run("check", "bot.toml", "--seconds", "0", "--json", code=1).stdout)
    assert (report["failures"], report["runs"] > 10, report["p50_us"] > 0) == (1, True, True)
    assert report["findings"][0]["rfq"]["taker_metadata"] is None
    assert sorted(path.name for path in desk.path.iterdir()) == ["bot.toml", "mine.py"]


def test_the_command_ends_although_the_strategy_does_not(desk):
    desk.configure("longshot", extra="version = 1", url="ws://127.0.0.1:1")
    (desk.path / "mine.py").write_text(
        "import threading, time\nthreading.Thread(target=time.sleep, args=[999]).start()\n"
        "def price(rfq):\n    while rfq.leg_count == 2: pass"
    )
    shown = desk.run("check", "bot.toml", code=1).stdout
    assert "FAILED on longshot v1: price raised Interrupted: it did not return in 3 s" in shown
    assert "smallest input: 1 USDC on BTC 5m HH:MM up" in timeless(shown)


def test_two_lines_that_fail_in_one_library_function_are_two_failures(check):
    def price(rfq):
        if rfq.leg_count == 2:
            json.loads("")
        if rfq.leg_count == 3:
            json.loads("")
        return fair(rfq)

    findings = check(price, version=2).findings.values()
    assert sorted(len(finding.rfq["legs"]) for finding in findings) == [2, 3]


def test_an_async_listener_behind_a_decorator_is_a_failure(check):
    async def listen(event):
        pass

    class Hidden:
        price = staticmethod(fair)
        on_event = staticmethod(lambda event: listen(event))

    [finding] = check(Hidden, version=2).findings.values()
    assert "on_event must be a plain def" in finding.problem
