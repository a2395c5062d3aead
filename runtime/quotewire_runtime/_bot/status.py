"""What the ledger says, whether or not the bot is running."""

import csv
import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import UTC, datetime
from typing import IO, Any

from msgspec import structs

from quotewire import Commitment, UsageError
from quotewire._host import SHADOW, Book, from_micros, plain, to_micros
from quotewire_runtime._base.clock import now
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._base.text import either, printable
from quotewire_runtime._config.file import Config
from quotewire_runtime._config.section import Section
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.database import Database, is_running
from quotewire_runtime._ledger.owner import ANY_ORIGIN, Owner
from quotewire_runtime._ledger.switch import KillSwitch
from quotewire_runtime._venues import VENUES

LAST_PRINTABLE_MS = 253_402_300_799_000
_CSV_COLUMNS = (
    *("venue", "time", "fill_id", "request_id", "quote_id", "legs", "taker"),
    *("size", "price", "liability", "estimated", "outcome", "profit"),
)


def read_status(
    config: Config, warn: Callable[[str], object] = lambda _: None
) -> dict[str, dict[str, Any]]:
    with Database(config.ledger) as ledger:
        for warning in left_out(config, ledger):
            warn(warning)
        running = is_running(ledger.path)
        reasons = dict.fromkeys([*ledger.halt_reasons(), KillSwitch(ledger.path).reason()])
        halt = "; ".join(filter(None, reasons)) or None
        return {
            name: _venue_status(ledger, name, venue, running, halt)
            for name, venue in config.venues.items()
        }


def left_out(config: Config, ledger: Database) -> Iterator[str]:
    """A warning for each venue that the config no longer names, if money is still at risk there."""
    for name in (name for name in VENUES if name not in config.venues):
        in_flight, stored = _read_journal(ledger, name), ledger.snapshot(name, 0)
        if count := len({item.id for item in (*in_flight, *stored.quotes, *stored.fills)}):
            yield (
                f"the ledger has {count} open quotes or fills at {name}, which nothing watches, "
                f"cancels or releases, as the config has no [{name}]"
            )


def _venue_status(
    ledger: Database,
    name: str,
    venue: Section,
    running: bool,
    halt: str | None,
) -> dict[str, Any]:
    now_ms = now().wall_ms
    # The journal first: a quote moves from it to the database, so none can slip between reads.
    in_flight = _read_journal(ledger, name)
    snapshot = ledger.snapshot(name, now_ms)
    if running:  # it has taken these off its total
        quotes = tuple(quote for quote in snapshot.quotes if not quote.id.startswith(SHADOW))
        snapshot = structs.replace(snapshot, quotes=quotes)
    rests = VENUES[name].quotes_rest
    book = Book(VENUES[name].limits(venue), snapshot, lambda _: None)
    filled = {fill.request_id for fill in snapshot.fills if not rests}
    for quote in in_flight:
        if quote.id not in filled and quote.id not in book.quotes:
            book.put_quote(quote)
            if not running:
                book.doubt(quote.id)
    if rests and not running:  # options expire; a parlay waits for the venue's word
        book.release_ended(now_ms, assume_filled=False)
    resting = rests and running  # a confirmed option quote is simply open
    unknown = [key for key in book.unknown if not (resting and book.quotes[key].quote_id)]

    outcomes: Counter[str | None] = Counter()
    profit, estimates = 0, []
    for fill, outcome, amount in ledger.fills(name):
        outcomes[outcome] += 1
        profit += amount or 0
        if fill.estimated and amount is not None:
            estimates.append(amount)
    decided, notes = outcomes["won"] + outcomes["lost"], ledger.notes(name)
    why = notes.get("why_not_quoting", "starting") if running else "the bot is not running"
    available = notes.get("available_micros")
    return {
        "running": running,
        "halted": halt is not None,
        "why_not_quoting": why if halt is None else f"halted: {halt}",
        "liability_micros": book.exposure.total,
        "limits": _limits_in_use(book, venue, now_ms),
        "open_quotes": len(book.quotes) - len(unknown),
        "unknown_quotes": len(unknown),
        "unknown_quote_ids": unknown,
        "unexplained_micros": book.unexplained,
        "fills": outcomes.total(),
        "open_fills": len(book.fills),
        "realised_profit_micros": profit,
        "estimated_settlements": len(estimates),
        "estimated_profit_micros": sum(estimates),
        "win_rate": outcomes["won"] / decided if decided else None,
        "available_micros": None if available is None else int(available),
        "reconcile_problem": notes.get("reconcile_problem"),
    }


