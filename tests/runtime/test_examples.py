"""The programs in `examples`, run as their readers would run them."""

import signal
import tomllib
from pathlib import Path

import pytest

from fuzz.checker import true_fills
from quotewire import events
from quotewire.longshot import Quoted
from quotewire.signing import Signer
from quotewire.testing import LongshotVenue, World
from quotewire_runtime import Bot, simulate
from tests.runtime.conftest import SECRETS, eventually

EXAMPLES = Path(__file__).parents[2] / "examples"
WALLET = Signer(SECRETS["MM_PRIVATE_KEY"]).address


def start_driver(desk, name):
    return desk.start(f"{desk.sim.url}/ws", program=[str(EXAMPLES / f"{name}_driver.py")])


def status(desk):
    return Bot({"ledger": desk.path / "quotewire.db", "longshot": {}}).status()["longshot"]


@pytest.mark.parametrize("name", ["asyncio", "trio", "blocking"])
def test_a_driver_is_filled_reconciles_reconnects_and_halts(desk, name):
    venue = desk.serve(LongshotVenue(rfqs_per_second=10, rivals=0))
    start_driver(desk, name)
    desk.sees("Filled(", "out")
    desk.sees("Reconciled(problem=None", "out")
    desk.sim.do(lambda: venue.close(max(venue.sockets)))
    desk.sees("Ready(", "out", times=2)
    desk.sim.do(lambda: venue.send_error(max(venue.sockets), "AUTH_EXPIRED"))
    desk.sees("Ready(", "out", times=3)
    desk.configure("longshot")
    desk.run("halt", "bot.toml", "--reason", "drill")
    desk.sees("halted: drill", "out")
    assert status(desk)["fills"] > 0
    assert (SECRETS["MM_PRIVATE_KEY"] in desk.text("out"), desk.text()) == (False, "")


def test_the_asyncio_driver_is_short_and_keeps_count_across_kill_9(desk):
    assert len((EXAMPLES / "asyncio_driver.py").read_text().splitlines()) < 70
    venue = desk.serve(LongshotVenue(2, rfqs_per_second=0, rivals=0))
    venue.habits.rfq_window_ms = 600_000  # an auction ends when this test says so
    exchange, at_risk = venue.exchange, 0
    market = venue.markets.window("BTC", 3600, venue.now.wall_ms + 3_600_000)  # none will settle

    def quoted(usdc, min_odds=10_001):
        order = ("0x" + "a1" * 20, usdc * 1_000_000, min_odds, [(market, "up")])
        auction = desk.sim.do(lambda: exchange.open_auction(*order))
        eventually(lambda: auction.bids)
        return auction

    def decide(*auctions):
        desk.sim.do(lambda: [exchange._decide(auction) for auction in auctions])

    def counts():
        shown = status(desk)
        return shown["liability_micros"], shown["fills"], shown["unknown_quotes"]

    def restart(life):
        driver = start_driver(desk, "asyncio")
        desk.sees("Ready(", "out", times=life + 1)
        eventually(lambda: counts() == (at_risk, 2 * life, 0))
        return driver

    for life in range(3):
        driver = restart(life)
        heard, missed, lost = quoted(1 + life), quoted(10 + life), quoted(20, min_odds=20_000)
        decide(heard)
        if life:  # otherwise the kill races with the news of this fill
            desk.sees(f"closes='{heard.id}'", "out")
        driver.kill()
        driver.wait()
        assert counts()[0] >= desk.sim.do(lambda: exchange.liability_of(WALLET)) > at_risk
        decide(missed, lost)
        at_risk = desk.sim.do(lambda: exchange.liability_of(WALLET))
    restart(3)
    assert len(true_fills(venue)) == 6


def test_an_asyncio_program_runs_the_whole_bot_in_ten_lines(desk):
    program = EXAMPLES / "asyncio_bot.py"
    assert len(list(filter(None, program.read_text().splitlines()))) <= 10
    assert program.read_text() in (EXAMPLES.parent / "docs" / "embedding.md").read_text()
    desk.serve(LongshotVenue(rfqs_per_second=10, rivals=0))
    desk.configure("longshot")
    (desk.path / "bot.toml").rename(desk.path / "quotewire.toml")
    process = desk.start(
        program=["-u", str(program)], preexec_fn=lambda: signal.signal(2, signal.SIG_DFL)
    )
    desk.sees("Filled(", "out")
    process.send_signal(signal.SIGINT)
    process.wait(30)
    assert desk.text("out").endswith("Stopped(error=None)\n")
    assert status(desk)["fills"] == desk.text("out").count("Filled(")


def skewed(monkeypatch, bets, **params):
    """The odds that the inventory example gives for bets of 50 on one market, and its skips."""
    monkeypatch.chdir(EXAMPLES / "inventory")
    config = tomllib.loads(Path("quotewire.toml").read_text())
    config["longshot"]["params"] |= params
    world = World(venue := LongshotVenue(2, rfqs_per_second=0, rivals=0))
    market = venue.markets.window("BTC", 3600, world.now.wall_ms + 3_600_000)
    for at, (way, then) in enumerate(bets, 1):
        order = ("0x" + "a1" * 20, 50_000_000, 10_001, [(market, way)])
        world.after(10 * at, lambda order=order: venue.exchange.open_auction(*order))
        world.after(10 * at + 1, then or (lambda: None))
    happened = simulate(config, world, 10 * len(bets) + 1)
    return [
        event.odds if isinstance(event, Quoted) else event.detail
        for event in happened
        if isinstance(event, Quoted | events.Skipped)
    ]


def test_the_inventory_example_leans_against_what_it_holds(monkeypatch):
    first, second, third, hedge = skewed(
        monkeypatch, [(way, None) for way in ("up", "up", "up", "down")]
    )
    assert 20_000 >= hedge > first == 19_600 > second > third


def test_it_follows_its_feed_and_declines_when_that_goes_stale(monkeypatch, tmp_path):
    (feed := tmp_path / "feed.json").write_text('{"BTC": 0.5}')
    bets = [("up", lambda: feed.write_text('{"BTC": 0.25}')), ("up", feed.unlink), ("up", None)]
    odds = skewed(monkeypatch, bets, feed=str(feed), skew_per_100_usdc=0)
    assert odds == [19_600, 39_200, "the feed is stale"]


def test_it_passes_check_and_is_filled_live(desk):
    config = EXAMPLES / "inventory" / "quotewire.toml"
    shown = desk.run("check", str(config), "--seconds", "0").stdout
    assert ("failures: 0" in shown, "WARNING" in shown) == (True, False)
    desk.serve(LongshotVenue(rfqs_per_second=40, rivals=0))
    text = config.read_text().replace("ws://127.0.0.1:3001", desk.sim.url)
    (desk.path / "bot.toml").write_text(text.replace("skew.py", str(config.with_name("skew.py"))))
    bot = desk.bot()
    desk.sees("longshot filled")
    desk.stop(bot)
