import csv
import io
import shutil
import sqlite3
from collections import namedtuple
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pytest

from quotewire import Commitment, Event, UsageError, events
from quotewire.longshot import Quoted
from quotewire.options import OptionQuoted
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._bot.corrections import release_exposure
from quotewire_runtime._ledger import journal as _journal
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.database import Database
from quotewire_runtime._observe.export import export_fills
from quotewire_runtime._observe.status import Subject, read_status
from quotewire_runtime._venues import CONFIG
from tests.support import EPOCH_MS, USDC, LongshotHand


class Kept(LongshotHand):
    def __init__(self, path):
        self.books = Bookkeeper(path)
        super().__init__(snapshot=self.books.database.snapshot("longshot", EPOCH_MS))
        self.log_in()

    def call(self, *args, **options):
        actions = super().call(*args, **options)
        for action in actions:
            if isinstance(action, Quoted):
                assert self.books.writer("longshot")(action)
            elif isinstance(action, Event):
                self.books.observe("longshot", action)
        return actions


@pytest.fixture
def path(tmp_path):
    return tmp_path / "quotewire.db"


def config_at(path):
    return CONFIG.from_table({"longshot": {"limits": {"total": 100, "per_asset": 50}}}, path.parent)


@pytest.mark.parametrize(("committed", "expected"), [(False, 30 * USDC), (True, 21 * USDC)])
def test_a_crash_at_either_side_of_a_commit_counts_enough(path, committed, expected):
    hand = Kept(path)
    filled, lost, _ = hand.quote(), hand.quote(), hand.quote()
    hand.ack(lost)
    hand.result(lost)
    hand.fill(filled, 4 * USDC)
    if committed:
        hand.books._write(hand.books._pending)  # and it dies before it clears the journal
    hand.books.close()
    again = Kept(path)
    assert again.engine.liability_micros == expected
    again.fill(filled, 4 * USDC)
    again.books.commit_here()
    assert len(list(again.books.database.fills("longshot"))) == 1
    assert again.engine.liability_micros == 21 * USDC


def test_a_result_that_comes_after_a_crash_frees_its_quote(path):
    hand = Kept(path)
    hand.ack(names := hand.quote())
    hand.books.close()
    again = Kept(path)
    again.result(names)
    assert again.engine.liability_micros == 0


def test_size_follows_fills_and_not_quotes(path):
    hand = Kept(path)
    hand.books.commit_here()
    sizes = [file.stat().st_size for file in sorted(path.parent.iterdir())]
    for _ in range(1500):
        hand.wait(0.011)
        hand.ack(names := hand.quote())
        hand.result(names)
    hand.books.commit_here()
    assert [file.stat().st_size for file in sorted(path.parent.iterdir())] == sizes


def test_the_journal_grows_when_it_must(path, monkeypatch):
    monkeypatch.setattr(_journal, "SLOTS_PER_GROWTH", 4)
    hand = Kept(path)
    for _ in range(30):
        hand.quote()
    hand.books.close()
    assert Kept(path).engine.liability_micros == 30 * 15 * USDC


def test_a_second_bot_is_refused(path):
    first = Bookkeeper(path)
    with pytest.raises(LedgerError, match="another bot"):
        Bookkeeper(path)
    first.close()
    Bookkeeper(path).close()


def run_sql(path, statement):
    with closing(sqlite3.connect(path)) as db:
        db.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b"not a database" * 99), "not a database"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "malformed|corrupt"),
        (
            lambda path: path.write_bytes(path.read_bytes()[:-4096] + b"\xff" * 4096),
            "malformed|corrupt",
        ),
        (lambda path: run_sql(path, "PRAGMA user_version = 99"), "newer"),
        (lambda path: run_sql(path, "PRAGMA application_id = 0"), "not a Quotewire ledger"),
        (lambda path: Path(f"{path}.journal").write_bytes(b"junk"), "not a journal"),
        (lambda path: Path(f"{path}.options").write_bytes(b"junk"), "not a journal"),
        (
            lambda path: Path(f"{path}.journal").write_bytes(b"quotewire journal\n\2" + bytes(999)),
            "newer",
        ),
    ],
)
def test_a_corrupt_or_newer_ledger_is_refused_and_left_untouched(path, spoil, message):
    Bookkeeper(path).close()
    spoil(path)
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    with pytest.raises(LedgerError, match=message):
        Bookkeeper(path)
    assert {file: file.read_bytes() for file in before} == before


async def test_a_failed_commit_loses_nothing_and_blocks_quotes(path, monkeypatch):
    hand = Kept(path)
    hand.fill(hand.quote())
    hand.books.database._db.execute("PRAGMA query_only = ON")
    await hand.books.commit()
    assert "cannot write" in hand.books.failure
    assert not hand.books.writer("longshot")(next(a for a in hand.log if isinstance(a, Quoted)))
    hand.books.database._db.execute("PRAGMA query_only = OFF")
    await hand.books.commit()
    assert (hand.books.failure, len(list(hand.books.database.fills("longshot")))) == (None, 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(0))
    await hand.books.commit()
    assert "is full" in hand.books.failure


