import dataclasses
import inspect
import json
import os
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from quotewire_runtime._base.text import printable
from quotewire_runtime._venues import VENUES

Command = TypeVar("Command", bound=Callable[..., None])


if TYPE_CHECKING:
    VenueName = str
else:
    VenueName = StrEnum("VenueName", {name: name for name in VENUES})
FIRST_VENUE = VenueName(next(iter(VENUES)))


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class LogFormat(StrEnum):
    HUMAN = "human"
    JSON = "json"


ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML config file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
VenueOption = Annotated[VenueName, typer.Option(case_sensitive=False)]
OptionalVenue = Annotated[
    VenueName | None, typer.Option(case_sensitive=False, help="If there is more than one.")
]
LevelOption = Annotated[LogLevel, typer.Option(case_sensitive=False, envvar="QUOTEWIRE_LOG_LEVEL")]
FormatOption = Annotated[
    LogFormat, typer.Option(case_sensitive=False, envvar="QUOTEWIRE_LOG_FORMAT")
]


def with_flags(by_venue: Mapping[str, type]) -> Callable[[Command], Command]:
    """Add each venue's own flags to a command. They arrive in its `**flags`."""

    def add(command: Any) -> Any:
        *own, _ = inspect.signature(command).parameters.values()
        for venue, flags in by_venue.items():
            for field in dataclasses.fields(flags):
                details = dict(field.metadata)
                option = typer.Option(
                    *details.pop("names"), **details, rich_help_panel=venue.title()
                )
                own.append(
                    inspect.Parameter(
                        field.name,
                        inspect.Parameter.KEYWORD_ONLY,
                        default=field.default,
                        annotation=Annotated[field.type, option],
                    )
                )
        command.__signature__ = inspect.Signature(own)
        command.__annotations__ = {each.name: each.annotation for each in own}
        return command

    return add


def own_flags(kind: type, flags: Mapping[str, Any]) -> Any:
    return kind(**{field.name: flags[field.name] for field in dataclasses.fields(kind)})


def show_rows(rows: dict[str, object] | dict[str, str]) -> None:
    width = max(map(len, rows), default=0) + 2
    for label, value in rows.items():
        shown = json.dumps(value) if isinstance(value, list | dict) else value
        print(printable(f"{label:<{width}}{shown}"))


def keep_stdout_for_the_report() -> IO[str]:
    """From now on, what a strategy prints goes to stderr."""
    out = os.fdopen(os.dup(1), "w", errors="backslashreplace")
    os.dup2(2, 1)
    return out


def warn(text: str) -> None:
    with suppress(OSError):  # the exit code must still tell
        print(f"quotewire: {printable(text)}", file=sys.stderr)
