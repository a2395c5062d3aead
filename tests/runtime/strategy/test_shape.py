"""A strategy works, or is refused at start with the fix."""

import itertools
import re
import sys

import pytest

from quotewire import UsageError, events
from quotewire.testing import LongshotVenue, World
from quotewire_runtime import simulate

PREAMBLE = """
import asyncio, dataclasses, functools, trio
from quotewire.longshot import Quote
def usual(rfq): return Quote(19_000, rfq.wager_micros)
"""
PRICE = "    def price(self, rfq): return usual(rfq)\n"
numbers = itertools.count()


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*sys.path])

    def run(source, name="it"):
        (tmp_path / (file := f"shape{next(numbers)}.py")).write_text(PREAMBLE + source)
        config = {"longshot": {"strategy": f"{file}:{name}", "limits": {"total": 1000}}}
        return simulate(config, World(LongshotVenue()), 2)

    return run


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("class it:\n" + PRICE, "it"),
        ("class it:\n    def __init__(self): pass\n" + PRICE, "it"),
        ("class it:\n    def __init__(self, c): c.params\n" + PRICE, "it"),
        ("class it:\n    def __init__(self, *, context): context.params\n" + PRICE, "it"),
        ("class it:\n    def __init__(self, context=None): context.params\n" + PRICE, "it"),
        ("class it:\n    def __init__(self, edge=2): assert edge == 2\n" + PRICE, "it"),
        ("class it:\n    def __init__(self): self.price = usual", "it"),
        ("@dataclasses.dataclass\nclass it:\n    context: object\n" + PRICE, "it"),
        ("class it:\n    price = staticmethod(usual)", "it"),
        ("class it:\n    async def price(self, rfq): return usual(rfq)", "it"),
        ("class K:\n" + PRICE + "it = K()", "it"),
        ("class K:\n" + PRICE + "it = K()", "it.price"),
        ("class K:\n    run = price = 5\n    __call__ = staticmethod(usual)\nit = K()", "it"),
        ("class it:\n    def __new__(cls, rfq): return usual(rfq)", "it"),
        ("def it(rfq, edge=2, *more, **options): return usual(rfq)", "it"),
        ("it = functools.partial(lambda edge, rfq: usual(rfq), 2)", "it"),
        ("it = functools.wraps(lambda a, b: 0)(lambda rfq: usual(rfq))", "it"),
        ("async def later(rfq): return usual(rfq)\nit = lambda rfq: later(rfq)", "it"),
        (
            "async def it(rfq):\n"
            "    await trio.to_thread.run_sync(asyncio.run, asyncio.sleep(0))\n"
            "    return usual(rfq)",
            "it",
        ),
        (
            "async def it(rfq):\n    if not rfq: await asyncio.sleep(0)\n    return usual(rfq)",
            "it",
        ),
    ],
)
def test_a_shape_that_works(run, source, name):
    outcomes = {type(event).__name__ for event in run(source, name)}
    assert ("Quoted" in outcomes, "Skipped" in outcomes) == (True, False)


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        ("def it(rfq, context): pass", "it", "takes (rfq, context); write (rfq). A class gets"),
        ("def it(): pass", "it", "it takes (); write (rfq)"),
        ("def it(*, rfq): pass", "it", "write (rfq) with no `*`"),
        ("def it(rfq): yield", "it", "must `return`, not `yield`"),
        ("it = 5", "it", "is no strategy"),
        ("def price(rfq): pass", "prise", "did you mean price?"),
        ("class it: pass", "it", "a method `def price(self, rfq)`"),
        ("class it:\n    price = 5", "it", "it.price must be a function"),
        ("class it:\n" + PRICE, "it.price", "name the class itself"),
        ("class it:\n    def price(rfq): pass", "it", "write (self, rfq)"),
        ("class it:\n    def price(): pass", "it", "write (self, rfq)"),
        ("class it:\n    def __init__(self, a, b): pass\n" + PRICE, "it", "write (self, context)"),
        (
            "class it:\n    def __init__(self, context): context.params['edge']\n" + PRICE,
            "it",
            "edge is not set; add it under [longshot.params]",
        ),
        ("class it:\n    def on_event(self): pass\n" + PRICE, "it", "write (self, event)"),
        ("class it:\n    async def on_event(self, e): pass\n" + PRICE, "it", "a plain def"),
        ("class it:\n    def run(self): pass\n" + PRICE, "it", "`async def run(self)`"),
        ("class it:\n    async def run(self, nursery): pass\n" + PRICE, "it", "write (self)"),
        ("async def it(rfq):\n    await asyncio.sleep(0)", "it", "awaits asyncio.sleep, but"),
        ("from asyncio import sleep\nasync def it(rfq): await sleep(0)", "it", "asyncio.sleep"),
        (
            "async def it(rfq):\n    import asyncio as a\n    await a.sleep(0)",
            "it",
            "asyncio.sleep",
        ),
        ("async def it(rfq):\n    async with asyncio.timeout(1): pass", "it", "asyncio.timeout"),
        ("it = asyncio.sleep", "it", "asyncio.sleep"),
        (
            "class it:\n    async def nap(self): await asyncio.sleep(1)\n"
            "    async def run(self):\n        while True: await self.nap()\n" + PRICE,
            "it",
            "it.run awaits asyncio.sleep",
        ),
    ],
)
def test_a_shape_that_cannot(run, source, name, message):
    with pytest.raises(UsageError, match=rf"^longshot\.strategy: .*{re.escape(message)}"):
        run(source, name)


def test_asyncio_in_a_branch_is_named_when_it_is_reached(run, caplog):
    happened = run("async def it(rfq):\n    if rfq: await asyncio.sleep(1)")
    assert any(isinstance(event, events.Skipped) for event in happened)
    assert caplog.text.count("the bot runs on trio") == 1


def test_a_file_that_failed_to_load_fails_alike_the_next_time(run, tmp_path):
    (tmp_path / "half_made.py").write_text("def it(rfq): pass\n1 / 0")
    config = {"longshot": {"strategy": "half_made.py:it", "limits": {"total": 1}}}
    for _ in range(2):
        with pytest.raises(UsageError, match="ZeroDivisionError"):
            simulate(config, World(LongshotVenue()), 1)


@pytest.mark.parametrize("spec", ["mine.py:price", "HELPER:price"])
def test_a_second_strategy_never_gets_the_first_ones_helper(tmp_path, monkeypatch, spec):
    monkeypatch.setattr("sys.path", [*sys.path])
    helper = f"helper{next(numbers)}"

    def run(folder, odds):
        (folder := tmp_path / folder).mkdir()
        (folder / f"{helper}.py").write_text(f"price = lambda rfq: None  # {odds}")
        (folder / "mine.py").write_text(f"from {helper} import price")
        monkeypatch.chdir(folder)
        config = {"longshot": {"strategy": spec.replace("HELPER", helper), "limits": {"total": 1}}}
        return simulate(config, World(LongshotVenue()), 1)

    assert run("a", 1.9) == run("the same", 1.9)
    with pytest.raises(UsageError, match=rf"would give .*/a/{helper}.py, and not .*; rename one"):
        run("b", 1.5)
