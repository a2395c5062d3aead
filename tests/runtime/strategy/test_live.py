"""A class under `quotewire run`, and then in a replay of that run."""

import json

from quotewire.testing import CoincallVenue, LongshotVenue
from tests.runtime.conftest import eventually

PRICER = """
import datetime, math, pathlib, trio
from quotewire import events
from quotewire.longshot import Quote
from quotewire_runtime._strategy import context, host
from quotewire_runtime.templates.options import price as options

host.SLOW = context.SAME_INPUT_FOR = 60  # a busy machine must not change what replays

class Pricer:
    def __init__(self, context):
        self.context, self.odds = context, None
        params = dict(context.params)
        print("started with", len(context.fills), "fills", flush=True)
        assert params.pop("api_key") == ("[redacted]" if context.offline else "hush-hush")
        day, more = datetime.date(2027, 3, 26), [{"a": "1.5", "b": 1.0}]
        assert repr(params) == repr({"edge": 0.25, "most": math.inf, "day": day, "more": more})

    async def run(self):
        self.odds = 10_000 * (2 + self.context.params["edge"])
        while self.context.offline or not pathlib.Path("die").exists():
            await trio.sleep(0.05)
        raise OSError("no feed with " + self.context.params["api_key"])

    def on_event(self, event):
        if isinstance(event, events.Filled):
            print("heard of a fill", self.context.offline, flush=True)

    def price(self, rfq):
        noise = len(self.context.fills) + self.context.now_ms % 7
        return Quote(int(self.odds) + noise, rfq.wager_micros)
"""
PARAMS = """
[longshot.params]
edge = 0.25
most = inf
day = 2027-03-26
more = [{ a = "1.5", b = 1.0 }]
api_key = "hush-hush"
"""


def test_it_quotes_until_its_feed_dies_and_replays_the_same(desk):
    parlays, options = (
        LongshotVenue(2, rfqs_per_second=20, rivals=0),
        CoincallVenue(rfqs_per_second=3),
    )
    desk.serve(parlays, options)
    desk.configure("coincall", "longshot", extra=PARAMS)
    (desk.path / "bot.toml").write_text(
        desk.text("bot.toml").replace("mine.py:price", "mine.py:Pricer")
    )
    (desk.path / "mine.py").write_text(PRICER)
    bot = desk.bot("--record", "tape")
    desk.sees("longshot filled", times=3)

    (desk.path / "die").touch()
    eventually(lambda: "run task died of OSError" in (desk.status()["why_not_quoting"] or ""))
    quotes = parlays.counts["accepted"]
    desk.run("halt", "bot.toml")
    desk.run("resume", "bot.toml")
    desk.sees("coincall filled", times=desk.text().count("coincall filled") + 1)
    assert (parlays.counts["accepted"], desk.status()["halted"]) == (quotes, False)
    desk.stop(bot, tracebacks=1)
    assert "hush-hush" not in desk.text() + desk.text("tape")

    shown = desk.run("replay", "tape", "--json").stdout
    replayed = json.loads(shown.splitlines()[-1])
    assert shown.count("a fill True") == desk.text("out").count("a fill False") >= 3
    assert [each for each in replayed["differences"] if each["venue"] == "longshot"] == []
    assert replayed["rfqs"] > 5

    fills = desk.status()["open_fills"]
    desk.bot()
    desk.sees(f"started with {fills} fills", "out")


def test_a_bot_that_leaves_by_force_names_the_line_that_held_it(desk):
    desk.serve(LongshotVenue(2))
    desk.configure("longshot")
    (desk.path / "mine.py").write_text(
        "import time\n"
        "class price:\n"
        "    def price(self, rfq): pass\n"
        "    async def run(self): print('asleep', flush=True); time.sleep(600)\n"
    )
    bot = desk.bot()
    desk.sees("asleep", "out")
    bot.terminate()
    desk.sees("the loop is at mine.py:4")
