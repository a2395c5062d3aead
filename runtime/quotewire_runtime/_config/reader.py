"""Turns TOML tables into dataclasses. Every error names the key and the fix."""

import dataclasses
import difflib
import ipaddress
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from pathlib import PurePath
from typing import Any, TypeVar
from urllib.parse import urlsplit

from quotewire import UsageError
from quotewire._host import is_sane, parse_decimal, parse_scaled

T = TypeVar("T")
Parser = Callable[[Any], T]


class _Located(UsageError):
    """An error that already names its key."""


def setting(parse: Parser[T], default: Any = None) -> Any:
    return dataclasses.field(default=default, metadata={"parse": parse})


def section(kind: type, *, optional: bool = False) -> Any:
    return dataclasses.field(default=None if optional else kind(), metadata={"section": kind})


def read_table(kind: type[T], table: object, path: str = "") -> T:
    if not isinstance(table, dict):
        raise _Located(f"{path[:-1]} must be a table: write [{path[:-1]}] on a line of its own")
    fields = {field.name: field.metadata for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    values = {}
    for key, value in table.items():
        if not fields.get(key):
            raise _Located(f"unknown key {path}{key}; {_hint(str(key), kind, path)}")
        if value is None:  # only a dict can say so
            continue
        if "section" in fields[key]:
            values[key] = read_table(fields[key]["section"], value, f"{path}{key}.")
        else:
            try:
                values[key] = fields[key]["parse"](value)
            except UsageError as error:
                # Someone may have pasted a private key where a value belongs.
                reason = re.sub(r"[0-9a-fA-F]{60,}", "[redacted]", str(error))
                raise _Located(f"{path}{key}: {reason}") from None
    return kind(**values)


def _hint(key: str, kind: type, path: str) -> str:
    if path == "notify." and "url" in key.lower():
        return "that is a secret, so it goes in the variable QUOTEWIRE_NOTIFY_URL"
    if re.search("private|secret|password|api_key|session_key", key.lower()):
        return "secrets go in the environment, never in this file"
    here = [field.name for field in dataclasses.fields(kind) if field.metadata]
    nested = {
        inner.name: f"{field.name}.{inner.name}"
        for field in reversed(dataclasses.fields(kind))
        if "section" in field.metadata
        for inner in dataclasses.fields(field.metadata["section"])
    }
    if close := difflib.get_close_matches(key.lower(), [*here, *nested], 1):
        return f"did you mean {path}{close[0] if close[0] in here else nested[close[0]]}?"
    return f"the keys here are {', '.join(here)}"


def text(value: object) -> str:
    value = str(value) if isinstance(value, PurePath) else value
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise UsageError("expected text in quotes")
    return value.strip()


def _digits(value: object) -> str:
    value = Decimal(str(value)) if isinstance(value, float) else value  # as it was typed
    if isinstance(value, bool) or not isinstance(value, str | int | Decimal):
        raise UsageError('expected a number, like 1000 or "1000"')
    return format(value, "f") if is_sane(value) else str(value).strip()


def decimal(value: object) -> Decimal:
    return parse_decimal(_digits(value))


def signed_decimal(value: object) -> Decimal:
    digits = _digits(value)
    return parse_decimal(digits[1:]).copy_negate() if digits[:1] == "-" else parse_decimal(digits)


def usd(value: object) -> Decimal:
    if (amount := decimal(value)) > 10**12:
        raise UsageError("must be at most 1000000000000")
    return amount


def scaled(value: object, places: int) -> int:
    return parse_scaled(_digits(value), places)


def micros(value: object) -> int:
    usd(value)
    return scaled(value, 6)


def number(low: float, high: float) -> Parser[float]:
    def parse(value: object) -> float:
        if not low <= (found := float(signed_decimal(value))) <= high:
            raise UsageError(f"must be from {low:g} to {high:g}, not {found:g}")
        return found

    return parse


def whole(low: int, high: int) -> Parser[int]:
    def parse(value: object) -> int:
        found = signed_decimal(value)
        if found != int(found) or not low <= found <= high:
            raise UsageError(f"must be a whole number from {low} to {high}, not {found}")
        return int(found)

    return parse


def choice(options: dict[str, T]) -> Parser[T]:
    def parse(value: object) -> T:
        word = str(value).strip().lower()
        if word not in options:
            raise UsageError(f"must be one of {', '.join(options)}, not {value!r}")
        return options[word]

    return parse


def one_of(*words: str) -> Parser[str]:
    return choice({word.lower(): word for word in words})


flag = choice({"true": True, "false": False})
signer = one_of("presigned", "deterministic")


def topics(canonical: Callable[[str], str]) -> Parser[tuple[str, ...]]:
    def parse(value: object) -> tuple[str, ...]:
        names: Iterable[object] = value if isinstance(value, list | tuple) else [value]
        if not names:
            raise UsageError("name at least one topic")
        return tuple(canonical(text(name)) for name in names)

    return parse


def table_of(parse_key: Callable[[str], Any], parse_value: Parser[T]) -> Parser[dict[Any, T]]:
    def parse(value: object) -> dict[Any, T]:
        if not isinstance(value, dict):
            raise UsageError("expected a table, like { NAME = 0.5 }")
        parsed = {parse_key(key): parse_value(item) for key, item in value.items()}
        if len(parsed) < len(value):
            raise UsageError("two of its keys mean the same thing")
        return parsed

    return parse


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def url(secure: str | None, plain: str) -> Parser[str]:
    """Where there is a `secure` scheme, the `plain` one is for loopback only."""

    def parse(value: object) -> str:
        found = text(value)
        try:
            parts = urlsplit(found)
            usable = parts.hostname and parts.port != 0 and parts.hostname.encode("idna")
        except ValueError:
            usable = None
        if not (usable and parts.scheme in (secure, plain)) or re.search(r"[^!-~]|#", found):
            raise UsageError(f"expected a URL like {secure or plain}://host/path")
        if "@" in parts.netloc:
            raise UsageError("a URL here must not hold a user name or password")
        if secure and parts.scheme == plain and not is_loopback(parts.hostname or ""):
            raise UsageError(f"{plain}:// is only for loopback; use {secure}://")
        return parts.geturl()

    return parse
