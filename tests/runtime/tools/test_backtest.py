import json
import math
import subprocess
from collections import Counter
from random import Random

import pytest

from quotewire import events
from quotewire.testing._host import InventedPath
from quotewire_runtime._tools.backtest import Backtest, Market
from quotewire_runtime._tools.backtest.scorecard import Scorecard
from quotewire_runtime._venues import CONFIG
from quotewire_runtime._venues.longshot.backtest.history import History
from quotewire_runtime._venues.simulated import Bet
from tests.support import EPOCH_MS, USDC

STRATEGIES = """
import random, trio
from quotewire import parlay
from quotewire.longshot import Quote

def coin(rfq):
    return Quote(9800 * 2 ** len(rfq.legs), rfq.wager_micros)

async def moody(rfq):
    print("thinking")
    await trio.sleep(0.1)
    return coin(rfq) if random.random() < 0.5 else None

def decimal_odds(rfq):
    return Quote(1.9, rfq.wager_micros)

def broken(rfq):
    raise ValueError("<b>no</b>")

class Wrapped:
    def __init__(self, context):
        self.price = parlay.Model(context.prices, lambda: context.now_ms, margin_bps=500)
"""


def rows(seconds, skip=()):
    path = InventedPath(Random(1))
    every = ((second, path.step()) for second in range(seconds + 1))
    return [(EPOCH_MS + 1000 * second, prices) for second, prices in every if second not in skip]


@pytest.fixture
def play(tmp_path, monkeypatch):
    """Returns the figures, with every event of the engine."""
    (tmp_path / "mine.py").write_text(STRATEGIES)
    on_event = Scorecard.on_event

    def run(strategy, prices, *, rate=1, seed=0, rivals=2, **settings):
        name = strategy if strategy == "model" else f"{tmp_path}/mine.py:{strategy}"
        config, cards, heard = CONFIG.load({"longshot": {"strategy": name} | settings}), [], []
        monkeypatch.setattr(Scorecard, "on_event", lambda *a: (heard.append(a[1]), on_event(*a)))
        market = Market(iter(prices), tuple(prices[0][1]), prices[0][0], prices[-1][0])
        test = Backtest(config, seed=seed, rfqs_per_second=rate, rivals=rivals)
        test.run(market, lambda _: None, cards.append)
        return cards[0].figures(), heard

    return run


def returns(figures):
    takers = figures["takers"].items()
    return {name: it["profit_micros"] / (it["stake_micros"] or 1) for name, it in takers}


@pytest.mark.long
def test_informed_takers_beat_a_coin_and_find_little_in_the_model(play):
    coin, model = (play(name, rows(7200), rate=0.5)[0] for name in ("coin", "model"))
    assert returns(coin)["selective"] < -0.3
    assert returns(coin)["fast"] < -0.1
    assert coin["takers"]["selective"]["profit_interval_micros"][1] < 0
    assert (
        model["takers"]["selective"]["share_won"] < 0.2 * coin["takers"]["selective"]["share_won"]
    )
    assert model["takers"]["casual"]["share_won"] > 0.2


@pytest.mark.parametrize("version", [1, 2])
def test_the_engine_books_what_the_scorecard_counts_and_keeps_its_limits(play, version):
    quiet_end = [*rows(3000), (EPOCH_MS + 3_400_000, {"BTC": 10**5})]
    figures, heard = play("coin", quiet_end, rate=0.3, version=version, limits={"total": 300})
    fills, liability, highest = {}, 0, 0
    for event in heard:
        if isinstance(event, events.Filled):
            fills[event.fill.id] = event.fill
            highest = max(highest, liability := liability + event.fill.liability_micros)
        elif isinstance(event, events.Settled):
            liability -= fills[event.id].liability_micros
    assert 290 * USDC < highest <= 300 * USDC
    assert len(fills) == figures["total"]["auctions_won"] > 40
    assert (liability, figures["skips"]["limit: total"] > 0) == (0, True)
    settled = [event for event in heard if isinstance(event, events.Settled)]
    assert sum(each.profit_micros for each in settled) == figures["total"]["profit_micros"]


def test_a_seed_decides_everything_even_for_a_slow_and_random_strategy(play):
    first, again, other = (play("moody", rows(600), seed=seed)[0] for seed in (1, 1, 2))
    assert first == again != other
    assert 0.3 < first["total"]["quotes"] / first["rfqs"] < 0.7


def test_a_gap_is_a_stale_price_and_voids_what_ends_in_it(play):
    figures, heard = play("model", rows(1500, skip=range(900, 1100)), rivals=0)
    assert sum(count for why, count in figures["skips"].items() if "stale_price" in why) > 10
    quoted = [e.commitment.at_ms - EPOCH_MS for e in heard if isinstance(e, events.NewQuote)]
    assert [at_ms for at_ms in quoted if 905_000 < at_ms < 1_100_000] == []
    assert figures["voided_fills"] > 0
    assert max(quoted) > 1_200_000


def test_the_daily_loss_halts_until_the_next_day(play):
    prices = [(at_ms - 1_800_000, each) for at_ms, each in rows(3600)]
    figures, heard = play("coin", prices, limits={"total": 5000, "daily_loss": 50})
    kinds = [type(event) for event in heard if isinstance(event, events.Halted | events.Resumed)]
    assert kinds == [events.Halted, events.Resumed, events.Halted]
    assert (figures["halts"], figures["skips"]["halted"] > 100) == (2, True)


