import json
import sys
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from quotewire_runtime._base.text import printable


class VenueName(StrEnum):
    LONGSHOT = "longshot"
    COINCALL = "coincall"
    DERIVE = "derive"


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


def show_rows(rows: dict[str, object] | dict[str, str]) -> None:
    width = max(map(len, rows), default=0) + 2
    for label, value in rows.items():
        shown = json.dumps(value) if isinstance(value, list | dict) else value
        print(printable(f"{label:<{width}}{shown}"))


def warn(text: str) -> None:
    with suppress(OSError):  # the exit code must still tell
        print(f"quotewire: {printable(text)}", file=sys.stderr)
