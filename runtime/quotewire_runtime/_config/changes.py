"""How a config differs from the one that a bot runs on, and which of that a reload can apply."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from pathlib import Path
from typing import Any

from quotewire._host import plain
from quotewire_runtime._config.file import Config

RELOADABLE = ("limits", "params")  # within a venue's section

Fingerprints = dict[str, str]  # by dotted key. They are stored, and a value may hold a secret


@dataclasses.dataclass(frozen=True)
class Changes:
    reload: list[str] = dataclasses.field(default_factory=list)
    restart: list[str] = dataclasses.field(default_factory=list)


def fingerprints(config: Config) -> Fingerprints:
    top = {"ledger": config.ledger, "metrics": config.metrics, "notify": config.notify}
    values = dict(_flatten("", top | {"fleet": config.fleet} | config.venues))
    for name, section in config.venues.items():
        source = (section.strategy or "").rpartition(":")[0].strip()
        with suppress(OSError):  # an edit to its code needs a restart as well
            code = (config.directory / source).read_bytes() if source.endswith(".py") else b""
            values[f"{name}.strategy"] = (section.strategy, code)
    return {
        key: hashlib.sha256(spelling(value).encode(errors="replace")).hexdigest()[:10]
        for key, value in values.items()
    }


def changes(running: Fingerprints, file: Fingerprints) -> Changes:
    whole_sections = running.keys() ^ file.keys()
    found = Changes()
    for key in running | file:
        section, _, rest = key.partition(".")
        if running.get(key) != file.get(key) and not (rest and section in whole_sections):
            is_reloadable = section == "notify" or rest.partition(".")[0] in RELOADABLE
            (found.reload if is_reloadable else found.restart).append(key)
    return found


def _flatten(prefix: str, table: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
    for name, value in table.items():
        if dataclasses.is_dataclass(value):
            yield prefix + name, True
            yield from _flatten(f"{prefix}{name}.", vars(value))
        elif value is not None and value != {}:
            yield prefix + name, value


def spelling(value: object) -> str:
    """The same for any way of writing one value."""
    match value:
        case dict():
            return repr(sorted((repr(key), spelling(item)) for key, item in value.items()))
        case list() | tuple():
            return repr(list(map(spelling, value)))
        case Decimal():
            return plain(value)
        case str() | bytes() | int() | float() | date() | time() | Path():
            return repr(value)
    return type(value).__name__  # a config that is a dict may hold any object
