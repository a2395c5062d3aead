"""What the ledger says, whether or not the bot is running."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from msgspec import structs

from quotewire import Commitment, Portfolio, Snapshot, UsageError
from quotewire._host import DAY_MS, SHADOW, Book, from_micros, plain, to_micros
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._base.clock import now
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._base.log import redact
from quotewire_runtime._config.changes import Changes, changes, fingerprints
from quotewire_runtime._config.file import Config
from quotewire_runtime._ledger import in_force
from quotewire_runtime._ledger.database import Database, is_running
from quotewire_runtime._ledger.fleet.connection import Connection, FleetError
from quotewire_runtime._ledger.fleet.roll import PATIENCE
from quotewire_runtime._ledger.history import History
from quotewire_runtime._ledger.journal import beside
from quotewire_runtime._ledger.registry import ledger_of_running_bot
from quotewire_runtime._ledger.switch import KillSwitch
from quotewire_runtime._observe.fleet_status import FleetStatus
from quotewire_runtime._observe.portfolio_text import portfolio_figures
from quotewire_runtime._venues import CONFIG, VENUES

SILENT_AFTER = 5.0  # a bot touches its lock every second, for as long as its loop turns
NOT_RUNNING = "the bot is not running"

Status = dict[str, Any]  # one venue's, as `status --json` prints it


@dataclass(frozen=True)
class Subject:
    """A ledger to report on. If its config has a problem, that is the last good one or None."""

    ledger: Path
    config: Config | None
    config_problem: str | None = None

    @classmethod
    def of(cls, config: Config) -> "Subject":
        return cls(config.ledger, config)

    @classmethod
    def at(cls, path: Path) -> "Subject":
        """The bot that was started from this file, whatever the file has come to say."""
        running = ledger_of_running_bot(path)
        try:
            config = CONFIG.load(path)
        except UsageError as error:
            if running is None:
                raise
            return cls(running, None, redact(str(error)))
        return cls(running or config.ledger, config)


def read_status(
    subject: Subject, warn: Callable[[str], object] = lambda _: None
) -> dict[str, Status]:
    with Database(subject.ledger) as ledger:
        for warning in left_out(subject.config, ledger) if subject.config else ():
            warn(warning)
        own = StatusReader(subject, ledger).read()
    with fleet_of(subject, warn) as db:
        return with_fleet(own, subject, db)


@contextmanager
def fleet_of(subject: Subject, warn: Callable[[str], object]) -> Iterator[Connection | None]:
    """None if there is no fleet, or if it cannot be reached."""
    db = None
    if subject.config and subject.config.fleet:
        try:
            db = Connection(subject.config.fleet.required_url(), PATIENCE)
        except FleetError as error:
            warn(f"showing this host's ledger alone: {error}")
    with db or nullcontext():
        yield db


def with_fleet(
    own: dict[str, Status], subject: Subject, db: Connection | None
) -> dict[str, Status]:
    if db is None or subject.config is None:
        return own
    fleet, sections = FleetStatus(db, now().wall_ms), subject.config.venues
    return {
        name: fleet.of(name, sections[name], status) if name in sections else status
        for name, status in own.items()
    }


def left_out(config: Config, ledger: Database) -> Iterator[str]:
    """A warning for each venue that the config no longer names, if money is still at risk there."""
    for name in (name for name in VENUES if name not in config.venues):
        in_flight = _read_journal(ledger, name)
        with ledger.one_view():
            stored = History(ledger, name).at_risk(with_lapsed=False)
        if count := len({item.id for item in (*in_flight, *stored.quotes, *stored.fills)}):
            yield (
                f"the ledger has {count} open quotes or fills at {name}, which nothing watches, "
                f"cancels or releases, as the config has no [{name}]"
            )


class StatusReader:
    def __init__(self, subject: Subject, ledger: Database) -> None:
        self._subject, self._ledger, self._now_ms = subject, ledger, now().wall_ms
        self._running = is_running(ledger.path)
        reasons = dict.fromkeys([*ledger.halt_reasons(), KillSwitch(ledger.path).reason()])
        self._halt = "; ".join(filter(None, reasons)) or None
        # An older release and a user's own driver note no settings.
        notes = ledger.notes(in_force.WHOLE_BOT) if self._running else {}
        self._settings = in_force.read_note(notes, in_force.SETTINGS)
        self._sections = subject.config.venues if subject.config else {}
        self._changes = Changes()
        if self._settings is not None and subject.config and not subject.config_problem:
            self._changes = changes(self._settings, fingerprints(subject.config))

    def read(self) -> dict[str, Status]:
        names = [n for n in VENUES if n in self._sections or n in (self._settings or ())]
        if not names:
            raise UsageError(self._subject.config_problem)
        return {name: self._read_venue(name) for name in names}

    def _read_venue(self, name: str) -> Status:
        history = History(self._ledger, name)
        # The journal first: a quote moves from it to the database, so none can slip between reads.
        in_flight = _read_journal(self._ledger, name)
        with self._ledger.one_view():
            notes, totals = self._ledger.notes(name), history.totals(self._now_ms)
            in_file = self._limits_in_file(name)
            noted = in_force.read_note(notes, in_force.LIMITS) if self._running else None
            limits = in_file if noted is None else noted
            stored = history.at_risk(with_lapsed="daily_loss" in limits)
            book = self._book(name, stored, limits, in_flight, totals.profit_today_micros)
            fills = history.count_fills()
            activity = Activity.sum(each for _, each in history.minutes(self._now_ms - DAY_MS))
        resting = VENUES[name].quotes_rest and self._running  # a confirmed one is simply open
        unknown = [key for key in book.unknown if not (resting and book.quotes[key].quote_id)]
        available, decided = notes.get("available_micros"), totals.won + totals.lost
        is_comparable = name in self._sections and not self._subject.config_problem
        in_file = in_file if is_comparable else limits
        held = portfolio_figures(stored.portfolio, self._now_ms) if stored.portfolio else {}
        used = _used(book, self._now_ms)
        if stored.portfolio:
            used = _used_with(stored.portfolio, held["profit_today_micros"], book, used)
        return {
            "running": self._running,
            "halted": self._halt is not None,
            "why_not_quoting": self._why_not_quoting(name, notes),
            "liability_micros": to_micros(used["total"]),
            "limits": {
                key: {"used": plain(_use_of(key, used)), "limit": limit}
                for key, limit in limits.items()
                if key in used or key.startswith(("net_", "shock_loss"))
            },
            "odds_limits": {key: limit for key, limit in limits.items() if key.endswith("_odds")},
            "open_quotes": len(book.quotes) - len(unknown),
            "unknown_quotes": len(unknown),
            "unknown_quote_ids": unknown,
            "unexplained_micros": book.unexplained,
            "fills": fills,
            "open_fills": len(book.fills),
            "realised_profit_micros": totals.profit_micros,
            "profit_today_micros": totals.profit_today_micros,
            "estimated_settlements": totals.estimates,
            "estimated_profit_micros": totals.estimated_profit_micros,
            "win_rate": totals.won / decided if decided else None,
            "available_micros": None if available is None else int(available),
            "reconcile_problem": notes.get("reconcile_problem"),
            "rfqs": activity.rfqs,
            "quotes": activity.quotes,
            "auctions_won": activity.auctions_won,
            "skips": activity.main_skips(),
            "file_differs": {
                "limits": {
                    key: in_file.get(key)
                    for key in limits | in_file
                    if in_file.get(key) != limits.get(key)
                },
                "needs_reload": _concerning(name, self._changes.reload),
                "needs_restart": _concerning(name, self._changes.restart),
                "problem": self._subject.config_problem,
            },
        } | held

    def _limits_in_file(self, name: str) -> dict[str, str]:
        section = self._sections.get(name)
        return in_force.limits_as_written(dataclasses.asdict(section.limits) if section else {})

    def _why_not_quoting(self, name: str, notes: dict[str, Any]) -> str | None:
        if self._halt is not None:
            return f"halted: {self._halt}"
        if not self._running:
            return NOT_RUNNING
        if self._settings is not None and name not in self._settings:
            return f"the bot was started without [{name}]; restart it"
        if self._settings is not None and (silence := self._silence()) > SILENT_AFTER:
            return f"the bot has not answered for {silence:.0f} s; is its strategy blocking?"
        why: str | None = notes.get(in_force.WHY_NOT_QUOTING, "starting")
        return why

    def _silence(self) -> float:
        try:
            return time.time() - beside(self._ledger.path, "lock").stat().st_mtime
        except OSError:
            return 0.0

    def _book(
        self,
        name: str,
        stored: Snapshot,
        limits: dict[str, str],
        in_flight: list[Commitment],
        profit_today_micros: int,
    ) -> Book:
        # A running bot has taken shadows off its total.
        quotes = (q for q in stored.quotes if not (self._running and q.id.startswith(SHADOW)))
        snapshot = structs.replace(
            stored, quotes=tuple(quotes), profit_today_micros=profit_today_micros
        )
        wanted_sums = VENUES[name].summing(limits)
        book, rests = Book(wanted_sums, snapshot, lambda _: None), VENUES[name].quotes_rest
        filled = {fill.request_id for fill in snapshot.fills if not rests}
        for quote in in_flight:
            if quote.id not in filled and quote.id not in book.quotes:
                book.put_quote(quote)
                if not self._running:
                    book.doubt(quote.id)
        if rests and not self._running:  # options expire; a parlay waits for the venue's word
            book.release_ended(self._now_ms, assume_filled=False)
        return book


def _concerning(venue: str, keys: list[str]) -> list[str]:
    others = VENUES.keys() - {venue}
    return [key for key in keys if key.partition(".")[0] not in others]


def _read_journal(ledger: Database, venue: str) -> list[Commitment]:
    try:
        return ledger.journalled(venue)
    except LedgerError:  # a running bot may have been rewriting a slot as we read it
        return ledger.journalled(venue)


def _used(book: Book, now_ms: int) -> dict[str, Decimal]:
    """The worst case against each limit, in the config's units."""
    exposure, quotes = book.exposure, book.quotes.values()
    largest = max((quote.liability_micros for quote in quotes), default=0)
    used = {
        "total": exposure.total,
        "per_quote": largest,
        "daily_loss": max(book.loss_today(now_ms), 0),
        "premium_total": exposure.total,
        "premium_per_quote": largest,
        "size_total": to_micros(exposure.size),
        "size_per_quote": max((to_micros(quote.size) for quote in quotes), default=0),
    }
    for sums in exposure.sums:
        used[sums.limit] = sums.highest + exposure.unplaced
    return {name: from_micros(amount) for name, amount in used.items()}


def _use_of(key: str, used: dict[str, Decimal]) -> Decimal:
    """The last run may have had one amount where the file now has a table, or the reverse."""
    kin = (
        it
        for name, it in used.items()
        if key.partition(".")[0] == name or name.startswith(f"{key}.")
    )
    return used.get(key, max(kin, default=Decimal(0)))


def _used_with(
    portfolio: Portfolio, profit_today_micros: int, book: Book, used: dict[str, Decimal]
) -> dict[str, Decimal]:
    """Positions count in place of the fills that made them."""
    quotes = book.quotes.values()
    premium = from_micros(portfolio.liability_micros + sum(q.liability_micros for q in quotes))
    totals = {
        **dict.fromkeys(("total", "premium_total"), premium),
        "size_total": sum((quote.size for quote in quotes), portfolio.size),
        "daily_loss": from_micros(max(-profit_today_micros, 0)),
    }
    return used | portfolio.used | totals
