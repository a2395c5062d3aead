"""`quotewire run`, as a real process against simulators on a real socket."""

import json
import re
import resource
import signal
import socket
import subprocess
import time
from random import Random

import httpx
import pytest

from fuzz.checker import true_fills
from quotewire.signing import Signer
from quotewire.testing import CoincallVenue, DeriveVenue, FeedVenue, LongshotVenue
from quotewire_runtime._ledger.database import Database
from quotewire_runtime._observe.status import Subject, read_status
from quotewire_runtime._venues import CONFIG
from tests.runtime.conftest import SECRETS, STRATEGY, eventually

WALLET = Signer(SECRETS["MM_PRIVATE_KEY"]).address


def longshot(desk, version=1, extra="", **options):
    venue = desk.serve(LongshotVenue(version, **{"rfqs_per_second": 30} | options))
    desk.configure("longshot", extra=extra)
    return venue


def stays_silent(desk, venue):
    """No quote comes while the venue holds ten more auctions."""
    desk.sim.do(lambda: None)
    quotes, auctions = venue.counts["accepted"], len(venue.exchange.auctions)
    eventually(lambda: len(venue.exchange.auctions) > auctions + 10)
    return venue.counts["accepted"] == quotes


def test_kill_9_at_random_points_never_undercounts_and_never_counts_twice(desk):
    rng, venue = Random(0), longshot(desk, 2, rfqs_per_second=80)
    config = CONFIG.load(desk.path / "bot.toml")
    for kill in range(12):
        quotes, bot = venue.counts["accepted"], desk.bot()
        if kill % 4:  # the others strike during start-up and recovery
            eventually(lambda: venue.counts["accepted"] > quotes)  # noqa: B023
        time.sleep(rng.uniform(0, 0.9))
        bot.kill()
        bot.wait()
        at_risk = desk.sim.do(lambda: venue.exchange.liability_of(WALLET))
        assert read_status(Subject.of(config))["longshot"]["liability_micros"] >= at_risk
    venue.rfqs_per_second, bot = 0, desk.bot()

    def agrees():
        status = read_status(Subject.of(config))["longshot"]
        truth = desk.sim.do(lambda: (venue.exchange.liability_of(WALLET), len(true_fills(venue))))
        return (status["liability_micros"], status["fills"]) == truth and not status[
            "unknown_quotes"
        ]

    eventually(agrees, 60)
    with Database(desk.path / "quotewire.db") as ledger:
        assert {fill.id for fill, _, _ in ledger.fills("longshot")} == true_fills(venue) != set()


def test_a_halt_survives_a_restart_and_a_broken_config_until_resume(desk):
    venue, bot = longshot(desk), desk.bot()
    desk.sees("filled")
    assert "another bot" in desk.run("run", "bot.toml", code=4).stderr
    desk.configure("longshot", extra="typo = 1")
    desk.run("halt", "bot.toml", "--reason", "drill")
    desk.configure("longshot")
    desk.sees("halted")
    assert stays_silent(desk, venue)
    desk.stop(bot)
    desk.bot()
    desk.sees("longshot ready", times=2)
    assert stays_silent(desk, venue)
    assert "not quoting: halted: drill" in desk.run("status", "bot.toml").stdout
    quotes = venue.counts["accepted"]
    desk.run("resume", "bot.toml")
    eventually(lambda: venue.counts["accepted"] > quotes and not desk.status()["why_not_quoting"])


def test_a_halt_works_when_logging_throws_and_stderr_is_not_read(desk):
    sabotage = """
import logging
class Broken(logging.Filter):
    def filter(self, record):
        if "halted" in record.getMessage() or "observer" in record.getMessage():
            raise RuntimeError
        return True
logging.getLogger("quotewire").addFilter(Broken())
logging.getLogger("quotewire").info("x" * 200_000)
"""
    venue = longshot(desk)
    (desk.path / "mine.py").write_text(STRATEGY + sabotage)
    bot = desk.bot("--log-level", "debug", stderr=subprocess.PIPE)
    eventually(lambda: venue.counts["accepted"] > 5)
    desk.run("halt", "bot.toml")
    eventually(lambda: stays_silent(desk, venue))
    desk.stop(bot)


