"""The `quotewire` command. Commands import what they need, so that `halt` starts quickly."""

import logging
import os
import sys
import traceback
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from quotewire import UsageError
from quotewire._host import build
from quotewire_runtime._base.errors import Exit, LedgerError, first_error
from quotewire_runtime._base.log import redact
from quotewire_runtime._base.text import printable
from quotewire_runtime._cli import backtest, check, explore, make, operate, take
from quotewire_runtime._cli.shared import warn

_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Try it": (explore.demo, explore.init, explore.sim, explore.decode),
    "Make markets": (check.check, backtest.backtest, make.run, make.watch, make.replay),
    "Operate": (
        *(operate.status, operate.dashboard, operate.reload, operate.halt, operate.resume),
        *(operate.release, operate.rebind, operate.retire, operate.fills),
    ),
    "Take": (take.take, take.order, take.cancel, take.markets, take.login),
}


class _PlainFlags:
    """Typer would show `--live <bool>`, as if the flag took a value."""

    def get_params(self, ctx: Any) -> Any:
        params = super().get_params(ctx)  # type: ignore[misc]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = ""
        return params


class _Command(_PlainFlags, TyperCommand):
    pass


class _Group(_PlainFlags, TyperGroup):
    pass


app = typer.Typer(
    cls=_Group,
    help="Quote request-for-quote venues from Python.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would show local variables, and so keys
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"quotewire {build.VERSION} {build.build_name()}")
        if build.why_pure not in (None, build.BY_CHOICE):
            warn(f"this is {build.describe_build()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_show_version,
            is_eager=True,
            help="Show the version, and which build runs.",
        ),
    ] = False,
) -> None:
    pass


for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command(cls=_Command, rich_help_panel=_panel)(_command)


def run_cli() -> int:
    try:
        app(prog_name="quotewire")
    except SystemExit as leaving:
        return int(leaving.code or 0)
    except Exception as caught:
        return _report(caught)
    finally:
        logging.shutdown()
    return Exit.OK


def _report(caught: Exception) -> Exit:
    error = first_error(caught)
    if isinstance(error, BrokenPipeError):  # as in `quotewire demo | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return Exit.OK
    if isinstance(error, UsageError | LedgerError):
        warn(redact(str(error)))
        return Exit.USAGE if isinstance(error, UsageError) else Exit.LEDGER
    lines = redact("".join(traceback.format_exception(caught))).splitlines()
    print(
        *map(printable, lines),
        "quotewire: this is a bug; please report it",
        sep="\n",
        file=sys.stderr,
    )
    return Exit.FAILED
