import json
import re
from decimal import Decimal

import pytest

from fuzz import cast
from quotewire import Commitment, events
from quotewire.testing import FeedVenue, LongshotVenue
from quotewire_runtime._ledger.database import Database
from quotewire_runtime._tools.replay_profit import Profit
from quotewire_runtime._venues import VENUES
from tests.runtime.conftest import eventually
from tests.support import USDC


def terms(name, stake, odds):
    amounts = {"size": Decimal(stake), "price": Decimal(odds), "liability_micros": 0}
    return Commitment(id=name, request_id="rfq", at_ms=0, **amounts)


class Quoted(events.NewQuote, frozen=True):
    commitment: Commitment


@pytest.mark.parametrize(
    ("ours", "won", "lost"),
    [
        ((10, "2"), 10, -10),
        ((4, "2.5"), 4, -6),
        ((99, "3"), 10, -20),
        ((10, "1.9"), 0, 0),
        (None, 0, 0),
    ],
)
def test_our_quote_takes_a_recorded_fill_on_its_own_terms_if_it_is_as_good(ours, won, lost):
    for outcome, recorded, replayed in (("won", 10, won), ("lost", -10, lost), ("voided", 0, 0)):
        profit = Profit()
        if ours:
            profit.on_event(VENUES["longshot"], Quoted(terms("rfq", *ours)))
        profit.on_event(VENUES["longshot"], events.Filled(terms("fill", 10, "2")))
        assert (profit.figures()["profit_micros"], profit.figures()["unsettled_fills"]) == (None, 1)
        profit.on_event(VENUES["longshot"], events.Settled("fill", outcome, recorded * USDC, 0))
        figures = profit.figures()
        assert figures["recorded_profit_micros"] == recorded * USDC
        assert (figures["profit_micros"], figures["unsettled_fills"]) == (replayed * USDC, 0)


def test_a_fill_from_before_the_recording_is_no_strategys_doing():
    profit = Profit()
    profit.on_event(VENUES["longshot"], events.Settled("inherited", "lost", -5 * USDC, 0))
    assert (profit.figures()["profit_micros"], profit.figures()["inherited_fills"]) == (None, 1)
    assert list(profit.rows()) == ["left out"]


def test_a_slow_option_strategy_replays_without_a_difference(desk):
    venue = cast.new_venue("derive", rfqs_per_second=8)
    venue.requests_per_window = 1000  # a replay is a moment off, which tells at the budget's edge
    desk.serve(venue)
    desk.configure("derive")
    (desk.path / "mine.py").write_text(
        "import time\nfrom quotewire_runtime.templates import options\n\n"
        "def price(rfq):\n    time.sleep(0.01)\n    return options.price(rfq)"
    )
    config = desk.text("bot.toml").replace("quotewire_runtime.templates.options", "mine.py")
    config = config.replace("[derive]", "[derive]\nrequests_per_window = 1000")
    (desk.path / "bot.toml").write_text(config)
    bot = desk.bot("--record", "r.jsonl")
    desk.sees("filled", times=2)
    desk.stop(bot)
    assert json.loads(desk.run("replay", "r.jsonl", "--json").stdout)["differences"] == []


@pytest.mark.long
def test_the_models_estimates_outlive_a_kill_and_go_into_the_recording(desk):
    desk.serve(venue := LongshotVenue(rfqs_per_second=20, rivals=0), FeedVenue(venue))

    def configure(host):
        feed = f"{desk.sim.url.replace('127.0.0.1', host)}/feed"
        desk.configure("longshot", extra=f'model = {{feed_url="{feed}", warm_up_seconds=3}}')
        (desk.path / "bot.toml").write_text(desk.text("bot.toml").replace("mine.py:price", "model"))

    def first_decisions(name):
        bot = desk.bot("--record", name)
        eventually(lambda: (desk.path / name).exists() and desk.text(name).count("decision") > 12)
        desk.stop(bot)
        return desk.text(name)

    def has_saved_a_volatility():
        with Database(desk.path / "quotewire.db") as ledger:
            saved = ledger.notes("longshot").get("estimates", "")
        return (
            re.search(r'"observed_ms":([4-9]\d{3}|\d{5})', saved) and '"weights":[0.' not in saved
        )

    configure("127.0.0.1")
    bot = desk.bot()
    eventually(has_saved_a_volatility, 60)
    desk.stop(bot, 9, code=-9)
    assert "no_volatility" not in first_decisions("kept.jsonl")
    assert json.loads(desk.run("replay", "kept.jsonl", "--json").stdout)["differences"] == []
    configure("localhost")
    assert "no_volatility" in first_decisions("other_feed.jsonl")
