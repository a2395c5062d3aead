"""`halt` and `resume`: find the bot that a config means, work its switch, and see that it obeys."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from quotewire import Commitment, UsageError, events
from quotewire_runtime._base.errors import Exit, LedgerError
from quotewire_runtime._base.text import describe_resting, read_text
from quotewire_runtime._bot.fleet_halting import halt_fleet, resuming
from quotewire_runtime._config.file import DEFAULT_LEDGER, Fleet, resolve
from quotewire_runtime._ledger.database import Database, is_running
from quotewire_runtime._ledger.registry import card_for, running_bots
from quotewire_runtime._ledger.switch import TAKES_EFFECT_WITHIN, KillSwitch
from quotewire_runtime._venues import CONFIG

CONFIRM_WITHIN, CANCEL_WITHIN = 1.5, 4.0
_LEDGER_LINE = re.compile(
    r"""(?m)^\s*["']?ledger["']?\s*=\s*["'\u201c\u2018]?([^"'\u201d\u2019\n]+)"""
)

Warn = Callable[[str], object]


def halt(config: Path, reason: str, warn: Warn, say: Warn = print) -> Exit:
    ledgers, doubt = _find_ledgers(config)
    if fleet := _fleet_of(config, ledgers, reason):
        return halt_with_fleet(fleet, ledgers, reason, warn, say)
    throw_switches(ledgers, reason)
    announced = {Path(bot.ledger) for bot in running_bots(card_for(config))}
    codes = [
        record_and_confirm(path, reason, warn, announced=path in announced) for path in ledgers
    ]
    if doubt:
        held = f". The switch of {ledgers[0]} is on, but no bot uses it" if ledgers else ""
        raise UsageError(f"NO running bot was halted: {doubt}{held}")
    return max(codes)


def _fleet_of(config: Path, ledgers: list[Path], reason: str) -> Fleet | None:
    try:
        return CONFIG.fleet_of(config)
    except UsageError as error:
        throw_switches(ledgers, reason)
        raise LedgerError(
            f"the fleet was NOT halted, but only this host's bot, if it has one: {error}"
        ) from None


def halt_with_fleet(fleet: Fleet, ledgers: list[Path], reason: str, warn: Warn, say: Warn) -> Exit:
    for path in ledgers:
        with suppress(OSError):  # then its bot hears from the fleet, as the others do
            KillSwitch(path).throw(reason)
    return halt_fleet(fleet, reason, ledgers, say, warn)


def throw_switches(ledgers: list[Path], reason: str) -> None:
    """Nothing is signed once this has returned. All that follows it can be slow."""
    failures = []
    for path in ledgers:
        try:
            KillSwitch(path).throw(reason)
        except OSError as error:
            failures.append(f"cannot write beside {path}: {error.strerror}")
    if failures:
        raise LedgerError(f"NOT halted: {failures[0]}; stop the bot")
    time.sleep(TAKES_EFFECT_WITHIN)


def resume(config: Path) -> list[str]:
    """Returns the reasons of the halts that it has lifted."""
    ledgers, doubt = _find_ledgers(config)
    if fleet := CONFIG.fleet_of(config):
        return resume_with_fleet(fleet, ledgers)
    if doubt:
        raise UsageError(f"nothing was resumed: {doubt}")
    return lift_switches(ledgers)


def resume_with_fleet(fleet: Fleet, ledgers: list[Path]) -> list[str]:
    """This host's switch goes first, or its bot could halt the fleet again with it."""
    used = [path for path in ledgers if path.exists() or KillSwitch(path).reason()]
    with resuming(fleet) as reasons:
        reasons += lift_switches(used)
    return list(dict.fromkeys(reasons))


def lift_switches(ledgers: list[Path]) -> list[str]:
    reasons = []
    for path in ledgers:
        switch = KillSwitch(path)
        with Database(path, write=True) as ledger:
            reasons += [*ledger.halt_reasons(), switch.reason()]
            ledger.commit([("", events.Resumed())])
        try:
            switch.lift()
        except OSError as error:
            raise LedgerError(
                f"still halted: cannot write beside {path}: {error.strerror}"
            ) from None
    time.sleep(TAKES_EFFECT_WITHIN)
    return [reason for reason in dict.fromkeys(reasons) if reason]


def await_resumed(path: Path) -> None:
    """Give a running bot a moment to store that it has resumed."""
    began = time.monotonic()
    while is_running(path) and time.monotonic() - began < CONFIRM_WITHIN:
        with Database(path, verify=False) as ledger:
            if not ledger.shows_a_halted_bot() or KillSwitch(path).reason():
                return
        time.sleep(0.05)


def _find_ledgers(config: Path) -> tuple[list[Path], str | None]:
    """The ledgers that this config means, and why we may have missed the bot if we may have."""
    asked = card_for(config)
    bots = running_bots(asked)
    found = [Path(bot.ledger) for bot in bots if bot.was_started_from(asked)]
    named: Path | None
    try:
        named, problem = CONFIG.ledger_path(config), None
    except UsageError as error:
        named, problem = _guess_ledger(config), str(error)
    if named and (named.exists() or not (found or problem)):  # a restart would use this one
        found = list(dict.fromkeys([*found, named]))
    if any(bot.was_started_from(asked) for bot in bots) or any(map(_may_be_running, found)):
        return found, None
    never_used = not (named and named.exists())
    for bot in bots if problem is None else ():
        if bot.is_near(asked) and never_used:
            problem = f"none has run from {config}, but one is running from {bot.config_paths[0]}"
    return found, problem


def _guess_ledger(config: Path) -> Path | None:
    """From a file that is not valid TOML, or is no valid config."""
    try:
        line = _LEDGER_LINE.search(read_text(config))
        written = line[1].strip() if line else DEFAULT_LEDGER
        return resolve(config.absolute().parent, written)
    except (UsageError, ValueError):
        return None


def _may_be_running(path: Path) -> bool:
    try:
        return is_running(path)
    except LedgerError:
        return True


def record_and_confirm(path: Path, reason: str, warn: Warn, *, announced: bool = False) -> Exit:
    running = announced or _may_be_running(path)
    try:
        with Database(path, write=True, verify=False) as ledger:
            ledger.commit([("", events.Halted(reason))])
    except LedgerError as error:
        warn(f"the halt holds, but is not in the ledger: {error}")
    began = time.monotonic()
    confirmed, resting = False, dict[str, list[Commitment]]()
    while True:
        with suppress(LedgerError), Database(path, verify=False) as ledger:
            confirmed, resting = ledger.shows_a_halted_bot(), ledger.resting_quotes()
        patience = CANCEL_WITHIN if resting else 0 if confirmed else CONFIRM_WITHIN
        if not running or time.monotonic() - began >= patience:
            break
        time.sleep(0.05)
    if not running:
        warn(f"no bot is running on {path}; one that starts will be halted")
    elif not confirmed:
        warn("the bot has not confirmed; it may be blocked, and will sign nothing when it wakes")
    for venue, quotes in resting.items():
        warn(describe_resting(venue, quotes))
    return Exit.UNKNOWN if running and resting else Exit.OK
