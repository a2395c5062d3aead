import json
import os
import sys
import threading
from contextlib import suppress
from functools import partial
from typing import Annotated

import typer

from quotewire import UsageError
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.text import printable
from quotewire_runtime._bot import halting
from quotewire_runtime._cli.shared import AsJson, ConfigPath, OptionalVenue, warn
from quotewire_runtime._venues import CONFIG, VENUES


def status(config: ConfigPath, as_json: AsJson = False) -> None:
    """Show exposure, quotes, fills and profit, with the bot up or down."""
    from quotewire_runtime._observe.status import Subject, read_status
    from quotewire_runtime._observe.status_text import describe_status

    venues = read_status(Subject.at(config), warn)
    print(
        json.dumps(venues)
        if as_json
        else "\n\n".join(map(describe_status, venues, venues.values()))
    )


def dashboard(
    config: ConfigPath,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 picks a free one.")] = 9465,
) -> None:
    """Serve a live web page about the bot, to this machine only."""
    from quotewire_runtime._observe.dashboard import serving
    from quotewire_runtime._observe.status import Subject

    Subject.at(config)  # a mistake is better told here than on the page
    os.nice(10)  # on a small machine, the bot comes first
    with serving(partial(Subject.at, config.absolute()), port) as url:
        print(f"The dashboard is at {url} until you press Ctrl-C.", flush=True)
        threading.Event().wait()


def reload(config: ConfigPath) -> None:
    """Apply the file's limits and params to the running bot, with no reconnect."""
    from quotewire_runtime._bot.reloading import ask_to_reload
    from quotewire_runtime._ledger.mailbox import NoAnswer, NoOutcome

    try:
        reply = ask_to_reload(config)
    except NoAnswer as error:
        warn(str(error))
        raise typer.Exit(Exit.UNKNOWN if isinstance(error, NoOutcome) else Exit.FAILED) from None
    applied = ", ".join(reply.applied)
    print(f"Applied: {applied}." if applied else "No limit or param differs from what is in force.")
    if reply.needs_restart:
        warn(f"not applied, as only a restart can change it: {', '.join(reply.needs_restart)}")
    for sentence in (*reply.remarks, *reply.still_resting):
        warn(sentence)
    raise typer.Exit(Exit.UNKNOWN if reply.still_resting else Exit.OK)


def halt(
    config: ConfigPath,
    reason: Annotated[str, typer.Option(help="Shown by `status`.")] = "halted by an operator",
) -> None:
    """Stop quoting and cancel resting quotes, until `resume`. Survives restarts."""
    code = halting.halt(config, reason, warn)
    with suppress(OSError):
        print("Halted. `quotewire resume` lifts it.")
    raise typer.Exit(code)


def resume(config: ConfigPath) -> None:
    """Lift a halt."""
    reasons = halting.resume(config)
    print("Resumed." if reasons else "Resumed. Nothing was halted.")
    for reason in reasons:
        print(printable(f"Lifted: {reason}"))


def rebind(
    config: ConfigPath,
    venue: OptionalVenue = None,
    any_wallet: Annotated[
        bool, typer.Option("--any-wallet", help="The ledger took the wrong wallet for its owner.")
    ] = False,
) -> None:
    """Keep a ledger although its venue's address, or the same account's API key, has changed."""
    from quotewire_runtime._bot import corrections

    settings = CONFIG.load(config)
    name = venue or (next(iter(settings.venues)) if len(settings.venues) == 1 else None)
    if name is None or name not in settings.venues:
        raise UsageError(f"name the one that changed: --venue {' or '.join(settings.venues)}")
    keep_account = not (any_wallet or VENUES[name].is_known_by_its_key)
    owner = corrections.rebind(settings, name, keep_account=keep_account)
    print(f"The next live run{f' as {owner.account}' if owner else ''} will own the {name} money.")


def release(
    config: ConfigPath,
    ids: Annotated[
        list[str] | None, typer.Argument(help="Ids of unknown quotes or open fills.")
    ] = None,
    all_unknown: Annotated[
        bool, typer.Option("--all-unknown", help="Every unknown quote.")
    ] = False,
) -> None:
    """Stop counting quotes or fills that you have checked at the venue."""
    from quotewire_runtime._bot.corrections import release_exposure

    if not (ids or all_unknown):
        raise UsageError("name the ids to release, or pass --all-unknown")
    print(f"Released {release_exposure(CONFIG.load(config), ids or [], all_unknown, warn)}.")


def retire(
    config: ConfigPath, name: Annotated[str, typer.Argument(help="The member's fleet.name.")]
) -> None:
    """Stop counting what a fleet's dead member may have signed. Check the venue first."""
    from quotewire_runtime._bot.corrections import retire_member

    print(*map(printable, retire_member(CONFIG.load(config), name)), sep="\n")


def fills(config: ConfigPath) -> None:
    """Print every fill as CSV."""
    from quotewire_runtime._observe.export import export_fills

    export_fills(CONFIG.load(config), sys.stdout)
