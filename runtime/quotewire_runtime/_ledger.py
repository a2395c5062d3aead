"""The SQLite ledger: quotes in doubt, fills, settlements and halts."""

import fcntl
import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, Self

from msgspec import structs

from quotewire import Commitment, Event, Snapshot, events
from quotewire._book import DAY_MS, MAX_LAPSED, REMEMBERED_FILL_IDS
from quotewire.options import OptionQuoted
from quotewire_runtime._errors import LedgerError
from quotewire_runtime._journal import read_journal

VERSION = 1
APPLICATION_ID = 0x51574952  # "QWIR"

_COLUMNS = (
    "id, at_ms, liability_micros, size, price, request_id, quote_id, side, legs, assets, taker, "
    "expires_at_ms, ends_at_ms, estimated"
)
_COMMITMENT = """
    venue TEXT NOT NULL, id TEXT NOT NULL, at_ms INTEGER NOT NULL,
    liability_micros INTEGER NOT NULL, size TEXT NOT NULL, price TEXT NOT NULL,
    request_id TEXT NOT NULL, quote_id TEXT NOT NULL, side TEXT NOT NULL, legs TEXT NOT NULL,
    assets TEXT NOT NULL, taker TEXT NOT NULL, expires_at_ms INTEGER NOT NULL, ends_at_ms INTEGER,
    estimated INTEGER NOT NULL"""
