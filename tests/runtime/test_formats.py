"""Every released format must open whole for ever. Add files to `formats`; never change one."""

import csv
import io
import json
import lzma
import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pytest

from quotewire import Now
from quotewire_runtime._bot import halting as _halting
from quotewire_runtime._ledger import schema as _schema
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.database import Database
from quotewire_runtime._observe import status as _status
from quotewire_runtime._observe.export import export_fills
from quotewire_runtime._tools.replay import replay
from quotewire_runtime._venues import CONFIG
from tests.support import EPOCH_MS, USDC, uuid

FORMATS = Path(__file__).parent / "formats"
DIE_AT_STATEMENT = """
import os, sqlite3, sys
from pathlib import Path
from quotewire_runtime._ledger.bookkeeper import Bookkeeper

def connect(*args, real=sqlite3.connect, **options):
    db = real(*args, **options)
    db.set_trace_callback(lambda sql: os._exit(9) if sys.argv[2] in sql else None)
    return db

sqlite3.connect = connect
Bookkeeper(Path(sys.argv[1]))
"""


@pytest.fixture
def killed(tmp_path, monkeypatch):
    """What 271717e left after `kill -9` on three venues, with its own `status` and `fills`."""
    with tarfile.open(FORMATS / "ledger-1-killed.tar.xz") as archive:
        for member in archive:
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    monkeypatch.setattr(_status, "now", lambda: Now(0, EPOCH_MS))
    return tmp_path / "quotewire.db"


def version(path):
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
        return _schema.version_of(db)


def reads_as_it_did(path):
    config = CONFIG.load(path.with_name("bot.toml"))
    export_fills(config, out := io.StringIO(newline=""))
    with open(path.with_name("fills.csv"), newline="") as file:
        released = list(csv.reader(file))
    assert [row[: len(released[0])] for row in csv.reader(out.getvalue().splitlines())] == released
    for venue, before in json.loads(path.with_name("status.json").read_text()).items():
        status = _status.read_status(_status.Subject.of(config))[venue]
        for each in (status, before):
            each["unknown_quote_ids"].sort()
        assert {key: status[key] for key in before} == before
    return True


def test_a_version_1_ledger_reads_the_same_before_and_after_its_upgrade(killed):
    assert (reads_as_it_did(killed), version(killed)) == (True, 1)
    Bookkeeper(killed).close()
    assert (reads_as_it_did(killed), version(killed)) == (True, 3)


@pytest.mark.parametrize(
    "statement",
    [
        "ALTER TABLE fills ADD windows",
        "CREATE TABLE owners",
        "TABLE minutes",
        "user_version = 3",
        "INTO quotes",
    ],
)
def test_a_crash_during_the_upgrade_loses_nothing(killed, statement):
    assert subprocess.call([sys.executable, "-c", DIE_AT_STATEMENT, killed, statement]) == 9
    assert reads_as_it_did(killed)
    Bookkeeper(killed).close()
    assert (reads_as_it_did(killed), version(killed)) == (True, 3)


def test_halt_and_resume_leave_the_format_alone_for_a_bot_that_may_be_older(killed):
    config = killed.with_name("bot.toml")
    _halting.halt(config, "drill", print)
    assert (_halting.resume(config), version(killed)) == (["drill"], 1)


def test_a_version_1_ledger_and_journal_open(tmp_path):
    path = tmp_path / "quotewire.db"
    with closing(sqlite3.connect(path)) as db:
        db.executescript((FORMATS / "ledger-1.sql").read_text())
    Path(f"{path}.journal").write_bytes((FORMATS / "journal-1.bin").read_bytes())
    Bookkeeper(path).close()
    with Database(path) as ledger:
        stored = ledger.snapshot("longshot", EPOCH_MS)
        assert (ledger.halt_reason(), len(list(ledger.fills("longshot")))) == ("drill", 2)
    assert {quote.id for quote in stored.quotes} == {uuid(3), uuid(4)}
    assert [(fill.id, fill.price, fill.legs) for fill in stored.fills] == [
        ("pq2", Decimal("2.5"), ("1:up",))
    ]
    assert stored.profit_today_micros == 10 * USDC


def test_a_version_1_recording_replays():
    with open(FORMATS / "recording-1.jsonl", "rb") as file:
        outcome = replay(file)
    assert (outcome.differences, outcome.cut_at_line) == ([], None)
    assert len(outcome.latencies) > 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\n \n"])
def test_it_replays_the_same_as_an_editor_may_have_saved_it(encoding, ending):
    text = (FORMATS / "recording-1.jsonl").read_text()
    outcome = replay(io.BytesIO(f"\n{text}\n".replace("\n", ending).encode(encoding)))
    assert (outcome.replayed, outcome.cut_at_line) == (
        replay(io.BytesIO(text.encode())).recorded,
        None,
    )


def test_one_of_coincall_replays_although_requests_are_now_paced_otherwise():
    with lzma.open(FORMATS / "recording-1-coincall.jsonl.xz") as file:
        outcome = replay(file)
    assert (len(outcome.recorded) > 20, outcome.differences) == (True, [])


def test_one_with_lost_replies_and_429s_replays_every_quote_that_it_holds():
    with lzma.open(FORMATS / "recording-1-options.jsonl.xz") as file:
        outcome = replay(file)
    assert (len(outcome.recorded) > 60, outcome.cut_at_line) == (True, None)
    for each in outcome.differences:  # the release left many unquoted, for its request budget
        recorded, replayed = (set(each[key].split("; ")) for key in ("recorded", "replayed"))
        assert {decision for decision in recorded if decision.startswith("quote")} <= replayed
