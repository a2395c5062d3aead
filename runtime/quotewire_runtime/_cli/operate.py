import json
import sys
import time
from typing import Annotated

import typer

from quotewire import UsageError, events
from quotewire_runtime import _config
from quotewire_runtime._cli.shared import AsJson, ConfigPath
from quotewire_runtime._errors import LedgerError
from quotewire_runtime._ledger import Ledger
from quotewire_runtime._switch import KillSwitch

TAKES_EFFECT_WITHIN = 0.1


def status(config: ConfigPath, as_json: AsJson = False) -> None:
    """Show exposure, fills and profit, with the bot up or down."""
    from quotewire_runtime._status import describe_status, read_status

    venues = read_status(_config.load(config))
    print(
        json.dumps(venues)
        if as_json
        else "\n\n".join(map(describe_status, venues, venues.values()))
    )


def halt(
    config: ConfigPath,
    reason: Annotated[str, typer.Option(help="Shown by `status`.")] = "halted by an operator",
) -> None:
    """Stop quoting and cancel resting quotes, until `resume`. Survives restarts."""
    path = _config.ledger_path(config)
    try:
        KillSwitch(path).throw(reason)
    except OSError as error:
        raise LedgerError(
            f"NOT halted: cannot write beside {path}: {error.strerror}; stop the bot"
        ) from None
    try:
        with Ledger(path, write=True) as ledger:
            ledger.commit([("", events.Halted(reason))])
    except LedgerError as error:
        print(f"quotewire: the halt holds, but is not in the ledger: {error}", file=sys.stderr)
    time.sleep(TAKES_EFFECT_WITHIN)
    print("Halted. `quotewire resume` lifts it.")


def resume(config: ConfigPath) -> None:
    """Lift a halt."""
    path = _config.ledger_path(config)
    with Ledger(path, write=True) as ledger:
        ledger.commit([("", events.Resumed())])
    try:
        KillSwitch(path).lift()
    except OSError as error:
        raise LedgerError(f"still halted: cannot write beside {path}: {error.strerror}") from None
    time.sleep(TAKES_EFFECT_WITHIN)
    print("Resumed.")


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
    from quotewire_runtime._status import release_exposure

    if not (ids or all_unknown):
        raise UsageError("name the ids to release, or pass --all-unknown")
    print(f"Released {release_exposure(_config.load(config), ids or [], all_unknown)}.")


def fills(config: ConfigPath) -> None:
    """Print every fill as CSV."""
    from quotewire_runtime._status import export_fills

    export_fills(_config.load(config), sys.stdout)
