"""Recordings: a header line, then one JSON line for each engine input and each decision."""

import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import msgspec

from quotewire import Event, HttpRequest, Snapshot, UsageError, events
from quotewire._host import UNREADABLE, load, refuse_deep
from quotewire_runtime._base.log import log, redact
from quotewire_runtime._base.text import encoding_of
from quotewire_runtime._base.writer import BackgroundWriter
from quotewire_runtime._config import params
from quotewire_runtime._net.dispatch import Dispatcher, Input
from quotewire_runtime._venues import VENUES

FORMAT, VERSION = "quotewire-recording", 1

_FROM_THE_STRATEGY = ("answer", "reprice", "withdraw")  # a replay asks its own
_SESSION_TOKEN = re.compile(r'("session_token"\s*:\s*")(?:[^"\\]|\\.)*')


class Header(msgspec.Struct):
    format: str
    version: int
    config: dict[str, Any]
    directory: str
    live: bool
    seed: int
    snapshots: dict[str, Snapshot]
    estimates: dict[str, str] = {}
    has_market_data: bool = False


class Line(msgspec.Struct, array_like=True):
    engine: str
    kind: str  # the name of an engine's method, or "decision"
    monotonic: float
    wall_ms: int
    args: list[Any]


def decision_of(venue: str, event: Event) -> tuple[str, str] | None:
    """An RFQ's id, and what was done about it."""
    if isinstance(event, events.NewQuote) and (ours := VENUES[venue].describe(event)):
        return ours[0], f"quote {ours[1]}"
    if isinstance(event, events.Skipped) and event.request_id:
        return event.request_id, f"skip {event.reason} {event.detail}".strip()
    return None


def route_of(request: HttpRequest) -> str:
    return f"{request.method} {request.url}"


class Recorder:
    def __init__(
        self, path: Path, header: Header, drivers: Mapping[str, Dispatcher], limit_mb: float
    ) -> None:
        try:
            if path.is_file() and path.stat().st_size:
                raise UsageError(f"--record: {path} exists; choose another name or remove it")
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
        except OSError as error:
            raise UsageError(f"--record: cannot write {path}: {error.strerror}") from None
        self._writer = BackgroundWriter(descriptor)
        self._entries: list[Input] = []
        self._names = {driver: name for name, driver in drivers.items()}
        self._cut = False
        self._limit_mb = limit_mb
        header = msgspec.structs.replace(header, config=_safe_config(header.config))
        self._writer.write(first_line := msgspec.json.encode(header) + b"\n")
        self._bytes_left = limit_mb * 1e6 - len(first_line)
        for driver in drivers.values():
            driver.inputs = self._entries
            driver.observers.append(partial(self._observe, driver))

    def _observe(self, driver: Dispatcher, event: Event) -> None:
        if decision := decision_of(self._names[driver], event):
            self._entries.append((driver, "decision", driver.engine.now, *decision))

    def write_pending(self) -> None:
        """Encode here, well after the engine has acted, and so learnt any secret in the input."""
        lines = [
            Line(self._names[driver], kind, at.monotonic, at.wall_ms, _safe(driver, kind, args))
            for driver, kind, at, *args in self._entries
            if kind not in _FROM_THE_STRATEGY and not self._cut
        ]
        self._entries.clear()
        data = msgspec.json.Encoder().encode_lines(lines)
        self._bytes_left -= len(data)
        if data and self._bytes_left < 0:
            self._stop(f"it has reached {self._limit_mb:g} MB; see --record-limit")
        elif data and not self._writer.write(data):
            self._stop(self._writer.error or "the disk is too slow")

    def _stop(self, why: object) -> None:
        self._cut = True  # a gap would replay wrongly; a cut does not
        log.error("the recording has stopped: %s", why)

    def close(self) -> None:
        self.write_pending()
        self._writer.flush()


def _safe(driver: Dispatcher, kind: str, args: Sequence[Any]) -> list[Any]:
    def clean(value: Any) -> Any:
        if not isinstance(value, str):
            return None if isinstance(value, bytes) else value
        if "session_token" in value:
            value = _SESSION_TOKEN.sub(r"\1[redacted]", value)
        return redact(driver.engine.redact(value))

    if kind == "_take_share":
        return list(args)
    if kind == "reload":
        return [_safe_config(*args)]
    if kind == "http_reply":
        reply, request = args
        body = reply.body.decode(errors="replace")
        args = (request.id, route_of(request), reply.status, body, reply.retry_after, reply.error)
    return [clean(value) for value in args]


def _safe_config(table: dict[str, Any]) -> Any:
    def spell(key: str, value: object) -> object:
        if isinstance(value, str):  # a URL's query may hold a token
            return redact(value.partition("?")[0] if key.endswith("url") else value)
        return format(value, "f") if isinstance(value, Decimal) else value

    return params.map_values(params.to_json(table), spell)


def _lines_of(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """By number. An editor may have added blank ones, or saved it in another encoding."""
    buffered = io.BufferedReader(cast(io.RawIOBase, file))
    text = io.TextIOWrapper(buffered, encoding_of(buffered.peek(4)), errors="surrogateescape")
    with suppress(UnicodeError):  # UTF-16 that was cut within a character
        for number, line in enumerate(text, 1):
            if line := line.lstrip("\ufeff").strip():
                yield number, line.encode(errors="surrogateescape")


class Reader:
    """`cut_at` is the number of the first line that could not be read, once it is reached."""

    def __init__(self, file: IO[bytes]) -> None:
        self._lines = _lines_of(file)
        self.cut_at: int | None = None
        _, first = next(self._lines, (0, b""))
        try:
            stamp = load(first)
            if stamp["format"] != FORMAT:
                raise ValueError
            if stamp["version"] == VERSION:
                self.header = msgspec.json.decode(first, type=Header)
                self.header.config = params.from_json(self.header.config)
                return
        except (*UNREADABLE, KeyError, TypeError):
            raise UsageError("this is not a Quotewire recording") from None
        raise UsageError(f"this recording is version {stamp['version']}; upgrade Quotewire")

    def __iter__(self) -> Iterator[tuple[int, Line]]:
        decode = msgspec.json.Decoder(Line).decode
        for number, text in self._lines:
            try:
                refuse_deep(text)
                line = decode(text)
            except UNREADABLE:
                self.cut_at = number
                return
            yield number, line
