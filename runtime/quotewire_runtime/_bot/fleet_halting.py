"""`halt` and `resume` for a whole fleet, from any host."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from quotewire._host import LEASE
from quotewire_runtime._base.amounts import counted
from quotewire_runtime._base.errors import Exit, LedgerError
from quotewire_runtime._config.file import Fleet
from quotewire_runtime._ledger.fleet import roll
from quotewire_runtime._ledger.fleet.connection import Connection, FleetError
from quotewire_runtime._ledger.switch import KillSwitch

PATIENCE = 3.0
Say = Callable[[str], object]


def halt_fleet(fleet: Fleet, reason: str, ledgers: list[Path], say: Say, warn: Say) -> Exit:
    """Returns once every member has confirmed, or its lease has run out."""
    try:
        db = Connection(fleet.required_url(), PATIENCE)
        version = roll.set_halt(db, reason)
    except FleetError as error:
        raise LedgerError(
            f"the fleet was NOT halted, but only this host's bot, which passes it on if it can: "
            f"{error}. Members that cannot reach the database stop within {LEASE:g} s"
        ) from None
    for path in ledgers:
        KillSwitch(path).tie_to(version)
    with db:
        members = _await_members(db, version)
    left_resting = False
    for each in members:
        resting = sum(shown.resting_quotes for shown in each.shown.values())
        if each.obeys >= version:
            say(f"{each} has confirmed.")
        elif not each.has_left:
            warn(f"{each} has not confirmed; its lease has run out, so it signs nothing")
        if resting:
            left_resting = True
            warn(f"{each} may have {counted(resting, 'quote')} resting at a venue")
    if not members:
        warn("no member of the fleet is running; one that starts will be halted")
    return Exit.UNKNOWN if left_resting else Exit.OK


def _await_members(db: Connection, version: int) -> list[roll.Attendee]:
    """Those that are running, or whose claims still count."""
    deadline = time.monotonic() + LEASE
    while True:
        members = [
            each
            for each in roll.attendees(db)
            if each.is_in_touch
            or any(post.claim for venue, post in each.posts.items() if venue not in each.cleared)
        ]
        awaited = (
            each.obeys < version or any(shown.resting_quotes for shown in each.shown.values())
            for each in members
            if not each.has_left
        )
        if not any(awaited) or time.monotonic() > deadline:
            return members
        time.sleep(0.05)


@contextmanager
def resuming(fleet: Fleet) -> Iterator[list[str]]:
    """Lifts the fleet's halt as the block ends. Gives a list with its reason, if there is one."""
    try:
        with Connection(fleet.required_url(), PATIENCE) as db:
            yield list(filter(None, [roll.read_halt(db).reason]))
            roll.set_halt(db, None)
    except FleetError as error:
        raise LedgerError(f"the fleet was not resumed: {error}") from None
