"""`release`, `rebind` and `retire`: an operator's corrections to the ledger."""

from collections.abc import Callable
from contextlib import closing

from quotewire import UsageError
from quotewire_runtime._base.amounts import counted
from quotewire_runtime._base.text import either
from quotewire_runtime._config.file import Config
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.database import Database, is_running
from quotewire_runtime._ledger.fleet import roll
from quotewire_runtime._ledger.fleet.connection import Connection
from quotewire_runtime._ledger.owner import ANY_ORIGIN, Owner
from quotewire_runtime._observe.status import Subject, read_status
from quotewire_runtime._venues import VENUES

NAMED_AT_ONCE = 200


def release_exposure(
    config: Config, ids: list[str], all_unknown: bool, warn: Callable[[str], object]
) -> int:
    with Database(config.ledger, write=True) as ledger:
        running = is_running(ledger.path)
    if not running:
        Bookkeeper(ledger.path).close()  # moves what a crash left in the journal to the database
    status = read_status(Subject.of(config), warn)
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
        shared = _open_in_the_fleet(config, missing) if missing else set()
        if missing := missing - shared:
            raise UsageError(
                f"{min(missing)} is no unknown quote or open fill at {either(config.venues)}; "
                "nothing was released"
            )
        for name, key in chosen:
            ledger.ask_release(name, key)
    if config.fleet and ids:
        with Connection(config.fleet.required_url(), roll.PATIENCE) as db:
            roll.release_fills(db, [*shared, *(key for _, key in chosen)])
    return len(chosen) + len(shared)


def _open_in_the_fleet(config: Config, ids: set[str]) -> set[str]:
    if config.fleet is None:
        return set()
    with Connection(config.fleet.required_url(), roll.PATIENCE) as db:
        return roll.open_among(db, sorted(ids))


def retire_member(config: Config, name: str) -> list[str]:
    """Returns what to tell the operator."""
    if config.fleet is None:
        raise UsageError("the config has no [fleet]")
    with Connection(config.fleet.required_url(), roll.PATIENCE) as db:
        gone, orphans = roll.retire(db, name := name.strip().lower())
        kept = [each for each in roll.attendees(db) if each.name == name]
    lines = [f"Retired {each}." for each in gone]
    lines += (
        f"Kept {each}, which was running a moment ago. If it has died, retire it again."
        for each in kept
    )
    held = (shown.portfolio for each in gone for shown in each.shown.values() if shown.portfolio)
    if positions := sorted({it.instrument for portfolio in held for it in portfolio.positions}):
        lines.append(
            f"Unless another member is on its account, {counted(len(positions), 'position')} "
            f"will no longer count against any limit: {_first_few(positions)}"
        )
    if orphans:
        lines.append(
            f"{counted(len(orphans), 'open fill')} of its account will count until a member runs "
            f"on that account, or you `release` them: {_first_few(orphans)}"
        )
    return lines


def _first_few(names: list[str]) -> str:
    more = f", and {len(names) - NAMED_AT_ONCE:,} more" if len(names) > NAMED_AT_ONCE else ""
    return " ".join(names[:NAMED_AT_ONCE]) + more


def rebind(config: Config, venue: str, *, keep_account: bool) -> Owner | None:
    """Let the next live run own this venue's money. Returns what it must still match."""
    with closing(Bookkeeper(config.ledger)) as books:
        owner = books.database.owner(venue)
        kept = Owner(ANY_ORIGIN, owner.account) if owner and keep_account else None
        books.database.set_owner(venue, kept)
    return kept