@pytest.mark.parametrize("how", ["full", "deleted"])
def test_a_ledger_that_cannot_be_written_halts_quoting(desk, how):
    if how == "full" and not hasattr(resource, "prlimit"):
        pytest.skip("needs Linux")
    venue, bot = longshot(desk), desk.bot(stderr=subprocess.DEVNULL)
    eventually(lambda: venue.exchange.positions)
    if how == "full":
        resource.prlimit(bot.pid, resource.RLIMIT_FSIZE, (1, 1))
    else:
        (desk.path / "quotewire.db").unlink()
    eventually(lambda: (desk.path / "quotewire.db.halt").exists())
    eventually(lambda: stays_silent(desk, venue))
    desk.stop(bot, code=4)
    if how == "full":
        assert desk.status()["liability_micros"] >= venue.exchange.liability_of(WALLET)


def test_an_operator_releases_unknown_quotes_with_the_bot_up_or_down(desk):
    venue = longshot(desk, extra='api_url = "http://127.0.0.1:1"\n[metrics]\nport = 0')
    venue.exchange._report = lambda *_, **__: None  # no result ever comes
    bot = desk.bot()
    eventually(lambda: venue.counts["accepted"] > 3)
    venue.rfqs_per_second = 0
    bot.kill()
    bot.wait()
    first, *rest = desk.status()["unknown_quote_ids"]
    assert "nothing was released" in desk.run("release", "bot.toml", first, "typo", code=2).stderr
    desk.run("release", "bot.toml", first)
    assert set(desk.status()["unknown_quote_ids"]) == set(rest)
    desk.bot()
    desk.sees("longshot ready", times=2)
    desk.run("release", "bot.toml", "--all-unknown")
    assert desk.status()["liability_micros"] == 0
    origin = re.search(r"http://127.0.0.1:\d+", desk.text().rpartition("metrics on")[2])[0]
    freed = 'liability_usd{venue="longshot"} 0.0'
    eventually(lambda: freed in httpx.get(f"{origin}/metrics", trust_env=False).text)


def test_three_venues_in_one_run_leak_no_secret_and_replay_the_same(desk):
    venues = LongshotVenue(2, rfqs_per_second=10), CoincallVenue(rfqs_per_second=3), DeriveVenue()
    desk.serve(*venues)
    desk.configure("longshot", "coincall", "derive", extra="[metrics]\nport = 0")
    leak = "    if rfq.wager_micros == 10**6:\n        raise ValueError(KEY)\n    return"
    preamble = "import os\nKEY = os.environ['MM_PRIVATE_KEY']\n"
    # A busy machine must not turn an answer into a late one, which would replay differently.
    preamble += "from quotewire_runtime._strategy import host\nhost.SLOW = 60"
    (desk.path / "mine.py").write_text(preamble + STRATEGY.replace("    return", leak))
    bot = desk.bot("--log-level", "debug", "--log-format", "json", "--record", "tape")
    for words in ("longshot filled", "coincall filled", "derive filled", "strategy_error"):
        desk.sees(words)
    origin = re.search(r"http://127.0.0.1:\d+", desk.text())[0]
    assert httpx.get(f"{origin}/health", trust_env=False).status_code == 200

    # One venue goes down. The others carry on.
    venues[2].faults.drop = 1
    desk.sees("derive disconnected")
    desk.sees("longshot filled", times=desk.text().count("longshot filled") + 2)
    health = httpx.get(f"{origin}/health", trust_env=False)
    assert (health.status_code, health.json()["longshot"], health.json()["coincall"]) == (
        503,
        "ok",
        "ok",
    )
    metrics = httpx.get(f"{origin}/metrics", trust_env=False).text
    for name in (
        "rfqs_total",
        "fills_total",
        "reconnects_total",
        "pool_depth",
        "decode_to_quote_seconds_count",
    ):
        assert re.search(rf'quotewire_{name}{{venue="\w+"}} [1-9]', metrics), name
    assert 'quotewire_clock_skew_seconds{venue="longshot"}' in metrics
    desk.stop(bot, tracebacks=1)
    assert not desk.sim.do(venues[1].open_quotes)
    assert desk.status("coincall")["fills"] == len(venues[1].trades)
    assert all(json.loads(line)["level"] for line in desk.text().splitlines())

    replayed = desk.run("replay", "tape", "--json", tracebacks=1).stdout
    assert json.loads(replayed)["rfqs"] > 10
    assert json.loads(replayed)["differences"] == []
    shown = (
        metrics
        + replayed
        + desk.run("status", "bot.toml").stdout
        + desk.run("fills", "bot.toml").stdout
    ).encode()
    everything = shown + b"".join(
        file.read_bytes() for file in desk.path.iterdir() if file.is_file()
    )
    for secret in (*SECRETS.values(), "sim-token"):
        assert secret.encode() not in everything
    assert bytes.fromhex(SECRETS["MM_PRIVATE_KEY"]) not in everything


