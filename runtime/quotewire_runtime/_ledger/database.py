"""The SQLite ledger: quotes in doubt, fills, settlements, halts, and figures by the minute."""

import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, Self

import msgspec
from msgspec import structs

from quotewire import Commitment, Event, Portfolio, Snapshot, events
from quotewire._host import DAY_MS, MAX_LAPSED, NEVER_WAS, REMEMBERED_FILL_IDS
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._ledger import schema
from quotewire_runtime._ledger.journal import UNTIL_COMMITTED, beside, format_of, read_journal
from quotewire_runtime._ledger.lock import is_held
from quotewire_runtime._ledger.owner import Owner
from quotewire_runtime._venues import quotes_rest_at

DAYS_IN_A_SNAPSHOT = 30
MINUTES_KEPT = 7 * 24 * 60  # for each venue
PORTFOLIO = "portfolio"  # the name of its note

_FIELDS = Commitment.__struct_fields__
_FIELDS_OF_FORMAT_1 = _FIELDS[: _FIELDS.index("possible_takers")]
_LISTS = ("legs", "assets", "possible_takers", "windows")
_INTO = f"(venue, {', '.join(_FIELDS)}) VALUES (?{', ?' * len(_FIELDS)})"


class Note(Event, frozen=True):
    """Something that `status` shows and that no engine event carries."""

    name: str
    value: str | int | None


class Counted(Event, frozen=True):
    """To be added to the figures of one minute, which is counted from 1970."""

    minute: int
    activity: Activity


def is_running(ledger: Path) -> bool:
    try:
        return is_held(beside(ledger, "lock"))
    except OSError as error:
        raise LedgerError(f"cannot use the ledger {ledger}: {error.strerror}") from None