_SCHEMA = f"""
BEGIN;
CREATE TABLE quotes ({_COMMITMENT}, PRIMARY KEY (venue, id));
CREATE TABLE fills ({_COMMITMENT}, released TEXT, PRIMARY KEY (venue, id));
CREATE INDEX fills_by_request ON fills (venue, request_id);
CREATE TABLE settlements (
    venue TEXT NOT NULL, id TEXT NOT NULL, outcome TEXT NOT NULL, profit_micros INTEGER NOT NULL,
    at_ms INTEGER NOT NULL, PRIMARY KEY (venue, id));
CREATE TABLE halts (reason TEXT NOT NULL, at_ms INTEGER NOT NULL, lifted_at_ms INTEGER);
CREATE TABLE releases (venue TEXT NOT NULL, id TEXT NOT NULL);  -- from an operator to the bot
CREATE TABLE notes (venue TEXT NOT NULL, name TEXT NOT NULL, value, PRIMARY KEY (venue, name));
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""
_INTO = f"(venue, {_COLUMNS}) VALUES (?{', ?' * len(_COLUMNS.split())})"


class Note(Event, frozen=True):
    """Something that `status` shows and that no engine event carries."""

    name: str
    value: str | int | None


def beside(ledger: Path, suffix: str) -> Path:
    return ledger.with_name(f"{ledger.name}.{suffix}")


def try_lock(ledger: Path, patience: float = 0.0) -> int | None:
    """Take the lock that a running bot holds. The kernel frees it when the holder dies."""
    try:
        lock = os.open(beside(ledger, "lock"), os.O_RDONLY | os.O_CREAT, 0o600)
    except OSError as error:
        raise LedgerError(f"cannot use the ledger {ledger}: {error.strerror}") from None
    deadline = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return lock
        except BlockingIOError:
            if time.monotonic() >= deadline:
                os.close(lock)
                return None
            time.sleep(0.02)


class Ledger:
    """Safe to open beside a running bot. Read-only, a missing ledger looks like an empty one."""

    def __init__(self, path: Path, *, write: bool = False, verify: bool = True) -> None:
        self.path = path
        with self._explaining("open"):
            exists = self._check(verify)
            if write and not exists:
                os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))
            target = f"{path.as_uri()}?mode={'rw' if write else 'ro'}"
            self._db = sqlite3.connect(
                target if exists or write else ":memory:",
                timeout=1,
                uri=True,
                check_same_thread=False,
            )
            if write:
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = FULL")
                self._db.execute("PRAGMA wal_autocheckpoint = 128")
            if not exists:
                self._db.executescript(_SCHEMA)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def _check(self, verify: bool) -> bool:
        """Whether the file holds a ledger. Refuses, without writing to it, any that is not ours."""
        if not self.path.exists() or self.path.stat().st_size == 0:
            return False
        db = sqlite3.connect(f"{self.path.as_uri()}?mode=ro", uri=True)
        try:
            [(application,)] = db.execute("PRAGMA application_id")
            [(version,)] = db.execute("PRAGMA user_version")
            if not (application or version or db.execute("SELECT 1 FROM sqlite_master").fetchone()):
                return False  # killed while it was being made
            if application != APPLICATION_ID:
                raise ValueError("it is not a Quotewire ledger")
            if version != VERSION:
                raise ValueError(f"its format is version {version}, from a newer Quotewire")
            if verify and db.execute("PRAGMA quick_check").fetchall() != [("ok",)]:
                raise ValueError("it is corrupt")
        finally:
            db.close()
        return True

    @contextmanager
    def _explaining(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, ValueError, TypeError, ArithmeticError) as error:
            raise LedgerError(f"cannot {verb} the ledger {self.path}: {error}") from None

    # Writing.

    def commit(self, batch: Iterable[tuple[str, Event]]) -> None:
        """All of a batch of (venue, event) is stored, or none of it."""
        with self._explaining("write"), self._db:
            for venue, event in batch:
                self._apply(venue, event)

    def _apply(self, venue: str, event: Event) -> None:
        run, now_ms = self._db.execute, time.time_ns() // 1_000_000
        match event:
            case events.QuoteUnknown(quote) | OptionQuoted(quote):
                run(f"INSERT OR REPLACE INTO quotes {_INTO}", (venue, *_row(quote)))
            case events.QuoteAccepted(key, quote_id):
                run(
                    "UPDATE quotes SET quote_id = ? WHERE venue = ? AND id = ?",
                    (quote_id, venue, key),
                )
            case events.QuoteClosed(key) | events.QuoteRejected(key):
                run("DELETE FROM quotes WHERE venue = ? AND id = ?", (venue, key))
            case events.Filled(fill, closes):
                run(f"INSERT OR IGNORE INTO fills {_INTO}", (venue, *_row(fill)))
                run("DELETE FROM quotes WHERE venue = ? AND id = ?", (venue, closes))
            case events.FillAmended(key, fill):
                run("DELETE FROM fills WHERE venue = ? AND id = ?", (venue, key))
                run(f"INSERT OR REPLACE INTO fills {_INTO}", (venue, *_row(fill)))
            case events.FillReleased(key, reason):
                run(
                    "UPDATE fills SET released = ? WHERE venue = ? AND id = ?", (reason, venue, key)
                )
            case events.Settled(key):
                run(
                    "INSERT OR IGNORE INTO settlements VALUES (?, ?, ?, ?, ?)",
                    (venue, *structs.astuple(event)[:4]),
                )
                run(
                    "UPDATE fills SET released = 'settled' WHERE venue = ? AND id = ?", (venue, key)
                )
            case events.Halted(reason) if self.halt_reason() is None:
                run("INSERT INTO halts VALUES (?, ?, NULL)", (reason, now_ms))
            case events.Resumed():
                run("UPDATE halts SET lifted_at_ms = ? WHERE lifted_at_ms IS NULL", (now_ms,))
            case Note(name, value):
                run("INSERT OR REPLACE INTO notes VALUES (?, ?, ?)", (venue, name, value))

    def ask_release(self, venue: str, key: str) -> None:
        """Release in the ledger, and leave word for the bot to do the same."""
        with self._explaining("write"), self._db:
            self._apply(venue, events.QuoteClosed(key, "operator"))
            self._apply(venue, events.FillReleased(key, "operator"))
            self._db.execute("INSERT INTO releases VALUES (?, ?)", (venue, key))

    def take_releases(self) -> list[tuple[str, str]]:
        with self._explaining("write"), self._db:
            rows = self._db.execute("SELECT rowid, venue, id FROM releases").fetchall()
            for row in rows:
                self._db.execute("DELETE FROM releases WHERE rowid = ?", row[:1])
        return [row[1:] for row in rows]

    # Reading.

    def journalled(self) -> list[Commitment]:
        """Longshot quotes in the journal that the database does not yet know the end of."""
        quotes = read_journal(beside(self.path, "journal"))
        known = (
            "SELECT 1 FROM fills WHERE venue = 'longshot' AND request_id = :id "
            "UNION ALL SELECT 1 FROM quotes WHERE venue = 'longshot' AND id = :id"
        )
        with self._explaining("read"):
            return [
                quote
                for quote in quotes
                if not self._db.execute(known, {"id": quote.id}).fetchone()
            ]

    def snapshot(self, venue: str, now_ms: int) -> Snapshot:
        def select(table: str, where: str = "") -> tuple[Commitment, ...]:
            query = f"SELECT {_COLUMNS} FROM {table} WHERE venue = ? {where}"
            return tuple(map(_commitment, self._db.execute(query, (venue,))))

        recent = f"ORDER BY rowid DESC LIMIT {REMEMBERED_FILL_IDS // 2}"
        today = "SELECT profit_micros FROM settlements WHERE venue = ? AND at_ms >= ?"
        with self._explaining("read"), self._db:
            self._db.execute("BEGIN")  # one view, even while the bot turns a quote into a fill
            ids = self._db.execute(
                f"SELECT id, quote_id FROM fills WHERE venue = ? {recent}", (venue,)
            )
            return Snapshot(
                booked_ids=tuple(key for row in ids for key in row if key)[::-1],
                quotes=select("quotes", "ORDER BY at_ms"),
                fills=select("fills", "AND released IS NULL"),
                lapsed_fills=select(
                    "fills", f"AND released = 'ended' ORDER BY rowid DESC LIMIT {MAX_LAPSED}"
                )[::-1],
                profit_today_micros=sum(
                    p for (p,) in self._db.execute(today, (venue, now_ms - now_ms % DAY_MS))
                ),
                unexplained_micros=self.notes(venue).get("unexplained_micros") or 0,
            )

    def notes(self, venue: str) -> dict[str, Any]:
        with self._explaining("read"):
            return dict(self._db.execute("SELECT name, value FROM notes WHERE venue = ?", (venue,)))

    def halt_reason(self) -> str | None:
        with self._explaining("read"):
            row = self._db.execute("SELECT reason FROM halts WHERE lifted_at_ms IS NULL").fetchone()
        return row[0] if row else None

    def fills(self, venue: str) -> Iterator[tuple[Commitment, str | None, int | None]]:
        """Oldest first, each with its outcome and profit if it has settled."""
        columns = ", ".join(f"fills.{name}" for name in _COLUMNS.split(", "))
        query = (
            f"SELECT {columns}, outcome, profit_micros FROM fills "
            "LEFT JOIN settlements USING (venue, id) "
            "WHERE venue = ? ORDER BY fills.at_ms, fills.rowid"
        )
        with self._explaining("read"):
            for *row, outcome, profit in self._db.execute(query, (venue,)):
                yield _commitment(row), outcome, profit


def _row(item: Commitment) -> tuple[object, ...]:
    return (
        *(item.id, item.at_ms, item.liability_micros, str(item.size), str(item.price)),
        *(
            item.request_id,
            item.quote_id,
            item.side,
            json.dumps(item.legs),
            json.dumps(item.assets),
        ),
        *(item.taker, item.expires_at_ms, item.ends_at_ms, item.estimated),
    )


def _commitment(row: Iterable[Any]) -> Commitment:
    fields = dict(zip(_COLUMNS.split(", "), row, strict=True))
    for name in ("size", "price"):
        fields[name] = Decimal(fields[name])
    for name in ("legs", "assets"):
        fields[name] = tuple(json.loads(fields[name]))
    fields["estimated"] = bool(fields["estimated"])
    return Commitment(**fields)
