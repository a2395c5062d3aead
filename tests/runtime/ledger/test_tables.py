"""The ledger's queries, each against a few rows."""

import sqlite3
import stat
from contextlib import closing

import pytest
from msgspec import structs

from quotewire import Commitment, events
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._ledger import database as _ledger
from quotewire_runtime._ledger import schema as _schema
from quotewire_runtime._ledger.database import Database, Note, is_running
from quotewire_runtime._ledger.owner import Owner

DAY = 86_400_000


def item(key, **fields):
    return Commitment(id=key, at_ms=0, liability_micros=5, **fields)


@pytest.fixture
def ledger(tmp_path):
    with Database(tmp_path / "db", write=True) as ledger:
        yield ledger


def store(ledger, *batch, venue="v"):
    ledger.commit((venue, event) for event in batch)
    return ledger.snapshot(venue, 0)


def sql(path, query):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(query).fetchall()


def test_a_new_ledger_is_private_and_durable(ledger):
    assert stat.S_IMODE(ledger.path.stat().st_mode) == 0o600
    pragmas = ("journal_mode", "synchronous", "busy_timeout", "user_version")
    values = [ledger._db.execute(f"PRAGMA {name}").fetchone()[0] for name in pragmas]
    assert values == ["wal", 2, 1000, _schema.VERSION]


def test_a_reader_cannot_write(ledger):
    with Database(ledger.path) as reader, pytest.raises(LedgerError, match="readonly"):
        store(reader, events.Halted("why"))


@pytest.mark.parametrize("make", ["", "PRAGMA journal_mode = WAL"])
def test_one_whose_making_was_cut_short_is_made_again(tmp_path, make):
    sql(tmp_path / "db", make)
    with Database(tmp_path / "db") as reader:
        assert reader.halt_reason() is None
    with Database(tmp_path / "db", write=True) as ledger:
        assert store(ledger, events.Filled(item("a"))).fills == (item("a"),)


@pytest.mark.parametrize(
    "make", ["CREATE TABLE theirs (x)", "PRAGMA user_version = 1", "PRAGMA application_id = 7"]
)
def test_another_programs_database_is_refused(tmp_path, make):
    sql(tmp_path / "db", make)
    with pytest.raises(LedgerError, match="not a Quotewire ledger"):
        Database(tmp_path / "db", write=True)


@pytest.mark.parametrize("version", [0, _schema.VERSION + 1])
def test_an_unknown_format_is_refused(ledger, version):
    sql(ledger.path, f"PRAGMA user_version = {version}")
    with pytest.raises(LedgerError, match=f"version {version}"):
        Database(ledger.path)


def test_only_a_verified_opening_looks_for_damage(ledger):
    store(ledger, events.Halted("why"))
    ledger._db.executescript(
        "PRAGMA writable_schema = ON; UPDATE sqlite_master "
        "SET sql = replace(sql, 'lifted_at_ms INTEGER', 'lifted_at_ms INTEGER NOT NULL')"
    )
    Database(ledger.path, verify=False).close()
    with pytest.raises(LedgerError, match="corrupt"):
        Database(ledger.path)


@pytest.mark.parametrize("damage", ["size = 'x'", "legs = 'x'", "legs = '5'"])
def test_a_row_that_cannot_be_read_is_a_plain_error(ledger, damage):
    store(ledger, events.Filled(item("a")))
    sql(ledger.path, f"UPDATE fills SET {damage}")
    with pytest.raises(LedgerError, match="cannot read the ledger"):
        ledger.snapshot("v", 0)


def test_a_path_that_cannot_be_used_is_a_plain_error(tmp_path):
    for use in (is_running, lambda path: Database(path, write=True)):
        with pytest.raises(LedgerError, match="name too long"):
            use(tmp_path / ("x" * 300))


def test_halts_are_stored_once_each_with_their_times(ledger, monkeypatch):
    monkeypatch.setattr(_ledger.time, "time_ns", lambda: 10**18)
    store(ledger, *map(events.Halted, "aba"))
    assert (ledger.halt_reasons(), ledger.halt_reason()) == (["a", "b"], "b")
    store(ledger, events.Resumed())
    assert sql(ledger.path, "SELECT * FROM halts") == [(why, 10**12, 10**12) for why in "ab"]


def test_it_shows_whether_the_bot_has_taken_up_a_halt(ledger):
    for why, shown in (("halted: why", True), ("stopping", False)):
        store(ledger, Note("why_not_quoting", why))
        assert ledger.shows_a_halted_bot() is shown


def test_releases_are_taken_once(ledger):
    store(ledger, events.Filled(item("a")), events.QuoteUnknown(item("b")))
    for key in "ab":
        ledger.ask_release("v", key)
    assert (store(ledger).fills, store(ledger).quotes) == ((), ())
    assert (ledger.take_releases(), ledger.take_releases()) == ([("v", "a"), ("v", "b")], [])


def test_a_snapshot_keeps_the_newest_ids_and_lapsed_fills_oldest_first(ledger, monkeypatch):
    monkeypatch.setattr(_ledger, "REMEMBERED_FILL_IDS", 12)
    monkeypatch.setattr(_ledger, "MAX_LAPSED", 3)
    fills = [item(key, quote_id="H" * (key == "h")) for key in "abcdefgh"]
    ended = (events.FillReleased(key, "ended") for key in "abcd")
    snapshot = store(ledger, *map(events.Filled, fills), *ended)
    assert "".join(snapshot.booked_ids) == "cdefgHh"
    assert (snapshot.lapsed_fills, snapshot.fills) == (tuple(fills[1:4]), tuple(fills[4:]))


def test_a_snapshot_has_the_notes_and_the_days_profit(ledger):
    empty = store(ledger)
    assert (empty.profit_today_micros, empty.unexplained_micros) == (0, 0)
    assert empty.available_micros is None
    notes = Note("unexplained_micros", 3), Note("available_micros", "9")
    store(ledger, *notes, events.Settled("a", "lost", -4, DAY))
    snapshot = ledger.snapshot("v", 2 * DAY - 1)
    assert (snapshot.unexplained_micros, snapshot.available_micros) == (3, 9)
    assert [ledger.snapshot("v", n * DAY).profit_today_micros for n in range(3)] == [0, -4, 0]


@pytest.mark.parametrize(
    "money",
    [events.Filled(item("a")), events.QuoteUnknown(item("a")), Note("unexplained_micros", 1)],
)
def test_what_counts_as_money(ledger, money):
    store(ledger, money)
    assert (ledger.holds_money("v"), ledger.holds_money("other")) == (True, False)


def test_an_owner_is_set_and_cleared(ledger):
    for owner in (Owner("ws://a:80", "me"), Owner("ws://b:80", "me"), None):
        ledger.set_owner("v", owner)
        assert (ledger.owner("v"), ledger.owner("other")) == (owner, None)


def test_resting_quotes_are_by_venue_and_never_longshots(ledger):
    for venue in ("longshot", "derive"):
        store(ledger, events.QuoteUnknown(item("a")), events.QuoteAccepted("a", "q"), venue=venue)
    assert ledger.resting_quotes() == {"derive": [item("a", quote_id="q")]}


def test_a_fill_is_listed_as_an_estimate_if_its_profit_is(ledger):
    settled = events.Settled("a", "lost", -5, 0, estimated=True), events.Settled("b", "won", 2, 0)
    store(ledger, *(events.Filled(item(key)) for key in "abc"), *settled)
    assert list(ledger.fills("v")) == [
        (structs.replace(item("a"), estimated=True), "lost", -5),
        (item("b"), "won", 2),
        (item("c"), None, None),
    ]
