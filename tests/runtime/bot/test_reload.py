import json
import os
import signal

import pytest

from quotewire.testing import CoincallVenue, DeriveVenue, LongshotVenue
from quotewire_runtime._base.clock import now
from quotewire_runtime._config.changes import changes, fingerprints
from quotewire_runtime._ledger import mailbox
from quotewire_runtime._venues import CONFIG
from tests.runtime.conftest import eventually
from tests.scene import ALICE
from tests.support import USDC

PRICER = """
from quotewire.longshot import Quote

class Pricer:
    def __init__(self, context):
        self.odds = context.params["odds"]
        if self.odds > 50_000:
            raise ValueError("too generous")

    def price(self, rfq):
        return Quote(self.odds, rfq.wager_micros)
"""


def edit(desk, old, new):
    text = desk.text("bot.toml")
    assert old in text
    (desk.path / "bot.toml").write_text(text.replace(old, new))


@pytest.mark.long
def test_limits_and_params_hold_when_it_returns_and_a_replay_follows_them(desk):
    def bet():
        """What we risk on it."""
        market = desk.sim.do(lambda: venue.markets.window("BTC", 3600, now().wall_ms + 3_600_000))
        before, ask = set(venue.exchange.positions), venue.exchange.open_auction
        auction = desk.sim.do(lambda: ask(ALICE, 10 * USDC, 10_001, [(market, "up")]))
        eventually(lambda: auction.status in ("completed", "timeout", "failed"))
        new = (venue.exchange.positions[key] for key in set(venue.exchange.positions) - before)
        return sum(each.payout - each.stake for each in new) / USDC

    venue = desk.serve(LongshotVenue(2, rfqs_per_second=0, rivals=0))
    desk.configure("longshot", extra='params = { odds = 20_000, api_key = "hush-hush" }\n')
    edit(desk, "mine.py:price", "mine.py:Pricer")
    (desk.path / "mine.py").write_text(PRICER)
    assert "no bot is running" in desk.run("reload", "bot.toml", code=1).stderr
    bot = desk.bot("--record", "tape")
    desk.sees("ready")

    edit(desk, "total = 1e6", "total = 15")
    assert bet() == bet() == 10
    shown = desk.run("status", "bot.toml").stdout
    assert ("of $1,000,000.00" in shown, "differs: total is $15.00 there" in shown) == (True, True)
    assert desk.run("reload", "bot.toml").stdout == "Applied: longshot.limits.total.\n"
    status = desk.status()
    assert (status["limits"]["total"], bet()) == ({"used": "20", "limit": "15"}, 0)
    assert not any(status["file_differs"].values())

    edit(desk, "total = 15", "total = 500")
    good = desk.text("bot.toml")
    for old, new, cause in (
        ("20_000", "60_000", "too generous"),
        ("limits.total", "limits.per_quote", "longshot.limits.total is missing"),
        ("[longshot]", "[longshot", "line 1"),
    ):
        edit(desk, old, new)
        assert cause in desk.run("reload", "bot.toml", code=2).stderr
        assert desk.status()["limits"]["total"]["limit"] == "15"
        (desk.path / "bot.toml").write_text(good)
    assert bet() == 0

    edit(desk, "20_000", "30_000")
    edit(desk, "[longshot]", '[longshot]\ntier = "gold"')
    said = desk.run("reload", "bot.toml").stderr
    assert ("restart can change it: longshot.tier" in said, "afresh" in said) == (True, True)
    assert (bet(), desk.status()["file_differs"]["needs_restart"]) == (20, ["longshot.tier"])
    desk.stop(bot)
    assert (desk.text().count("longshot ready"), "hush-hush" in desk.text("tape")) == (1, False)
    replayed = json.loads(desk.run("replay", "tape", "--json").stdout)
    assert (replayed["rfqs"], replayed["different"], replayed["cut_at_line"]) == (5, 0, None)


@pytest.mark.parametrize(("name", "kind"), [("coincall", CoincallVenue), ("derive", DeriveVenue)])
def test_it_returns_only_once_quotes_over_the_new_limit_are_gone(desk, name, kind):
    venue = desk.serve(kind(rfqs_per_second=0))
    desk.configure(name)
    desk.bot()
    desk.sees("ready")
    desk.sim.do(venue.invent_rfq)
    eventually(lambda: len(desk.sim.do(venue.open_quotes)) == 2)
    edit(desk, "size_total = 1e4", "size_total = 0.01")
    desk.run("reload", "bot.toml")
    assert desk.sim.do(venue.open_quotes) == []


def test_a_request_that_a_frozen_bot_did_not_take_is_never_applied(desk, monkeypatch):
    monkeypatch.setattr(mailbox, "TAKEN_WITHIN", 0.1)
    desk.configure("longshot", url="ws://127.0.0.1:1")
    bot = desk.bot()
    desk.sees("disconnected")
    bot.send_signal(signal.SIGSTOP)
    os.waitpid(bot.pid, os.WUNTRACED)
    request = mailbox.Request(
        str(desk.path / "bot.toml"), desk.text("bot.toml").replace("1e6", "1")
    )
    with pytest.raises(mailbox.NoAnswer, match="nothing was changed"):
        mailbox.Mailbox(desk.path / "quotewire.db").ask(request)
    bot.send_signal(signal.SIGCONT)
    assert "No limit or param differs" in desk.run("reload", "bot.toml").stdout
    assert desk.status()["limits"]["total"]["limit"] == "1000000"


BEFORE = {"longshot": {"limits": {"total": 10}, "params": {"a": 1, "b": [2]}}}


@pytest.mark.parametrize(
    ("after", "reload", "restart"),
    [
        ({"longshot": {"params": {"b": [2], "a": 1}, "limits": {"total": "10.00"}}}, [], []),
        ({"longshot": BEFORE["longshot"] | {"tier": "STANDARD"}}, [], []),
        ({"longshot": {"limits": {"total": 10}}}, ["longshot.params"], []),
        (BEFORE | {"notify": {"fills": True}, "ledger": "b.db"}, ["notify.fills"], ["ledger"]),
        (BEFORE | {"metrics": {}}, [], ["metrics"]),
        ({"coincall": {"limits": {"size_total": 1}}}, [], ["longshot", "coincall"]),
    ],
)
def test_what_a_change_needs(tmp_path, after, reload, restart):
    found = changes(*(fingerprints(CONFIG.from_table(each, tmp_path)) for each in (BEFORE, after)))
    assert (found.reload, found.restart) == (reload, restart)


def test_an_edit_to_the_strategys_file_needs_a_restart(tmp_path):
    config, prints = CONFIG.from_table({"longshot": {"strategy": "mine.py:price"}}, tmp_path), []
    for source in ("one", "two"):
        (tmp_path / "mine.py").write_text(source)
        prints.append(fingerprints(config))
    assert changes(*prints).restart == ["longshot.strategy"]
