"""The manual's code runs, and its tables match the source."""

import dataclasses
import inspect
import re
import shlex
import tomllib
from decimal import Decimal
from functools import partial
from pathlib import Path

import pytest
import trio
import typer

from fuzz import cast
from quotewire import Decline, events, polymarket
from quotewire._core.session import TRANSITIONS
from quotewire.longshot import Quote, decode_rfq
from quotewire.longshot._recovery import RECOVERIES
from quotewire.testing import LongshotVenue, World
from quotewire_runtime import simulate
from quotewire_runtime._cli import app
from quotewire_runtime._venues import CONFIG
from tests.engine.options.test_model import package
from tests.scene import Scene
from tests.support import rfq_frame

ROOT = Path(__file__).parent.parent
PAGES = {path: path.read_text() for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def page(name):
    return PAGES[ROOT / "docs" / f"{name}.md"]


def blocks(language):
    return [
        pytest.param(code, id=f"{path.stem}-{number}")
        for path, text in PAGES.items()
        for number, code in enumerate(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_runs(code, monkeypatch, tmp_path):
    if code == (ROOT / "examples" / "asyncio_bot.py").read_text():
        return  # it needs a venue, which the examples' tests give it
    monkeypatch.chdir(tmp_path)
    exec(code, names := {})
    if "assert" in code:
        return  # it has checked itself
    if "Pricer" in names:
        config, world = {"longshot": {"limits": {"total": 100}}}, World(LongshotVenue(rivals=0))
        happened = simulate(config, world, 10, strategies={"longshot": names["Pricer"]})
        assert len({event.fill.price for event in happened if type(event) is events.Filled}) > 1
        return
    price = names["price"]
    if "quotewire.polymarket" in code:
        legs = (polymarket.Leg("1"),) * 3
        assert price(polymarket.Rfq("1", "", legs, polymarket.Direction.BUY, 10**6, 0)).price_e6
    elif "quotewire.options" in code:
        [answer] = price(package((1, 100_000, True)))
        assert answer.bid < answer.offer
    else:
        rfq = decode_rfq(rfq_frame(1, 0)["data"])
        answer = trio.run(price, rfq) if inspect.iscoroutinefunction(price) else price(rfq)
        assert isinstance(answer, Quote), answer.reason if isinstance(answer, Decline) else answer


@pytest.mark.parametrize("api_url", [cast.API, None])
def test_the_documented_store_keeps_every_promise_across_a_restart(api_url):
    scene = Scene(limits={"daily_loss": 40})
    restart = partial(scene.restart, api_url=api_url)
    restart()
    scene.bet(wager=20)
    scene.run(910)
    scene.bet()
    scene.client.call(scene.maker.halt, "maintenance")
    restart()
    assert (scene.counted, scene.maker.halted, scene.bet()) == (15, "maintenance", False)
    scene.client.call(scene.maker.resume)
    restart()
    assert scene.maker.halted is None
    scene.run(910)
    restart()
    assert (scene.maker.halted, scene.counted) == ("daily_loss: 45 USDC lost today (UTC)", 0)
    assert len(scene.of(events.Filled)) == 2


@pytest.mark.parametrize("code", blocks("toml"))
def test_configs_load(code):
    assert CONFIG.from_table(tomllib.loads(code, parse_float=Decimal), ROOT).venues


def test_commands_parse_and_are_all_listed():
    commands = typer.main.get_command(app).commands
    lines = [line for block in blocks("sh") for line in block.values[0].splitlines()]
    for line in (line for line in lines if re.match("quotewire [a-z]", line)):
        _, name, *args = shlex.split(line.replace("&", ""), comments=True)
        assert commands[name].make_context(name, args).params
    assert [name for name in commands if f"`{name}" not in page("commands")] == []


def test_every_config_key_is_documented():
    def keys(kind):
        for field in dataclasses.fields(kind):
            if "section" in field.metadata:
                yield from keys(field.metadata["section"])
            elif field.metadata:
                yield field.name

    assert [key for key in keys(CONFIG.keys) if f"`{key}`" not in page("configuration")] == []


def test_every_error_code_and_skip_reason_is_documented():
    assert [code for code in RECOVERIES if f"`{code}`" not in page("longshot")] == []
    assert [why for why in events.SkipReason if f"`{why}`" not in page("strategies")] == []


def test_the_state_diagram_is_the_table():
    moves = [(state, to, why) for state, row in TRANSITIONS.items() for why, to in row.items()]
    assert re.findall(r"(\w+) --> (\w+): (\w+)", page("architecture")) == moves


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[path]):
        target = (path.parent / file).resolve() if file else path
        assert target.exists(), file
        headings = re.findall(r"(?m)^#+ (.*)", PAGES[target]) if anchor else []
        slugs = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
        assert not anchor or anchor in slugs, anchor