def test_a_users_strategy_can_have_the_prices(play):
    assert play("Wrapped", rows(900), price_feed=True)[0]["total"]["quotes"] > 100


def test_history_values_a_bet_without_a_formula():
    history, rng = History(["A", "B"]), Random(0)
    for _ in range(50_000):  # enough to shift its store
        history.add({"A": (step := rng.gauss(0, 1e-4)), "B": 0.8 * step + rng.gauss(0, 0.6e-4)})
    lead = history.deviation("A") * math.sqrt(30)
    for questions, truth in (
        ([("A", 0, 30, lead, True)], 0.841),
        ([("A", 0, 900, -lead * math.sqrt(30), False)], 0.841),
        ([("A", 5, 65, 0, True), ("B", 5, 65, 0, False)], 0.102),
        ([("A", 0, 60, 0, True), ("A", 60, 120, 0, True)], 0.25),
    ):
        chance, error = history.chance(questions)
        assert abs(chance - truth) < 3 * error < 0.12


def test_the_intervals_cover_the_truth_though_bets_come_in_clusters():
    rng, covered = Random(0), Counter()
    for _ in range(400):
        card = Scorecard(["casual"], 0, 7_200_000)
        for at_ms in range(0, 7_200_000, 300_000):
            wins = rng.random() < 0.5
            for _ in range(3):
                card.on_bet(Bet("casual", at_ms, at_ms, 2, wins, 100, -100 if wins else 100))
        low, high = card.figures()["total"]["profit_interval_micros"]
        covered[low <= 0 <= high] += 1
    assert 0.92 < covered[True] / 400 < 0.98


def test_the_drawdown_is_from_the_peak_and_nets_bets_that_end_together():
    card = Scorecard(["casual"], 0, 10**6)
    for minute, profit in ((1, 50), (2, -80), (2, 60), (3, -15), (4, 100), (5, -10)):
        card.on_bet(Bet("casual", 0, 60_000 * minute, 2, profit < 0, 1, profit))
    assert card.figures()["max_drawdown_micros"] == 35


@pytest.fixture
def files(desk):
    desk.env = {}
    (desk.path / "mine.py").write_text(STRATEGIES)
    (desk.path / "bot.toml").write_text('[longshot]\nstrategy = "mine.py:moody"')
    lines = (f"{at_ms},{each['BTC']},{each['ETH']}" for at_ms, each in rows(1200))
    (desk.path / "<i>.csv").write_text("\n".join(["time,BTC,ETH", *lines]))
    return desk


def test_the_command_needs_no_key_and_writes_only_its_report(files):
    command = ("backtest", "bot.toml", "--json", "--rate", "1", "--prices")
    done = files.run(*command, "<i>.csv", "--report", "r.html")
    figures, page = json.loads(done.stdout), files.text("r.html")
    for kind in ("casual", "selective", "fast"):
        assert figures["takers"][kind]["stake_micros"] > 0
    assert "% done" in done.stderr
    assert ('aria-label="Equity curve"' in page, 'aria-label="Calibration"' in page) == (True, True)
    assert ("&lt;i&gt;.csv" in page, "http" in page, "<script" in page) == (True, False, False)
    assert not list(files.path.glob("*.db*"))
    piped = files.run(*command, "/dev/stdin", input=files.text("<i>.csv"))
    assert json.loads(piped.stdout)["takers"] == figures["takers"]


def test_with_no_file_it_invents_prices_and_a_broken_strategy_is_named(files):
    (files.path / "bot.toml").write_text('[longshot]\nstrategy = "mine.py:broken"')
    done = files.run("backtest", "bot.toml", "--hours", "0.2", tracebacks=1)
    assert ("invented prices" in done.stdout, "strategy_error" in done.stdout) == (True, True)


@pytest.mark.parametrize(
    ("config", "options", "cause"),
    [
        (None, ("--prices", "none.csv"), "cannot read none.csv"),
        (None, ("--prices", "<i>.csv", "--report", "<i>.csv"), "would overwrite"),
        (None, ("--report", "no/r.html"), "cannot write no/r.html"),
        (None, ("--rate", "nan"), "--rate"),
        ('[coincall]\nstrategy = "mine.py:coin"', (), "needs a config with [longshot]"),
        ('[longshot]\nstrategy = "mine.py:Wrapped"', (), "needs `price_feed = true`"),
    ],
)
def test_a_mistake_is_named(files, config, options, cause):
    if config:
        (files.path / "bot.toml").write_text(config)
    assert cause in files.run("backtest", "bot.toml", *options, code=2).stderr


def test_ctrl_c_ends_it_without_a_traceback(files):
    process = files.start("backtest", "bot.toml", "--hours", "999", stdout=subprocess.DEVNULL)
    files.sees("thinking")
    files.stop(process, 2, code=130)


def test_an_invalid_quote_is_explained_once(play, caplog):
    figures, _ = play("decimal_odds", rows(400))
    assert figures["skips"]["invalid_quote"] > caplog.text.count("must be integers") == 1


def test_a_few_fills_get_no_interval():
    card = Scorecard(["casual"], 0, 7_200_000)
    for number in range(20):
        assert card.figures()["total"]["profit_interval_micros"] is None
        card.total.profits[number % 8] += number
        card.total.stake_micros, card.total.auctions_won = USDC, number + 1
    assert card.figures()["total"]["profit_interval_micros"]
