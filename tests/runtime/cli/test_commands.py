import json
import os
import pty
import re
import shlex
import subprocess
from datetime import date, timedelta
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from quotewire import HttpReply
from quotewire._build import build_name
from quotewire.testing import CoincallVenue, DeriveVenue, LongshotVenue, PolymarketVenue
from quotewire_runtime._base.text import printable
from quotewire_runtime._cli import app
from quotewire_runtime._tools.decode import explain
from tests.runtime.conftest import eventually
from tests.support import vectors

ORDER = ("take", "bot.toml", "--wager", "16.90", "--min-odds", "1.15")


@pytest.mark.parametrize("venue", ["longshot", "coincall", "derive", "polymarket"])
def test_the_demo_goes_from_rfq_to_fill(desk, venue):
    desk.env = {}
    figures = json.loads(desk.run("demo", "--venue", venue, "--seconds", "5", "--json").stdout)
    assert figures["rfqs"] > 0
    assert figures["quotes"] >= figures["accepted"] >= figures["filled"] > 0
    assert figures["rejected"] < figures["accepted"]
    whole, *parts = (
        figures[f"{name}_us"]["p50"] for name in ("decode_to_quote", "engine", "strategy")
    )
    assert ([0 < part < whole for part in parts], figures["build"]) == ([True, True], build_name())


def test_the_demo_is_plain_when_piped_and_live_on_a_terminal(desk):
    plain = desk.run("demo", "--seconds", "2").stdout
    assert re.search(
        r"^ready .*^quote .*^Summary.*^decode to quote +p50.*the engine +p50.*the strategy +p50",
        plain,
        re.DOTALL | re.MULTILINE,
    )
    assert "\x1b" not in plain
    ours, theirs = pty.openpty()
    desk.env["TERM"] = "xterm"
    demo, screen = desk.start("demo", "--seconds", "1", stdout=theirs), b""
    while b"Summary" not in screen:
        screen += os.read(ours, 65_536)
    assert (b"\x1b[" in screen, b"expected profit" in screen, demo.wait(30)) == (True, True, 0)


@pytest.mark.parametrize("venue", ["longshot", "coincall", "derive"])
def test_what_init_writes_works_against_sim(desk, venue):
    sim = desk.start("sim", "--venue", venue, "--port", "0", "--rate", "3", "--fault", "repeat=0.5")
    desk.sees("ws://", "out")
    port = re.search(r":(\d+)/", desk.text("out"))[1]
    assert f"sim --port {port} &" in desk.run("init", "--venue", venue, "--port", port).stdout
    assert "overwrites nothing" in desk.run("init", code=2).stderr
    (desk.path / "quotewire.toml").rename(desk.path / "bot.toml")
    bot = desk.bot()
    desk.sees(f"{venue} filled")
    desk.stop(bot)
    desk.stop(sim)
    assert desk.status(venue)["fills"] > 0


def test_an_unkind_sim_says_what_it_drew(desk):
    desk.start("sim", "--port", "0", "--unkind", "--seed", "1")
    desk.sees("ws://", "out")
    drawn = dict(line.split(" habits: ") for line in desk.text().splitlines())
    assert list(drawn) == ["longshot", "coincall", "derive", "polymarket"]
    assert json.loads(drawn["longshot"]) != vars(LongshotVenue().habits)


def test_watch_prints_json_lines_and_writes_nothing(desk):
    venues = LongshotVenue(), CoincallVenue(), DeriveVenue(), PolymarketVenue()
    desk.serve(*venues)
    desk.configure("longshot", "coincall", "derive", "polymarket")
    watcher, seen = desk.start("watch", "bot.toml", stdout=subprocess.PIPE), {}
    while len(seen) < 4:
        line = json.loads(watcher.stdout.readline())
        if "rfq" in line:
            seen[line["venue"]] = line["rfq"]
    assert isinstance(seen["longshot"]["legs"][0]["market_id"], str)
    assert seen["coincall"]["request_id"] in venues[1].rfqs
    watcher.stdout.close()  # as `head` would
    watcher.stdout = None
    assert watcher.wait(30) == 0
    assert not (
        venues[0].counts or venues[1].quotes or venues[2].quotes or [*desk.path.glob("*.db")]
    )
    assert seen["polymarket"]["legs"] and not venues[3].counts["RFQ_QUOTE"]


@pytest.mark.parametrize("version", [1, 2])
def test_taker_simulator_and_maker_together(desk, version):
    venue = desk.serve(LongshotVenue(version, rfqs_per_second=0, rivals=0))
    desk.configure("longshot")
    desk.bot()
    desk.sees("ready")
    legs = ("--leg", "61619:up", "--leg", "ETH:1h:down")
    assert re.match(
        r"16.9 USDC on 61619:up \+ \d+:down at 1.15x.*market 61619 up \+ ETH 1h down.\nNot sent",
        desk.run(*ORDER, *legs).stdout,
    )
    assert not venue.exchange.auctions
    reply = json.loads(desk.run(*ORDER, *legs, "--live", "--json").stdout)
    assert (reply["status"], reply["odds"], reply["payout_micros"]) == ("completed", 4, "67600000")
    eventually(lambda: desk.status()["fills"] == 1)
    assert desk.status()["liability_micros"] == 50_700_000


