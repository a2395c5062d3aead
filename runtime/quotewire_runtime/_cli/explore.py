import json
import math
import os
import secrets
import shlex
import sys
from importlib import resources
from pathlib import Path
from random import Random
from typing import Annotated, Any

import typer

from quotewire import UsageError, testing
from quotewire_runtime._cli.shared import (
    FIRST_VENUE,
    AsJson,
    OptionalVenue,
    VenueOption,
    own_flags,
    show_rows,
    with_flags,
)
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._config.reader import choice, number
from quotewire_runtime._observe import logs
from quotewire_runtime._venues import VENUES
from quotewire_runtime._venues.venue import SIM_PORT


def demo(
    venue: VenueOption = FIRST_VENUE,
    seconds: Annotated[
        float | None,
        typer.Option(min=0, help="How long to run: 12, or with --dashboard until Ctrl-C."),
    ] = None,
    dashboard: Annotated[bool, typer.Option("--dashboard", help="Serve its web page too.")] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65_535, help="The dashboard's. 0 picks a free one.")
    ] = 0,
    as_json: AsJson = False,
) -> None:
    """Watch the bot trade on a simulated venue. Needs no set-up."""
    from quotewire_runtime._bot.signals import run_until_signalled
    from quotewire_runtime._tools.demo import Demo, summary_rows

    if seconds is None:
        seconds = math.inf if dashboard else 12
    if not seconds >= 0:
        raise UsageError("--seconds must be a number")
    logs.configure("error")
    show = Demo(str(venue), seconds, quiet=as_json, dashboard_port=port if dashboard else None)
    code, figures = run_until_signalled(show.run)
    if as_json:
        print(json.dumps(figures))
    else:
        print("\nSummary (a simulated venue; profit here promises nothing)")
        show_rows(summary_rows(figures))
    raise typer.Exit(code)


def init(
    directory: Annotated[Path, typer.Argument(help="Where to write them.")] = Path(),
    venue: VenueOption = FIRST_VENUE,
    port: Annotated[int, typer.Option(min=1, max=65_535, help="The simulator's.")] = SIM_PORT,
) -> None:
    """Write a config and a strategy that work against `quotewire sim`."""
    chosen, templates = VENUES[venue], resources.files("quotewire_runtime.templates")
    config, strategy = directory / "quotewire.toml", directory / "strategy.py"
    sources = {
        config: chosen.config_template.replace(f":{SIM_PORT}", f":{port}").encode(),
        strategy: templates.joinpath(chosen.strategy_template).read_bytes(),
    }
    if existing := [str(path) for path in sources if path.exists()]:
        raise UsageError(
            f"{existing[0]} exists, and init overwrites nothing; name another directory"
        )
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for path, source in sources.items():
            path.write_bytes(source)
    except OSError as error:
        raise UsageError(f"cannot write to {directory}: {error.strerror}") from None
    new_key = '$(python3 -c "import secrets; print(secrets.token_hex())")'
    exports = " ".join(f"{name}={value or new_key}" for name, value in chosen.simulator_secrets)
    print(f"Wrote {config} and {strategy}. To try them with a throwaway key:\n")
    print("  quotewire sim &" if port == SIM_PORT else f"  quotewire sim --port {port} &")
    print(f"  export {exports}\n  quotewire run {shlex.quote(str(config))} --live")
    if port == SIM_PORT:
        print(f"\nFor a simulator on another port than {SIM_PORT}, give init the same --port.")


@with_flags({name: venue.simulation.flags for name, venue in VENUES.items()})
def sim(
    venue: OptionalVenue = None,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 picks a free one.")] = SIM_PORT,
    rate: Annotated[
        float, typer.Option(min=0, max=10_000, help="RFQs a second at each venue.")
    ] = 2,
    fault: Annotated[
        list[str] | None, typer.Option(help="A mishap and its chance, like lose=0.1.")
    ] = None,
    unkind: Annotated[
        bool, typer.Option("--unkind", help="Draw what the venues' documents leave open.")
    ] = False,
    seed: int | None = None,
    **flags: Any,
) -> None:
    """Serve simulated venues (all of them, by default) on a loopback port."""
    import trio

    from quotewire_runtime._bot.signals import StopRequest, run_until_signalled
    from quotewire_runtime._tools.sim import SimServer

    seed, keys = secrets.randbits(63) if seed is None else seed, Keys(os.environ)
    venues: dict[str, testing.Venue] = {}
    for simulation in (VENUES[name].simulation for name in ([venue] if venue else VENUES)):
        venues |= simulation.serve(seed, rate, own_flags(simulation.flags, flags), keys)
    for written in fault or ():
        name, _, chance = written.partition("=")
        try:
            name = choice({known: known for known in vars(testing.Faults())})(name)
            for each in venues.values():
                setattr(each.faults, name, number(0, 1)(chance))
        except UsageError as error:
            raise UsageError(f"--fault {written}: {error}") from None

    for name, each in venues.items() if unkind else ():
        each.habits.draw(Random(f"{seed} {name}"))
        if habits := vars(each.habits):
            print(f"{name} habits: {json.dumps(habits)}", file=sys.stderr)

    async def serve(stop: StopRequest) -> None:
        async with trio.open_nursery() as nursery:
            bound = await nursery.start(SimServer(list(venues.values())).serve, port)
            show_rows(
                {name: f"ws://127.0.0.1:{bound}{v.socket_path}" for name, v in venues.items()}
            )
            sys.stdout.flush()
            await stop.wait()
            nursery.cancel_scope.cancel()

    logs.configure("warning")
    run_until_signalled(serve)


def decode(
    data: Annotated[str, typer.Argument(help="Base64, hex or a JSON frame; - reads stdin.")],
    as_json: AsJson = False,
) -> None:
    """Explain a binary RFQ or quote, or any venue's frame."""
    from quotewire_runtime._tools.decode import explain

    text = sys.stdin.buffer.read().decode("utf-8-sig", "replace") if data == "-" else data
    print(json.dumps(explain(text), indent=None if as_json else 2))