def _read_journal(ledger: Database, venue: str) -> list[Commitment]:
    try:
        return ledger.journalled(venue)
    except LedgerError:  # a running bot may have been rewriting a slot as we read it
        return ledger.journalled(venue)


def _limits_in_use(book: Book, venue: Section, now_ms: int) -> dict[str, dict[str, str]]:
    """Each limit that is set, and the worst case against it, in the config's units."""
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
    return {
        name: {
            "used": plain(from_micros(used[name])),
            "limit": plain(from_micros(limit) if isinstance(limit, int) else limit),
        }
        for name, limit in dataclasses.asdict(venue.limits).items()
        if limit is not None and not name.endswith("_odds")
    }


def release_exposure(
    config: Config, ids: list[str], all_unknown: bool, warn: Callable[[str], object]
) -> int:
    with Database(config.ledger, write=True) as ledger:
        running = is_running(ledger.path)
    if not running:
        Bookkeeper(ledger.path).close()  # moves what a crash left in the journal to the database
    status = read_status(config, warn)
    with Database(ledger.path, write=True, verify=False) as ledger:
        chosen, missing = [], set(ids)
        for name in config.venues:
            unknown, snapshot = set(status[name]["unknown_quote_ids"]), ledger.snapshot(name, 0)
            names = {key: {key} for key in (*unknown, *(fill.id for fill in snapshot.fills))}
            for quote in snapshot.quotes if VENUES[name].quotes_rest else ():
                if quote.id in unknown:  # as `halt` and the log name it
                    names[quote.id].add(quote.quote_id or quote.request_id)
            for key, known_as in names.items():
                if not known_as.isdisjoint(ids) or (all_unknown and key in unknown):
                    chosen.append((name, key))
                    missing -= known_as
        if missing:
            raise UsageError(
                f"{min(missing)} is no unknown quote or open fill at {either(config.venues)}; "
                "nothing was released"
            )
        for name, key in chosen:
            ledger.ask_release(name, key)
    return len(chosen)


def rebind(config: Config, venue: str, *, keep_account: bool) -> Owner | None:
    """Let the next live run own this venue's money. Returns what it must still match."""
    with closing(Bookkeeper(config.ledger)) as books:
        owner = books.database.owner(venue)
        kept = Owner(ANY_ORIGIN, owner.account) if owner and keep_account else None
        books.database.set_owner(venue, kept)
    return kept


def describe_status(name: str, status: dict[str, Any]) -> str:
    def usd(key: str) -> str | None:
        return None if status[key] is None else f"{from_micros(status[key]):,.2f}"

    unknown = status["unknown_quote_ids"]
    rows = {
        "liability": usd("liability_micros"),
        **{
            f"limit {key}": f"{it['used']} of {it['limit']}" for key, it in status["limits"].items()
        },
        "open quotes": status["open_quotes"],
        "unknown quotes": " ".join([str(len(unknown)), *unknown[:3], "..." * (len(unknown) > 3)]),
        "unexplained": usd("unexplained_micros") if status["unexplained_micros"] else None,
        "fills": f"{status['fills']} ({status['open_fills']} open)",
        "realised profit": usd("realised_profit_micros") if VENUES[name].tracks_profit else None,
        "of which estimated": f"{usd('estimated_profit_micros')}, the worst case of {estimates}"
        if (estimates := status["estimated_settlements"])
        else None,
        "win rate": None if status["win_rate"] is None else f"{status['win_rate']:.0%}",
        "available": usd("available_micros"),
        "last reconcile": status["reconcile_problem"],
    }
    why = status["why_not_quoting"]
    lines = [f"{name}: {f'not quoting: {why}' if why else 'quoting'}"]
    lines += [
        f"  {label:<24}{value}".rstrip() for label, value in rows.items() if value is not None
    ]
    return "\n".join(map(printable, lines))


def export_fills(config: Config, out: IO[str]) -> None:
    with Database(config.ledger) as ledger:
        writer = csv.writer(out)
        writer.writerow(_CSV_COLUMNS)
        for name in config.venues:
            for fill, outcome, profit in ledger.fills(name):
                when = datetime.fromtimestamp(min(fill.at_ms, LAST_PRINTABLE_MS) / 1000, UTC)
                words = (fill.id, fill.request_id, fill.quote_id, "; ".join(fill.legs), fill.taker)
                amounts = (fill.size, fill.price, from_micros(fill.liability_micros))
                writer.writerow(
                    [
                        name,
                        when.isoformat(timespec="milliseconds"),
                        *map(_as_text_cell, words),
                        *map(plain, amounts),
                        str(fill.estimated).lower(),
                        outcome,
                        None if profit is None else plain(from_micros(profit)),
                    ]
                )


def _as_text_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text
