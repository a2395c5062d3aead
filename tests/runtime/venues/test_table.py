"""All that the runtime knows of a venue is in its module, so a new one is a module and an entry."""

import json
import re
import shutil
from pathlib import Path

import quotewire_runtime
from quotewire.testing import CoincallVenue
from quotewire_runtime._venues import VENUES

RUNTIME = Path(quotewire_runtime.__file__).parent


def test_nothing_else_names_a_venue():
    own = {*VENUES, "options", "__init__"}
    for path in RUNTIME.rglob("*.py"):
        top, *rest = path.relative_to(RUNTIME).with_suffix("").parts
        if top != "templates" and not (top == "_venues" and rest[0] in own):
            names = re.findall(r"(?i)longshot|polymarket|coincall|\bderive\b", path.read_text())
            assert names == [], path


def test_a_further_venue(desk):
    """It borrows Coincall's engine and simulator, under a name that the runtime has never seen."""
    venues = shutil.copytree(RUNTIME, desk.path / "quotewire_runtime") / "_venues"
    module = (venues / "coincall.py").read_text()
    module = module.replace('"coincall"', '"fourth"').replace("[coincall", "[fourth")
    (venues / "fourth.py").write_text(module)
    table = (
        (venues / "__init__.py").read_text().replace("derive, longshot", "derive, fourth, longshot")
    )
    (venues / "__init__.py").write_text(
        table.replace("derive.Derive()", "derive.Derive(), fourth.Coincall()")
    )

    desk.run("init", "--venue", "fourth")
    assert json.loads(desk.run("check", "quotewire.toml", "--seconds", "0", "--json").stdout)[
        "quotes"
    ]
    venue = desk.serve(CoincallVenue(rfqs_per_second=3))
    config = desk.text("quotewire.toml").replace(
        "127.0.0.1:3001", desk.sim.url.removeprefix("ws://")
    )
    (desk.path / "bot.toml").write_text(config)
    bot = desk.bot("--record", "tape")
    desk.sees("fourth filled")
    desk.run("halt", "bot.toml")
    assert not desk.sim.do(venue.open_quotes)
    desk.stop(bot)
    assert desk.status("fourth")["fills"] == len(venue.trades)
    assert json.loads(desk.run("replay", "tape", "--json").stdout)["rfqs"] > 0