class Database:
    """Safe to open beside a running bot. Read-only, a missing ledger looks like an empty one.

    Only the holder of the lock may `upgrade`, as the running bot may be of an older release. Until
    then an older format can be read, halted, resumed and released from.
    """

    def __init__(self, path: Path, *, write: bool = False, verify: bool = True) -> None:
        self.path = path
        with self.explaining("open"):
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
                schema.upgrade(self._db)
            self.version = schema.version_of(self._db)

    def upgrade(self) -> None:
        with self.explaining("upgrade"):
            schema.upgrade(self._db)
        self.version = schema.VERSION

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
            if application != schema.APPLICATION_ID:
                raise ValueError("it is not a Quotewire ledger")
            if not 1 <= version <= schema.VERSION:
                raise ValueError(f"its format is version {version}, from a newer Quotewire")
            if verify and db.execute("PRAGMA quick_check").fetchall() != [("ok",)]:
                raise ValueError("it is corrupt")
        finally:
            db.close()
        return True

    @contextmanager
    def explaining(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (
            sqlite3.Error,
            OSError,
            ValueError,
            TypeError,
            ArithmeticError,
            msgspec.DecodeError,
        ) as error:
            raise LedgerError(f"cannot {verb} the ledger {self.path}: {error}") from None

    # Writing.

    def commit(self, batch: Iterable[tuple[str, Event]]) -> None:
        """All of a batch of (venue, event) is stored, or none of it."""
        with self.explaining("write"), self._db:
            for venue, event in batch:
                self._apply(venue, event)

    def _apply(self, venue: str, event: Event) -> None:
        run, now_ms = self._db.execute, time.time_ns() // 1_000_000
        match event:
            case (
                events.QuoteUnknown(quote)
                | events.NewQuote(commitment=quote)
                | events.Confirmed(quote)
            ):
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
            case events.FillReleased(key, reason) if reason in NEVER_WAS:
                run("DELETE FROM fills WHERE venue = ? AND id = ?", (venue, key))
            case events.FillReleased(key, reason):
                run(
                    "UPDATE fills SET released = ? WHERE venue = ? AND id = ?", (reason, venue, key)
                )
            case events.Settled(key):
                run(
                    "INSERT OR IGNORE INTO settlements VALUES (?, ?, ?, ?, ?, ?)",
                    (venue, *structs.astuple(event)),
                )
                run(
                    "UPDATE fills SET released = 'settled' WHERE venue = ? AND id = ?", (venue, key)
                )
            case events.Realised():
                row = (venue, *structs.astuple(event))
                run("INSERT OR IGNORE INTO settlements VALUES (?, ?, ?, ?, ?, ?)", row)
            case events.PortfolioUpdated(portfolio):
                self._apply(venue, Note(PORTFOLIO, msgspec.json.encode(portfolio).decode()))
            case events.Halted(reason) if reason not in self.halt_reasons():
                run("INSERT INTO halts VALUES (?, ?, NULL)", (reason, now_ms))
            case events.Resumed():
                run("UPDATE halts SET lifted_at_ms = ? WHERE lifted_at_ms IS NULL", (now_ms,))
            case Note(name, value):
                run("INSERT OR REPLACE INTO notes VALUES (?, ?, ?)", (venue, name, value))
            case Counted(minute, activity):
                self._count(venue, minute, activity)

    def _count(self, venue: str, minute: int, activity: Activity) -> None:
        run, whole = self._db.execute, Activity()
        query = "SELECT activity FROM minutes WHERE venue = ? AND minute = ?"
        if stored := run(query, (venue, minute)).fetchone():
            with suppress(msgspec.DecodeError):  # no figure is worth a halt
                whole = msgspec.json.decode(stored[0], type=Activity)
        else:  # by their number and not their age, as our clock may be wrong
            run(
                "DELETE FROM minutes WHERE venue = ?1 AND minute <= (SELECT minute FROM minutes "
                "WHERE venue = ?1 ORDER BY minute DESC LIMIT 1 OFFSET ?2)",
                (venue, MINUTES_KEPT - 1),
            )
        whole.add(activity)
        row = (venue, minute, msgspec.json.encode(whole).decode())
        run("INSERT OR REPLACE INTO minutes VALUES (?, ?, ?)", row)

    def forget_notes(self, *names: str) -> None:
        with self.explaining("write"), self._db:
            self._db.executemany("DELETE FROM notes WHERE name = ?", [(name,) for name in names])

    def set_owner(self, venue: str, owner: Owner | None) -> None:
        with self.explaining("write"), self._db:
            self._db.execute("DELETE FROM owners WHERE venue = ?", (venue,))
            if owner is not None:
                row = (venue, owner.origin, owner.account)
                self._db.execute("INSERT INTO owners VALUES (?, ?, ?)", row)

    def ask_release(self, venue: str, key: str) -> None:
        """Release in the ledger, and leave word for the bot to do the same."""
        with self.explaining("write"), self._db:
            self._apply(venue, events.QuoteClosed(key, "operator"))
            self._apply(venue, events.FillReleased(key, "operator"))
            self._db.execute("INSERT INTO releases VALUES (?, ?)", (venue, key))

    def take_releases(self) -> list[tuple[str, str]]:
        with self.explaining("write"), self._db:
            rows = self._db.execute("SELECT rowid, venue, id FROM releases").fetchall()
            for row in rows:
                self._db.execute("DELETE FROM releases WHERE rowid = ?", row[:1])
        return [row[1:] for row in rows]

    # Reading.

    @contextmanager
    def one_view(self) -> Iterator[None]:
        """So that reads agree, even while the bot turns a quote into a fill."""
        with self.explaining("read"), self._db:
            self._db.execute("BEGIN")
            yield

    def rows(self, query: str, *values: object) -> list[Any]:
        with self.explaining("read"):
            return self._db.execute(query, values).fetchall()

    def commitments(
        self, source: str, venue: str, rest: str, *values: object
    ) -> tuple[Commitment, ...]:
        """`source` starts with the name of a table, and `rest` follows the choice of venue."""
        query = f"SELECT {self._columns(source.split()[0])} FROM {source} WHERE venue = ? {rest}"
        with self.explaining("read"):
            return tuple(map(_commitment, self._db.execute(query, (venue, *values))))

    def lapsed_fills(self, venue: str) -> tuple[Commitment, ...]:
        latest = f"AND released = 'ended' ORDER BY rowid DESC LIMIT {MAX_LAPSED}"
        return self.commitments("fills", venue, latest)[::-1]

    def journalled(self, venue: str) -> list[Commitment]:
        """Quotes in a journal that the database does not yet know, or know the end of."""
        known = "SELECT 1 FROM quotes WHERE venue = :venue AND id = :id"
        if not quotes_rest_at(venue):  # then an RFQ has one quote, which takes its id
            known += " UNION ALL SELECT 1 FROM fills WHERE venue = :venue AND request_id = :id"
        quotes = [quote for at, quote in read_journal(self.path, format_of(venue)) if at == venue]
        with self.explaining("read"):
            return [
                quote
                for quote in quotes
                if not self._db.execute(known, {"venue": venue, "id": quote.id}).fetchone()
            ]

    def snapshot(self, venue: str, now_ms: int) -> Snapshot:
        recent = f"ORDER BY rowid DESC LIMIT {REMEMBERED_FILL_IDS // 2}"
        # Chosen without our clock, which may be wrong.
        by_day = (
            f"SELECT at_ms / {DAY_MS} AS day, sum(profit_micros) FROM settlements WHERE venue = ? "
            f"GROUP BY day ORDER BY day DESC LIMIT {DAYS_IN_A_SNAPSHOT}"
        )
        with self.one_view():
            ids = self._db.execute(
                f"SELECT id, quote_id FROM fills WHERE venue = ? {recent}", (venue,)
            )
            profit_by_day = dict(self._db.execute(by_day, (venue,)))
            notes = self.notes(venue)
            available = notes.get("available_micros")
            return Snapshot(
                booked_ids=tuple(key for row in ids for key in row if key)[::-1],
                quotes=self.commitments("quotes", venue, "ORDER BY at_ms"),
                fills=self.commitments("fills", venue, "AND released IS NULL"),
                lapsed_fills=self.lapsed_fills(venue),
                profit_today_micros=profit_by_day.get(now_ms // DAY_MS, 0),
                profit_by_day=profit_by_day,
                unexplained_micros=notes.get("unexplained_micros") or 0,
                available_micros=None if available is None else int(available),
                portfolio=self.portfolio(venue),
            )

    def portfolio(self, venue: str) -> Portfolio | None:
        query = "SELECT value FROM notes WHERE venue = ? AND name = ? AND value IS NOT NULL"
        with self.explaining("read"):
            found = self._db.execute(query, (venue, PORTFOLIO)).fetchone()
            return msgspec.json.decode(found[0], type=Portfolio) if found else None

    def owner(self, venue: str) -> Owner | None:
        query = "SELECT origin, account FROM owners WHERE venue = ?"
        with self.explaining("read"):
            row = None if self.version == 1 else self._db.execute(query, (venue,)).fetchone()
        return Owner(*row) if row else None

    def holds_money(self, venue: str) -> bool:
        """Settled fills count too, as their profit would offset another account's losses."""
        query = (
            "SELECT 1 FROM quotes WHERE venue = :v UNION ALL SELECT 1 FROM fills WHERE venue = :v"
        )
        with self.explaining("read"):
            stored = self._db.execute(query, {"v": venue}).fetchone()
        held = self.portfolio(venue) or Portfolio(at_ms=0)
        stored = stored or held.positions or held.realised_micros
        return bool(stored or self.journalled(venue) or self.notes(venue).get("unexplained_micros"))

    def notes(self, venue: str) -> dict[str, Any]:
        with self.explaining("read"):
            return dict(self._db.execute("SELECT name, value FROM notes WHERE venue = ?", (venue,)))

    def halt_reasons(self) -> list[str]:
        """Oldest first. The daily loss may be reached during another halt."""
        query = "SELECT reason FROM halts WHERE lifted_at_ms IS NULL ORDER BY rowid"
        with self.explaining("read"):
            return [reason for (reason,) in self._db.execute(query)]

    def halt_reason(self) -> str | None:
        return next(reversed(self.halt_reasons()), None)

    def shows_a_halted_bot(self) -> bool:
        query = "SELECT 1 FROM notes WHERE name = 'why_not_quoting' AND value LIKE 'halted:%'"
        with self.explaining("read"):
            return self._db.execute(query).fetchone() is not None

    def resting_quotes(self) -> dict[str, list[Commitment]]:
        """By venue."""
        query = f"SELECT venue, {self._columns('quotes')} FROM quotes"
        # The journal first: a quote moves from there to the database, unless the loop is held.
        found = read_journal(self.path, UNTIL_COMMITTED)
        with self.explaining("read"):
            found += [(venue, _commitment(row)) for venue, *row in self._db.execute(query)]
        resting: dict[str, list[Commitment]] = {}
        for (venue, _), quote in {(venue, quote.id): quote for venue, quote in found}.items():
            if quotes_rest_at(venue):
                resting.setdefault(venue, []).append(quote)
        return resting

    def fills(self, venue: str) -> Iterator[tuple[Commitment, str | None, int | None]]:
        """Oldest first, each with its outcome and profit if it has settled.

        A fill is marked `estimated` here if its profit is.
        """
        estimated = "0" if self.version == 1 else "settlements.estimated"
        query = (
            f"SELECT {self._columns('fills')}, outcome, profit_micros, {estimated} FROM fills "
            "LEFT JOIN settlements USING (venue, id) "
            "WHERE venue = ? ORDER BY fills.at_ms, fills.rowid"
        )
        with self.explaining("read"):
            for *row, outcome, profit, is_estimate in self._db.execute(query, (venue,)):
                fill = _commitment(row)
                yield (
                    structs.replace(fill, estimated=True) if is_estimate else fill,
                    outcome,
                    profit,
                )

    def _columns(self, table: str) -> str:
        names = _FIELDS_OF_FORMAT_1 if self.version == 1 else _FIELDS
        return ", ".join(f"{table}.{name}" for name in names)


def _row(item: Commitment) -> tuple[object, ...]:
    fields = structs.asdict(item) | {"size": str(item.size), "price": str(item.price)}
    return tuple(json.dumps(value) if name in _LISTS else value for name, value in fields.items())


def _commitment(row: Iterable[Any]) -> Commitment:
    fields = dict(zip(_FIELDS, row, strict=False))
    for name in ("size", "price"):
        fields[name] = Decimal(fields[name])
    for name in fields.keys() & _LISTS:
        fields[name] = tuple(json.loads(fields[name]))
    fields["estimated"] = bool(fields["estimated"])
    return Commitment(**fields)