def test_the_commands_beside_take(desk):
    desk.serve(LongshotVenue(2, rfqs_per_second=0))
    desk.configure("longshot")
    assert "user_id" in desk.run("login", "bot.toml", "--maker").stdout
    assert len(desk.run("markets", "bot.toml").stdout.splitlines()) == 120
    assert "quotable" in desk.run(*ORDER, "--leg", "1:up", "--estimate").stdout
    greedy = desk.run(*ORDER, "--min-odds", "900", "--leg", "1:up", "--live", "--json", code=1)
    request_id = json.loads(greedy.stdout)["request_id"]
    assert "failed" in desk.run("order", "bot.toml", request_id, code=1).stdout
    assert "already final" in desk.run("cancel", "bot.toml", request_id, code=1).stdout


def test_an_estimate_is_signed_in_and_fails_if_it_is_not_quotable(desk):
    venue = LongshotVenue(2, rfqs_per_second=0)

    def http(request, real=venue.http):
        if request.url.endswith("/estimate"):
            asked.append(request.headers.get("authorization", ""))
            return HttpReply(0, 200, b'{"quotable":false}')
        return real(request)

    desk.serve(venue)
    desk.configure("longshot")
    venue.http, asked = http, []
    desk.run(*ORDER, "--leg", "1:up", "--estimate", code=1)
    del desk.env["TAKER_PRIVATE_KEY"]
    desk.run(*ORDER, "--leg", "1:up", "--estimate", code=1)
    assert [each[:7] for each in asked] == ["Bearer ", ""]


def test_take_says_that_coincall_has_no_takers(desk):
    desk.configure("coincall", url="ws://127.0.0.1:1")
    assert "does not work on coincall" in desk.run(*ORDER, "--leg", "1:up", code=2).stderr


def test_no_flag_seems_to_take_a_value():
    for command in ([], *([name] for name in typer.main.get_command(app).commands)):
        shown = CliRunner().invoke(app, [*command, "--help"]).output
        assert ("--help" in shown, "bool" in shown.lower()) == (True, False), command


def test_an_unknown_outcome_has_its_own_exit_code(desk):
    venue = desk.serve(LongshotVenue(rfqs_per_second=0))
    venue.exchange._decide = lambda auction: None
    desk.configure("longshot")
    done = desk.run(*ORDER, "--leg", "1:up", "--live", "--json", "--timeout", "1", code=5)
    assert json.loads(done.stdout)["status"] == "unknown"
    assert f"look up request_id {next(iter(venue.exchange.auctions))}" in done.stderr


def test_take_on_derive_as_the_manual_writes_it(desk):
    venue = desk.serve(DeriveVenue(rfqs_per_second=0))
    desk.configure("derive")
    manual = (Path(__file__).parents[3] / "docs" / "derive.md").read_text()
    written = re.search("quotewire (take .*)", manual)[1].replace("quotewire.toml", "bot.toml")
    expiry = max(date(2027, 12, 31), date.today() + timedelta(30))  # the manual's, while it lasts
    order = shlex.split(written.replace("20271231", f"{expiry:%Y%m%d}"))
    assert "Not sent" in desk.run(*order).stdout
    assert json.loads(desk.run(*order, "--live", "--json").stdout)["status"] == "filled"
    assert len(venue.trades) == 1


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("run", "missing.toml"), "cannot read missing.toml"),
        (("run", "bot.toml"), "MM_PRIVATE_KEY is not set"),
        ((*ORDER, "--leg", "1:up", "--wager", "0.49"), "wager must be from 0.50"),
        ((*ORDER, "--leg", "1:up", "--min-odds", "1.00005"), "--min-odds"),
        ((*ORDER, "--leg", "1:up", "--live"), "TAKER_PRIVATE_KEY is not set"),
        (("decode", "QUJD"), "3 bytes long"),
        (("replay", "bot.toml"), "not a Quotewire recording"),
        (("sim", "--fault", "gremlins=1"), "must be one of lose"),
    ],
)
def test_a_users_mistake_gets_one_clear_line(desk, args, message):
    desk.env = {}
    desk.configure("longshot", url="ws://127.0.0.1:1")
    [line] = desk.run(*args, code=2).stderr.splitlines()
    assert message in line


@pytest.mark.parametrize("version", [1, 2])
def test_decode(version):
    cases = vectors("longshot")
    rfq, quote = cases[f"v{version}"]["rfqs"][0], cases[f"v{version}"]["quotes"][0]
    assert explain(rfq["data"])["request_id"] == rfq["decoded"]["request_id"]
    assert (
        explain(json.dumps({"type": "quote", "data": quote["data"]}))["signer"] == cases["address"]
    )
    assert "hush" not in str(explain('{"type":"auth_result","session_token":"hush"}'))
    assert explain('{"dt":28,"d":{}}')["kind"] == "Coincall push on rfqMaker"


def test_control_characters_cannot_reach_a_terminal():
    assert printable("a\x1b[2J\n\u202eb\u00e9") == "a\\x1b[2J\\n\\u202eb\u00e9"


def test_the_start_up_log_names_the_build(desk):
    desk.env["QUOTEWIRE_PURE"] = "1"
    desk.configure("longshot", url="ws://127.0.0.1:1")
    desk.bot()
    desk.sees("the pure build, which is slower: QUOTEWIRE_PURE asked for it")
