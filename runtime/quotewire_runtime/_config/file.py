"""A whole config: the ledger, metrics, notifications, the fleet, and a section for each venue."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, make_dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from quotewire import UsageError
from quotewire_runtime._base.text import either, read_text
from quotewire_runtime._config import reader as read
from quotewire_runtime._config.params import with_floats
from quotewire_runtime._config.reader import section, setting
from quotewire_runtime._config.section import Section, required

DEFAULT_LEDGER = "quotewire.db"

# A file's path, or what `tomllib` would read from it.
ConfigSource = str | Path | Mapping[str, Any]


@dataclass(frozen=True)
class Metrics:
    host: str = setting(read.text, "127.0.0.1")
    port: int = setting(read.whole(0, 65_535), 9464)


@dataclass(frozen=True)
class Notify:
    fills: bool = setting(read.flag, False)
    daily_summary: bool = setting(read.flag, False)


def _database_url(value: object) -> str:
    """No message may repeat it, in case it holds a password."""
    if not (isinstance(value, str) and re.match(r"\s*(postgres(ql)?://|\w+\s*=)", value)):
        raise UsageError('must be a PostgreSQL URL, like "postgresql://bot@db.example/quotes"')
    if re.search(r"://[^/@]*:.*@|password\s*=", unquote(value), re.IGNORECASE):
        raise UsageError("must hold no password; put that in PGPASSWORD or in ~/.pgpass")
    if not unquote(value, errors="surrogateescape").strip().isprintable():
        raise UsageError("holds a character, or a % code, that is no text")
    return value.strip()


def _member_name(value: object) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name := read.text(value).lower()):
        raise UsageError("must be one word of letters, digits, dots and dashes")
    return name


@dataclass(frozen=True)
class Fleet:
    url: str | None = setting(_database_url)
    name: str | None = setting(_member_name)
    split: bool = setting(read.flag, False)

    def required_url(self) -> str:
        return required(self.url, "fleet.url", '"postgresql://bot@db.example/quotes"')

    def required_name(self) -> str:
        return required(self.name, "fleet.name", '"btc"')


@dataclass(frozen=True)
class Config:
    ledger: Path
    venues: dict[str, Section]
    metrics: Metrics | None
    notify: Notify
    directory: Path
    table: dict[str, Any]  # as it was written
    fleet: Fleet | None = None

    def path(self, written: str) -> Path:
        return resolve(self.directory, written)


class ConfigFormat:
    def __init__(self, sections: Mapping[str, type[Section]]) -> None:
        self._names = list(sections)
        self.keys: type[Any] = make_dataclass(
            "Keys",
            [
                ("ledger", str, setting(read.text, DEFAULT_LEDGER)),
                *((name, kind, section(kind, optional=True)) for name, kind in sections.items()),
                ("metrics", Metrics, section(Metrics, optional=True)),
                ("fleet", Fleet, section(Fleet, optional=True)),
                ("notify", Notify, section(Notify)),
            ],
        )

    def load(self, source: ConfigSource) -> Config:
        """Paths in a file are relative to it, and in a table to the working directory."""
        if isinstance(source, Mapping):
            return self.from_table(dict(source), Path.cwd())
        if not isinstance(source, str | Path):
            raise UsageError(f"a config is a path or a dict, not a {type(source).__name__}")
        return self.from_text(read_text(Path(source)), Path(source))

    def from_text(self, text: str, path: Path) -> Config:
        return self.from_table(_parse(text, path), path.absolute().parent)

    def from_table(self, table: dict[str, Any], directory: Path) -> Config:
        top = read.read_table(self.keys, table)
        venues = {name: found for name in self._names if (found := getattr(top, name))}
        if not venues:
            sections = either(f"[{name}]" for name in self._names)
            raise UsageError(f"the config has no venue; add {sections}")
        for name, found in venues.items():
            found.check(name)
        ledger = resolve(directory, top.ledger)
        return Config(ledger, venues, top.metrics, top.notify, directory, table, top.fleet)

    def ledger_path(self, path: Path) -> Path:
        """Reads that one key, so that a mistake elsewhere cannot jam the kill switch."""
        table = _parse(read_text(path), path)
        top = read.read_table(self.keys, {"ledger": table.get("ledger", DEFAULT_LEDGER)})
        ledger = resolve(path.absolute().parent, top.ledger)
        if not ledger.exists():  # perhaps `ledger` is what was mistyped
            self.from_table(table, path.parent)
        return ledger

    def fleet_of(self, path: Path) -> Fleet | None:
        """Reads that one section, for the same reason. None if the file cannot have one."""
        source = ""
        try:
            table = _parse(source := read_text(path), path)
        except UsageError:
            if re.search(r"""(?m)^[\s\["']*fleet\b""", source):
                raise
            return None
        section = table.get("fleet")
        if not isinstance(section, dict):
            return None
        return read.read_table(
            Fleet, {key: section[key] for key in section.keys() & {"url"}}, "fleet."
        )


def resolve(directory: Path, written: str) -> Path:
    return (directory / (Path(written).expanduser() if written[:2] == "~/" else written)).resolve()


def _parse(source: str, path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(source, parse_float=Decimal)
        for each in table.values():
            if isinstance(each, dict) and "params" in each:
                each["params"] = with_floats(each["params"])
    except (ValueError, RecursionError, ArithmeticError) as error:
        curly = "; use straight quotes" if re.search("[\u201c\u201d\u2018\u2019]", source) else ""
        raise UsageError(f"{path} is not valid TOML: {error}{curly}") from None
    return table
