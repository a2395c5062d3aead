"""Text on its way in from people's files, and on its way out to terminals and logs."""

import codecs
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from enum import Enum
from pathlib import Path
from typing import Any
from uuid import UUID

from msgspec import Struct

from quotewire import Commitment, Event, UsageError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_DEPTH = 12


def encoding_of(start: bytes) -> str:
    """From a file's first bytes."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    if encoding is None and b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return encoding or "utf-8"


def read_text(path: Path, called: str | None = None) -> str:
    """Read a file as an editor may have saved it. Errors name it as `called`."""
    called = called or str(path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {called}: {error.strerror}") from None
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{called}, line {line}: not UTF-8; save the file as UTF-8") from None
    return re.sub(
        r"\r+\n?", lambda m: "\n" * (1 if "\n" in m[0] else len(m[0])), text.lstrip("\ufeff")
    )


def printable(text: str) -> str:
    """Spell out control characters, so that a venue's words cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def either(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} or {last}" if first else last


def describe_resting(venue: str, quotes: Sequence[Commitment]) -> str:
    names = ", ".join(quote.quote_id or f"one on RFQ {quote.request_id}" for quote in quotes)
    return f"{len(quotes)} of our quotes may remain at {venue}; cancel them there: {names}"


def event_name(event: Event) -> str:
    return re.sub(r"(?<=.)([A-Z])", r"_\1", type(event).__name__).lower()


def jsonable(value: Any, name: str = "", depth: int = 0) -> Any:
    """Ids and decimals become strings, which no JSON parser can round."""
    if depth > _MAX_DEPTH:
        return "..."
    if isinstance(value, Struct):
        value = {field: getattr(value, field) for field in value.__struct_fields__}
    match value:
        case dict():
            shown = ((str(key), item) for key, item in value.items() if not isinstance(item, bytes))
            return {key: jsonable(item, key, depth + 1) for key, item in shown}
        case list() | tuple():
            return [jsonable(item, "", depth + 1) for item in value]
        case Enum():
            return value.value if isinstance(value, str) else value.name
        case Decimal():
            return format(value, "f") if abs(value.adjusted()) < 40 else str(value)
        case UUID():
            return str(value)
        case int() if name in ("id", "nonce") or name.endswith("_id"):
            return str(value)
    return value
