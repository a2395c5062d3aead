import json
import os
import secrets
import sys
from importlib import resources
from pathlib import Path
from random import Random
from typing import Annotated

import typer

from quotewire import UsageError
from quotewire_runtime._cli.shared import AsJson, OptionalVenue, VenueName, VenueOption, show_rows
from quotewire_runtime._config.reader import choice, number
from quotewire_runtime._observe import logs as _logs


def demo(
    venue: VenueOption = VenueName.LONGSHOT,
    seconds: Annotated[float, typer.Option(min=0, help="How long to run.")] = 12,
    as_json: AsJson = False,
) -> None:
    """Watch the bot trade on a simulated venue. Needs no set-up."""
    from quotewire_runtime._bot.signals import run_until_signalled
    from quotewire_runtime._tools.demo import Demo, summary_rows

    if not seconds >= 0:
        raise UsageError("--seconds must be a number")
    _logs.configure("error")
    code, figures = run_until_signalled(Demo(venue.value, seconds, quiet=as_json).run)
    if as_json:
        print(json.dumps(figures))
    else:
        print("\nSummary (a simulated venue; profit here promises nothing)")
        show_rows(summary_rows(figures))
    raise typer.Exit(code)


def init(
    directory: Annotated[Path, typer.Argument(help="Where to write them.")] = Path(),
    venue: VenueOption = VenueName.LONGSHOT,
) -> None:
    """Write a config and a strategy that work against `quotewire sim`."""
    from quotewire.testing import CoincallVenue

    config, strategy = directory / "quotewire.toml", directory / "strategy.py"
    sources = {
        config: f"{venue}.toml",
        strategy: "parlays.py" if venue == "longshot" else "options.py",
    }
    if existing := [str(path) for path in sources if path.exists()]:
        raise UsageError(
            f"{existing[0]} exists, and init overwrites nothing; name another directory"
        )
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for path, source in sources.items():
            path.write_bytes(
                resources.files("quotewire_runtime.templates").joinpath(source).read_bytes()
            )
    except OSError as error:
        raise UsageError(f"cannot write to {directory}: {error.strerror}") from None
    new_key = '$(python3 -c "import secrets; print(secrets.token_hex())")'
    exports = {
        "longshot": f"MM_PRIVATE_KEY={new_key}",
        "coincall": f"COINCALL_API_KEY={CoincallVenue.KEY} "
        f"COINCALL_API_SECRET={CoincallVenue.SECRET}",
        "derive": f"DERIVE_SESSION_KEY={new_key}",
    }
    print(f"Wrote {config} and {strategy}. To try them with a throwaway key:\n")
    print(f"  quotewire sim &\n  export {exports[venue]}\n  quotewire run {config} --live")


def sim(
    venue: OptionalVenue = None,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 picks a free one.")] = 3001,
    wire_version: Annotated[int, typer.Option(min=1, max=2, help="Longshot's.")] = 1,
    rate: Annotated[
        float, typer.Option(min=0, max=10_000, help="RFQs a second at each venue.")
    ] = 2,
    rivals: Annotated[int, typer.Option(min=0, max=100, help="Rival makers at Longshot.")] = 2,
    allow: Annotated[
        list[str] | None, typer.Option(help="Admit only these Longshot makers.")
    ] = None,
    fault: Annotated[
        list[str] | None, typer.Option(help="A mishap and its chance, like lose=0.1.")
    ] = None,
    unkind: Annotated[
        bool, typer.Option("--unkind", help="Draw what the venues' documents leave open.")
    ] = False,
    seed: int | None = None,
) -> None:
    """Serve simulated venues (all three, by default) on a loopback port."""
    import trio

    from quotewire import testing
    from quotewire_runtime._bot.signals import StopRequest, run_until_signalled
    from quotewire_runtime._config.keys import Keys
    from quotewire_runtime._tools.sim import SimServer

    seed, keys = secrets.randbits(63) if seed is None else seed, Keys(os.environ)
    names = ("COINCALL_API_KEY", "COINCALL_API_SECRET")
    credentials = [keys.secret(name) for name in names] if keys.has(names[0]) else []
    longshot = testing.LongshotVenue(
        wire_version, seed=seed, rfqs_per_second=rate, rivals=rivals, allowed=allow
    )
    venues = {
        "longshot": longshot,
        "feed": testing.FeedVenue(longshot, seed),
        "coincall": testing.CoincallVenue(*credentials, seed=seed, rfqs_per_second=rate),
        "derive": testing.DeriveVenue(seed=seed, rfqs_per_second=rate),
    }
    wanted = {None: tuple(venues), "longshot": ("longshot", "feed")}.get(venue, (venue,))
    venues = {name: each for name, each in venues.items() if name in wanted}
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

    _logs.configure("warning")
    run_until_signalled(serve)


def decode(
    data: Annotated[str, typer.Argument(help="Base64, hex or a JSON frame; - reads stdin.")],
    as_json: AsJson = False,
) -> None:
    """Explain a Longshot RFQ or quote, or any venue's frame."""
    from quotewire_runtime._tools.decode import explain

    text = sys.stdin.buffer.read().decode("utf-8-sig", "replace") if data == "-" else data
    print(json.dumps(explain(text), indent=None if as_json else 2))
