"""What `run` and `status` show of a real bot."""

import itertools
import json
import logging
import os
import pty
import re
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest

from quotewire import Now
from quotewire.testing import LongshotVenue
from quotewire_runtime._observe import screen
from quotewire_runtime._observe.screen import Screen
from tests.runtime.bot.test_safety import Wired
from tests.runtime.conftest import STRATEGY, eventually

LEG = r"(\w+ \d+[mhd] \d\d:\d\d|market \d+) (up|down)"
FILL_LINE = rf"longshot filled [\d.]+ at [\d.,]+x, risking [\d.,]+: {LEG}( \+ {LEG})*"


def health(desk):
    url = re.search(r"metrics on (\S+)/metrics", desk.text())[1]
    try:
        return build_opener(ProxyHandler({})).open(f"{url}/health").status, None
    except HTTPError as refusal:
        return refusal.code, json.load(refusal)["longshot"]


def test_a_bot_at_its_limit_says_so_everywhere_and_its_log_is_short(desk):
    venue = desk.serve(LongshotVenue(rfqs_per_second=30, rivals=0))
    desk.configure("longshot", extra="[metrics]\nport = 0\n")
    (desk.path / "bot.toml").write_text(desk.text("bot.toml").replace("1e6", "100"))
    bot, why = desk.bot(), "at its limit: total stops every quote"
    desk.sees(f"WARNING longshot is not quoting: {why}")
    eventually(lambda: (desk.status()["why_not_quoting"], health(desk)) == (why, (503, why)))
    desk.stop(bot)

    lines = [line.split(maxsplit=2)[2] for line in desk.text().splitlines()]
    status, fills = desk.status(), [line for line in lines if " filled " in line]
    assert [line for line in fills if not re.fullmatch(FILL_LINE, line)] == []
    assert len(fills) == status["auctions_won"] == len(venue.exchange.positions) > 0
    assert (status["quotes"], next(iter(status["skips"]))) == (
        venue.counts["accepted"],
        "limit: total",
    )
    assert status["rfqs"] == status["quotes"] + sum(status["skips"].values())
    assert lines[-1].startswith(f"longshot summary of this run: {status['rfqs']} RFQs")
    assert not [line for line in lines if 'reason="limit"' in line]
    shown = desk.run("status", "bot.toml").stdout
    assert re.search(r"limit total +\$[\d.]+ of \$100.00\n.*auctions? won\n +skipped", shown, re.S)
    assert re.search(rf",{LEG}( \+ {LEG})*$", desk.run("fills", "bot.toml").stdout.strip())


def test_a_json_log_keeps_every_field_and_the_skips(desk):
    desk.serve(LongshotVenue(rfqs_per_second=30, rivals=0))
    desk.configure("longshot", extra="limits.per_quote = 20\n")
    bot = desk.bot("--log-format", "json")
    desk.sees('"filled"')
    desk.sees('"reason": "limit"')
    desk.stop(bot)
    entries = {each.get("event"): each for each in map(json.loads, desk.text().splitlines())}
    assert re.fullmatch(r"\d+:(up|down)", entries["filled"]["fill"]["legs"][0])
    assert re.match(LEG, entries["filled"]["legs_text"])
    assert entries["summary"]["quotes"] > 0


def test_status_notices_a_strategy_that_blocks(desk):
    desk.serve(LongshotVenue(rfqs_per_second=20))
    desk.configure("longshot")
    (desk.path / "mine.py").write_text("import time\n\ndef price(rfq): time.sleep(99)")
    desk.bot()
    desk.sees("something holds the loop, so nothing is quoted; the loop is at mine.py:3")
    eventually(lambda: "has not answered" in desk.status()["why_not_quoting"])


def test_there_is_a_summary_each_minute(tmp_path, caplog):
    wired = Wired(tmp_path)
    with wired.bot._cleanup, caplog.at_level(logging.INFO, "quotewire"):
        for second in range(130):
            if second in (10, 20, 70):
                wired.quotes()
                wired.driver.flush()
            wired.bot.reporter.keep_up(Now(second, 0))
    assert re.findall(r"summary of the last minute: (\d+ RFQs?, \d+)", caplog.text) == [
        "2 RFQs, 2",
        "1 RFQ, 1",
    ]


def test_the_logs_last_word_on_quoting_is_true(tmp_path, caplog):
    wired, seconds = Wired(tmp_path), itertools.count()
    venue = wired.bot.reporter._venues["longshot"]

    def says(obstacle, *, quotes=False, wait=1):
        caplog.clear()
        venue.obstacles.current = lambda _: obstacle
        if quotes:
            wired.quotes()
            wired.driver.flush()
        for _ in range(wait):
            wired.bot.reporter.keep_up(Now(next(seconds), 0))
        return re.findall("is not quoting|can quote again", caplog.text)

    with wired.bot._cleanup, caplog.at_level(logging.INFO, "quotewire"):
        assert says("at its limit: total") == ["is not quoting"]
        assert says(None) == []  # as after a reload: nothing has been quoted yet
        assert says(None, quotes=True) == ["can quote again"]
        assert says("at its limit: per_taker") == ["is not quoting"]
        assert says(None, quotes=True) == []
        assert says(None, wait=60) == ["can quote again"]


@pytest.mark.parametrize(
    ("line", "cut"),
    [
        ("0123456789", "0123456789"),
        ("0123456789a", "0123456..."),
        ("\x1b[1m01234\x1b[0m56789", "\x1b[1m01234\x1b[0m56789"),
        ("01\x1b[1m23456789a\x1b[0mb", "01\x1b[1m23456\x1b[0m..."),
    ],
)
def test_the_live_view_cuts_a_long_line_and_keeps_its_styles(line, cut):
    assert screen._cut(line, 10) == cut


def test_status_says_that_a_halted_bot_is_also_down(desk):
    desk.configure("longshot", url="ws://127.0.0.1:9")
    desk.run("halt", "bot.toml")
    assert (
        "halted by an operator; and the bot is not running" in desk.run("status", "bot.toml").stdout
    )


def test_on_a_terminal_run_shows_the_live_view_below_a_strategys_prints(desk):
    desk.serve(LongshotVenue(rfqs_per_second=20, rivals=0))
    desk.configure("longshot")
    (desk.path / "mine.py").write_text(
        STRATEGY.replace("    return", "    print('mine')\n    return")
    )
    desk.env |= {"TERM": "xterm", "NO_COLOR": "1"}
    (ours, theirs), screen = pty.openpty(), b""
    bot = desk.bot(stdout=theirs, stderr=theirs)
    os.close(theirs)
    while not re.search(rb"longshot: quoting.*at risk.*FILLED", screen, re.S):
        screen += os.read(ours, 65_536)
    bot.terminate()
    with pytest.raises(OSError, match="Input/output"):
        while True:
            screen += os.read(ours, 65_536)
    assert (b"\x1b[Jmine\r\n" in screen, b"summary of this run" in screen) == (True, True)
    assert bot.wait(30) == 0


def test_a_frame_leaves_the_cursor_where_it_was(capfd):
    screen = Screen()
    screen.draw(["one", "two"])
    screen.print_above("a line\n")
    screen.draw(["three"])
    screen._writer.flush(30)
    out = capfd.readouterr().out
    assert out.count("\n") - sum(map(int, re.findall(r"\x1b\[(\d+)A", out))) == 1
