import json
import os
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from quotewire import UsageError
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.text import printable
from quotewire_runtime._cli.shared import (
    AsJson,
    ConfigPath,
    FormatOption,
    LevelOption,
    LogFormat,
    LogLevel,
    OptionalVenue,
    show_rows,
)
from quotewire_runtime._observe import logs
from quotewire_runtime._observe.stats import describe_latency, percentiles_us
from quotewire_runtime._venues import CONFIG

if TYPE_CHECKING:
    from quotewire_runtime._tools.player import Outcome

SHOWN_DIFFERENCES = 20


def run(
    config: ConfigPath,
    live: Annotated[bool, typer.Option("--live", help="Send quotes. This risks money.")] = False,
    record: Annotated[Path | None, typer.Option(help="Keep the inputs, for `replay`.")] = None,
    record_limit: Annotated[
        float, typer.Option(min=0.01, metavar="MB", help="Stop recording at this size.")
    ] = 1000,
    log_level: LevelOption = LogLevel.INFO,
    log_format: FormatOption = LogFormat.HUMAN,
) -> None:
    """Run the maker bot. Without --live it logs in and prices, and sends no quote."""
    from quotewire_runtime._bot.plan import Plan
    from quotewire_runtime._bot.runner import Runner
    from quotewire_runtime._bot.signals import leave_soon, run_until_signalled, shield_workers
    from quotewire_runtime._config.keys import Keys
    from quotewire_runtime._observe.screen import has_screen

    if not record_limit > 0:
        raise UsageError("--record-limit must be a number")
    logs.configure(log_level, log_format is LogFormat.JSON)
    shield_workers()
    plan = Plan(CONFIG.load(config), Keys(os.environ), quoting=True, live=live)
    bot = Runner(plan, record, record_limit, config_file=config.absolute())
    view = None
    if log_format is LogFormat.HUMAN and has_screen():
        view = bot.live_view(f"Quotewire on {printable(str(config))}. Ctrl-C stops it.")
    raise typer.Exit(run_until_signalled(partial(bot.run, on_done=leave_soon, view=view)))


def watch(
    config: ConfigPath,
    log_level: LevelOption = LogLevel.INFO,
    log_format: FormatOption = LogFormat.HUMAN,
) -> None:
    """Print each event as a JSON line. Read-only."""
    from quotewire_runtime._bot.crew import Watcher
    from quotewire_runtime._bot.plan import Plan
    from quotewire_runtime._bot.signals import run_until_signalled
    from quotewire_runtime._config.keys import Keys

    logs.configure(log_level, log_format is LogFormat.JSON)
    plan = Plan(CONFIG.load(config), Keys(os.environ), quoting=False)
    raise typer.Exit(run_until_signalled(Watcher(plan).run))


def replay(
    file: Annotated[Path, typer.Argument(help="From `run --record`.")],
    strategy: Annotated[str | None, typer.Option(help="Default: the one that ran.")] = None,
    venue: OptionalVenue = None,
    as_json: AsJson = False,
) -> None:
    """Rerun a recording offline, and show which decisions differ."""
    from quotewire_runtime._bot.signals import leave_soon
    from quotewire_runtime._tools.replay import replay as rerun

    def finish(outcome: "Outcome") -> None:
        _show_replay(outcome, as_json)
        sys.stdout.flush()
        leave_soon(Exit.OK)

    logs.configure("warning")
    try:
        with file.open("rb") as source:
            rerun(source, strategy, venue, finish)
    except OSError as error:
        raise UsageError(f"cannot read {file}: {error.strerror}") from None


def _show_replay(outcome: "Outcome", as_json: bool) -> None:
    differences, latency = outcome.differences, percentiles_us(outcome.latencies)
    counts = {"rfqs": len(outcome.recorded | outcome.replayed), "different": len(differences)}
    if as_json:
        rest: dict[str, object] = {
            "decode_to_quote_us": latency,
            "cut_at_line": outcome.cut_at_line,
        }
        rest |= outcome.profit.figures()
        return print(json.dumps(counts | rest | {"differences": differences}))
    for item in differences[:SHOWN_DIFFERENCES]:
        print(printable(f"{item['request_id']}: {item['recorded']} -> {item['replayed']}"))
    if len(differences) > SHOWN_DIFFERENCES:
        print("... --json lists them all")
    if outcome.cut_at_line:
        print(f"The recording is cut off at line {outcome.cut_at_line}; replayed up to there.")
    return show_rows(
        {**counts, "decode to quote": describe_latency(latency), **outcome.profit.rows()}
    )