def test_a_replay_shows_what_another_strategy_would_do_up_to_a_cut(desk):
    desk.serve(venue := LongshotVenue(rfqs_per_second=30), FeedVenue(venue))
    volatility = "{ BTC = 1, ETH = 1, SOL = 1, XRP = 1, HYPE = 1 }"
    desk.configure(
        "longshot", extra=f'model = {{ feed_url = "URL/feed", volatility = {volatility} }}'
    )
    (desk.path / "bot.toml").write_text(desk.text("bot.toml").replace("mine.py:price", "model"))
    bot = desk.bot("--record", "tape")
    desk.sees("filled", times=3)
    desk.stop(bot)
    assert "exists" in desk.run("run", "bot.toml", "--record", "tape", code=2).stderr
    same = json.loads(desk.run("replay", "tape", "--json").stdout)
    assert same["different"] < same["rfqs"] / 5  # an answer slowed by load may have expired
    (desk.path / "tape").write_text(desk.text("tape")[:-20])
    report = desk.run("replay", "tape", "--strategy", "mine.py:price").stdout
    assert re.search(
        r": quote .* -> quote .*cut off at line.*decode to quote +p50", report, re.DOTALL
    )


@pytest.mark.parametrize(
    "body",
    [
        "async def price(rfq):\n    await trio.sleep(DELAY)",
        "def price(rfq):\n    time.sleep(DELAY)",
    ],
    ids=["async", "blocking"],
)
def test_a_slow_strategy_is_quoted_only_while_the_rfq_lasts(desk, body):
    venue = longshot(desk, rfqs_per_second=3)
    source = STRATEGY.replace("def price(rfq):", body).replace("DELAY", "next(delays, 0.01)")
    (desk.path / "mine.py").write_text(f"import time, trio\ndelays = iter([0.7]){source}")
    desk.bot()
    eventually(lambda: venue.counts["accepted"])
    desk.sees('reason="expired"')
    if body.startswith("def"):
        desk.sees("the loop stalled")


def test_a_dry_run_sends_no_quote_and_junk_does_not_flood_the_log(desk):
    venue = longshot(desk, rfqs_per_second=100)
    venue.faults.garbage = 1
    bot = desk.start("run", "bot.toml")
    desk.sees("would take")
    assert stays_silent(desk, venue)
    desk.stop(bot, signal.SIGINT)
    assert not venue.counts
    assert 1 <= desk.text().count("longshot ignored") <= 15
    assert "disconnected" not in desk.text()


def test_a_refused_wallet_exits_with_advice(desk):
    longshot(desk, allowed=[])
    assert "allow-list" in desk.run("run", "bot.toml", code=3).stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("settings", ["", 'transport = "trio-websocket"', "busy_poll = true"])
def test_a_signal_ends_a_bot_that_is_stuck_in_a_handshake(desk, number, settings):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        mute.settimeout(30)
        desk.configure("longshot", extra=settings, url=f"ws://127.0.0.1:{mute.getsockname()[1]}")
        bot = desk.bot()
        with mute.accept()[0]:
            desk.stop(bot, number)
    assert "stopped" in desk.text()


def test_a_signal_ends_a_bot_whose_strategy_never_returns(desk):
    longshot(desk)
    (desk.path / "mine.py").write_text(
        "def price(rfq):\n    print('stuck', flush=True)\n    while 1: pass"
    )
    bot = desk.bot()
    desk.sees("stuck", "out")
    desk.stop(bot, code=1)
