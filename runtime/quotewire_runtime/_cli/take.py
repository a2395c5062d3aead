import json
import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from quotewire import UsageError, events
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.log import redact
from quotewire_runtime._base.text import either, jsonable
from quotewire_runtime._cli.shared import (
    AsJson,
    ConfigPath,
    OptionalVenue,
    own_flags,
    show_rows,
    warn,
    with_flags,
)
from quotewire_runtime._observe import logs
from quotewire_runtime._venues import CONFIG, VENUES
from quotewire_runtime._venues.taker import NOT_SENT, Result

TAKERS = {name: venue.taker for name, venue in VENUES.items() if venue.taker}
_LEGS = "; ".join(
    f"on {name.title()}, {taker.leg_example}" for name, taker in TAKERS.items() if taker.leg_example
)

RequestId = Annotated[str, typer.Argument(help="The request_id that `take` printed.")]


@with_flags({name: taker.flags for name, taker in TAKERS.items()})
def take(
    config: ConfigPath,
    leg: Annotated[list[str], typer.Option(help=f"Repeat it for each leg: {_LEGS}.")],
    venue: OptionalVenue = None,
    timeout: Annotated[float, typer.Option(min=0.1, max=600, help="Seconds to keep trying.")] = 30,
    live: Annotated[
        bool, typer.Option("--live", help="Send the order. This spends money.")
    ] = False,
    as_json: AsJson = False,
    **flags: Any,
) -> None:
    """Show an order, and with --live send it and wait for the outcome."""
    given = {name: own_flags(taker.flags, flags) for name, taker in TAKERS.items()}
    meant = [name for name, own in given.items() if any(vars(own).values())]
    chosen = venue or (meant[-1] if meant else None)
    if set(meant) - {chosen} and chosen in TAKERS:
        raise UsageError(f"some of these options are not for {chosen}; see `quotewire take --help`")
    chosen, run = _prepare(config, "take", chosen, as_json, "info")
    result = run(leg, given[chosen], timeout, live)
    reply = result.ending.reply if isinstance(result.ending, events.TakerDone) else {}
    if reply.get("status") == NOT_SENT and not as_json:
        print("Not sent. Add --live to send it.")
        raise typer.Exit
    _finish(result, as_json)


def order(config: ConfigPath, request_id: RequestId, as_json: AsJson = False) -> None:
    """Follow an earlier order to its final status."""
    _finish(_prepare(config, "order", None, as_json)[1](request_id), as_json)


def cancel(
    config: ConfigPath, request_id: RequestId, venue: OptionalVenue = None, as_json: AsJson = False
) -> None:
    """Cancel an order or RFQ that is still open."""
    _finish(_prepare(config, "cancel", venue, as_json)[1](request_id), as_json)


def markets(
    config: ConfigPath,
    market_type: Annotated[str | None, typer.Option("--type", help="Like sports.")] = None,
) -> None:
    """List the open event markets, one JSON line each."""
    result = _prepare(config, "markets", None, as_json=True)[1](market_type)
    if not isinstance(result.ending, events.TakerDone):
        _finish(result, as_json=False)
    for market in result.ending.reply["markets"]:
        print(json.dumps(jsonable(market)))


def login(
    config: ConfigPath,
    maker: Annotated[bool, typer.Option("--maker", help="Use the maker's key.")] = False,
    venue: OptionalVenue = None,
    as_json: AsJson = False,
) -> None:
    """Log in, and show what a maker needs: its user_id, or its API credentials."""
    result = _prepare(config, "login", venue, as_json)[1](maker)
    if not result.secrets:
        _finish(result, as_json)
    exports = (f"export {name}={shlex.quote(value)}" for name, value in result.secrets.items())
    print(json.dumps(result.secrets) if as_json else "\n".join(exports))


def _prepare(
    config: Path, command: str, venue: str | None, as_json: bool, log_level: str = "warning"
) -> tuple[str, Callable[..., Result]]:
    """The venue that is named, or else the first that has this command; and its method for it."""
    from quotewire_runtime._tools.jobs import CommandErrand

    settings = CONFIG.load(config)
    able = [name for name, taker in TAKERS.items() if hasattr(taker, command)]
    if venue is not None and venue not in able:
        raise UsageError(f"{command} works on {either(able)}, and not on {venue}")
    wanted = [str(venue)] if venue else able
    if (name := next((name for name in wanted if name in settings.venues), None)) is None:
        sections = either(f"[{name}]" for name in wanted)
        problem = f"this command needs a {sections} section"
        if settings.venues.keys().isdisjoint(able):
            problem = f"{command} does not work on {either(settings.venues)}; {problem}"
        raise UsageError(problem)
    logs.configure(log_level)
    errand = CommandErrand(settings, name, TAKERS[name], quiet=as_json)
    return name, partial(getattr(TAKERS[name], command), settings.venues[name], errand)


def _finish(outcome: Result, as_json: bool) -> NoReturn:
    ending, good = outcome.ending, outcome.good
    if isinstance(ending, events.TakerDone):
        result = ending.reply
        code = Exit.OK if good is None or result.get(outcome.key) in good else Exit.FAILED
    elif isinstance(ending, events.TakerFailed):
        code, result = Exit.FAILED, {"status": "error", "error": ending.error}
        warn(ending.error)
    else:
        code, result = Exit.UNKNOWN, {"status": "unknown", **jsonable(ending)}
        where = f"request_id {ending.request_id}" if ending.request_id else f"nonce {ending.nonce}"
        warning = f"the outcome is unknown ({ending.reason}). The order may have traded"
        advice = f"look up {where} of {ending.user} at the venue before you send another"
        warn(f"{warning}: {advice}")
    if as_json:  # numbers stay numbers, as the venue sent them
        print(redact(json.dumps(result, default=float)))
    elif not isinstance(ending, events.TakerFailed):
        show_rows({key: value for key, value in jsonable(result).items() if value is not None})
    raise typer.Exit(code)