def test_status_and_csv_keep_the_venues_text_as_text(path):
    hand = Kept(path)
    for key in ("=cmd|'/c x'!A1", "'); DROP TABLE fills;--\x1b[2J", "open"):
        hand.fill(hand.quote(), position_id=key)
    hand.quote()
    hand.books.observe("longshot", events.Settled("=cmd|'/c x'!A1", "won", 10 * USDC, EPOCH_MS))
    hand.books.commit_here()
    status = read_status(Subject.of(config_at(path)))["longshot"]
    assert (status["fills"], status["open_quotes"], status["liability_micros"]) == (3, 1, 45 * USDC)
    assert (status["realised_profit_micros"], status["win_rate"], status["running"]) == (
        10 * USDC,
        1,
        True,
    )
    assert status["limits"]["per_asset"] == {"used": "45", "limit": "50"}
    export_fills(config_at(path), out := io.StringIO())
    rows = list(csv.DictReader(io.StringIO(out.getvalue())))
    assert [row["fill_id"] for row in rows[:2]] == [
        "'=cmd|'/c x'!A1",
        "'); DROP TABLE fills;--\\x1b[2J",
    ]
    assert [rows[0][key] for key in ("size", "price", "liability", "profit")] == [
        "10",
        "2.5",
        "15",
        "10",
    ]


def test_status_of_no_ledger_makes_no_file(path):
    assert read_status(Subject.of(config_at(path)))["longshot"]["fills"] == 0
    assert list(path.parent.iterdir()) == []


def option_quote(key, legs=("sell BTC-20270326-100000-C 1 @ 5",)):
    return OptionQuoted(Commitment(id=key, at_ms=1, liability_micros=5 * USDC, legs=legs))


@pytest.mark.parametrize("committed", [False, True])
def test_an_option_quote_survives_a_crash_until_it_is_closed(path, committed):
    books, quotes = Bookkeeper(path), [option_quote("a"), option_quote("b", ("x" * 50,) * 20)]
    for quoted in quotes:
        assert books.writer("derive")(quoted)
        books.observe("derive", quoted)
    if committed:
        books.observe("derive", events.QuoteClosed("a", "cancelled"))
        books.commit_here()
    books.close()
    with closing(Bookkeeper(path)) as again:
        stored = again.database.snapshot("derive", 0).quotes
        assert [(q.id, q.liability_micros) for q in stored] == [("a", 5 * USDC), ("b", 5 * USDC)][
            committed:
        ]
        assert again.database.snapshot("coincall", 0).quotes == ()


def test_every_field_of_a_fill_is_stored(path):
    fill = Commitment(
        id="p",
        at_ms=1,
        liability_micros=2,
        size=Decimal("3.5"),
        price=Decimal(4),
        request_id="r",
        quote_id="q",
        side="buy",
        legs=("1:up",),
        assets=("BTC",),
        taker="t",
        expires_at_ms=5,
        ends_at_ms=6,
        estimated=True,
        possible_takers=("a", "b"),
        windows=("BTC 60 0",),
    )
    with Database(path, write=True) as ledger:
        ledger.commit([("longshot", events.Filled(fill))])
        snapshot = ledger.snapshot("longshot", 0)
    assert (snapshot.fills, sorted(snapshot.booked_ids)) == ((fill,), ["p", "q"])


def test_profit_is_stored_by_its_utc_day_and_estimates_are_shown(path):
    hand = Kept(path)
    for number, at_ms in enumerate((EPOCH_MS - 1, EPOCH_MS, EPOCH_MS + 5), 1):
        hand.fill(hand.quote())
        hand.books.observe(
            "longshot", events.Settled(f"pq{number}", "lost", -number, at_ms, number == 3)
        )
    hand.books.commit_here()
    today, snapshot = EPOCH_MS // 86_400_000, hand.books.database.snapshot("longshot", EPOCH_MS + 9)
    assert (snapshot.profit_by_day, snapshot.profit_today_micros) == (
        {today - 1: -1, today: -5},
        -5,
    )
    status = read_status(Subject.of(config_at(path)))["longshot"]
    assert (status["estimated_settlements"], status["estimated_profit_micros"]) == (1, -3)
    export_fills(config_at(path), out := io.StringIO())
    rows = csv.DictReader(io.StringIO(out.getvalue()))
    assert [row["estimated"] for row in rows] == ["false", "false", "true"]


def test_status_frees_no_parlay_by_time(path):
    with Database(path, write=True) as ledger:
        old = Commitment(id="p", at_ms=1, liability_micros=USDC, ends_at_ms=2)
        ledger.commit([("longshot", events.Filled(old))])
    assert read_status(Subject.of(config_at(path)))["longshot"]["liability_micros"] == USDC


@pytest.mark.parametrize(("given", "left"), [("o1", "o2"), ("q1", "o2"), ("r2", "o1")])
def test_an_option_quote_is_released_by_the_name_that_halt_gives_it(path, given, left):
    with Database(path, write=True) as ledger:
        for key, quote_id, rfq in (("o1", "q1", "r1"), ("o2", "", "r2")):
            names = {"id": key, "quote_id": quote_id, "request_id": rfq}
            ledger.commit(
                [("coincall", OptionQuoted(Commitment(at_ms=0, liability_micros=5, **names)))]
            )
    config = CONFIG.from_table({"coincall": {}}, path.parent)
    warnings = []
    with pytest.raises(UsageError, match="no unknown quote or open fill at longshot"):
        release_exposure(config_at(path), [given], False, warnings.append)
    assert release_exposure(config, [given], False, warnings.append) == 1
    assert read_status(Subject.of(config), warnings.append)["coincall"]["unknown_quote_ids"] == [
        left
    ]
    [warning] = warnings
    assert warning.startswith("the ledger has 2 open quotes or fills at coincall")
