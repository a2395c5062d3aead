"""A ledger belongs to one venue origin and account, and a dry run frees nothing."""

from contextlib import closing

import pytest

from quotewire import Commitment, events
from quotewire.testing import LongshotVenue
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.database import Database
from quotewire_runtime._ledger.owner import owner_at
from quotewire_runtime._venues import CONFIG
from tests.runtime.conftest import SECRETS
from tests.support import USDC

OURS = {"longshot": owner_at("wss://venue.invalid/ws", "0xa")}
ITEM = Commitment(id="00" * 16, at_ms=1, liability_micros=300 * USDC, ends_at_ms=2)
MONEY = {
    "a quote": [events.QuoteUnknown(ITEM)],
    "a fill": [events.Filled(ITEM)],
    "a profit": [events.Filled(ITEM), events.Settled(ITEM.id, "won", 1, 2)],
    "unexplained": [events.Reconciled(unexplained_micros=1)],
}


def keep(path, owners, happenings=(), **options):
    with closing(Bookkeeper(path, owners, **options)) as books:
        for event in happenings:
            books.observe("longshot", event)
        books.commit_here()
        return books.database.owner("longshot"), books.database.snapshot("longshot", 0)


@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize("money", MONEY)
@pytest.mark.parametrize(
    "other",
    [
        ("wss://other.invalid/ws", "0xa"),
        ("wss://venue.invalid:8443/ws", "0xa"),
        ("wss://venue.invalid/ws", "0xb"),
    ],
)
def test_a_ledger_that_holds_money_is_refused_elsewhere(tmp_path, other, money, dry_run):
    before = keep(path := tmp_path / "l.db", OURS, MONEY[money])
    with pytest.raises(
        LedgerError, match=r"money of 0xa at wss://venue.invalid:443.*`ledger`.*rebind"
    ):
        keep(path, {"longshot": owner_at(*other)}, dry_run=dry_run)
    assert keep(path, {"longshot": owner_at("wss://VENUE.invalid:443/v2?x=1", "0xa")}) == before


def test_an_empty_ledger_rebinds_but_not_for_a_dry_run(tmp_path):
    keep(path := tmp_path / "l.db", OURS)
    other = {"longshot": owner_at("ws://[::1]/ws", "0xb")}
    assert keep(path, other, dry_run=True)[0] == OURS["longshot"]
    assert keep(path, other)[0].origin == "ws://[::1]:80"


def test_a_ledger_with_no_owner_takes_its_first_live_one(tmp_path):
    keep(path := tmp_path / "l.db", {}, MONEY["a fill"])
    assert [keep(path, OURS, dry_run=dry)[0] for dry in (True, False)] == [None, OURS["longshot"]]


def test_a_dry_run_stores_halts_and_no_money(tmp_path):
    held = [event for name in ("a quote", "a fill", "unexplained") for event in MONEY[name]]
    before = keep(path := tmp_path / "l.db", OURS, held)
    freeing = [
        *(events.QuoteClosed(ITEM.id, "reconciled"), events.Settled(ITEM.id, "won", 9, 2)),
        *(events.FillReleased(ITEM.id, "ended"), events.Reconciled(), events.Halted("drill")),
    ]
    assert keep(path, OURS, freeing, dry_run=True) == before
    with Database(path) as ledger:
        assert ledger.halt_reason() == "drill"


def test_each_venue_names_its_account_and_no_secret(tmp_path):
    def owners(subaccount_id=1, **secrets):
        url = {"url": "wss://venue.invalid/ws"}
        derive = {
            "wallet": "0x" + "ab" * 20,
            "subaccount_id": subaccount_id,
            "environment": "testnet",
        }
        config = CONFIG.from_table(
            {"longshot": url, "coincall": url, "derive": url | derive}, tmp_path
        )
        return Plan(config, Keys(SECRETS | secrets), quoting=True).owners()

    first, second = owners(), owners(2, MM_PRIVATE_KEY="42" * 32, COINCALL_API_KEY="another-key")
    assert [first[name] == second[name] for name in first] == [False] * 3
    assert owners(DERIVE_SESSION_KEY="42" * 32) == first
    assert not any(secret in str(first) for secret in SECRETS.values())


@pytest.mark.long
def test_a_dry_run_elsewhere_erases_nothing_and_rebind_is_the_way_out(desk):
    desk.serve(LongshotVenue(rfqs_per_second=30))
    desk.configure("longshot")
    bot = desk.bot()
    desk.sees("filled")
    assert "another bot" in desk.run("rebind", "bot.toml", code=4).stderr
    desk.stop(bot)
    before = desk.status()["liability_micros"]
    desk.serve(LongshotVenue(rfqs_per_second=0))
    desk.configure("longshot")
    assert "quotewire rebind" in desk.run("run", "bot.toml", code=4).stderr
    assert "next live run" in desk.run("rebind", "bot.toml").stdout
    wallet, desk.env["MM_PRIVATE_KEY"] = desk.env["MM_PRIVATE_KEY"], "42" * 32
    assert "at any address" in desk.run("run", "bot.toml", "--live", code=4).stderr
    desk.env["MM_PRIVATE_KEY"] = wallet
    bot = desk.start("run", "bot.toml", "--log-level", "debug")
    desk.sees("reconciled")
    desk.stop(bot)
    assert desk.status()["liability_micros"] == before > 0
