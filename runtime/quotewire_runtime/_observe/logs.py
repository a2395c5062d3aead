"""Logs for people or for machines, on stderr. They never block, and never show a secret."""

import json
import logging
import threading
import time
import traceback
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from quotewire import Event, events
from quotewire._core.machine import MIN_SECRET_LENGTH
from quotewire.longshot import LoggedIn, OrderSubmitted, Quoted
from quotewire_runtime._base.text import event_name, jsonable, printable
from quotewire_runtime._base.writer import BackgroundWriter

LINES_PER_PERIOD, PERIOD = 5, 10.0  # for each kind of event that a peer could flood us with

log = logging.getLogger("quotewire")
_secrets: set[str] = set()

_LEVELS: dict[type, int] = {
    **dict.fromkeys((events.Ready, events.Filled, events.Settled, events.Resumed), logging.INFO),
    **dict.fromkeys((events.FillAmended, events.FillReleased, events.Stopped), logging.INFO),
    **dict.fromkeys((LoggedIn, OrderSubmitted), logging.INFO),
    **dict.fromkeys((events.Disconnected, events.Ignored, events.VenueError), logging.WARNING),
    **dict.fromkeys((events.Notice, events.Halted), logging.WARNING),
    **dict.fromkeys((events.QuoteRejected, events.QuoteUnknown), logging.WARNING),
}
_SKIP_LEVELS = {
    events.SkipReason.STRATEGY_ERROR: logging.ERROR,
    events.SkipReason.INVALID_QUOTE: logging.WARNING,
    events.SkipReason.UNREADABLE: logging.DEBUG,  # already logged as an ignored message
}
_ROUTINE = frozenset((Quoted, events.QuoteAccepted, events.QuoteClosed))
_NEVER_THROTTLED = (events.Filled, events.Settled, events.Halted, events.Resumed)


def hide(secret: str) -> None:
    if len(secret) >= MIN_SECRET_LENGTH:
        _secrets.add(secret)


def redact(text: str) -> str:
    for secret in _secrets:
        text = text.replace(secret, "[redacted]")
    return text


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._writer = BackgroundWriter(2, resumes=True)
        self._refused = self._reported = 0

    def emit(self, record: logging.LogRecord) -> None:
        stamp = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields: dict[str, Any] = dict(getattr(record, "fields", {}))
        message = record.getMessage()
        trace = "".join(traceback.format_exception(record.exc_info[1])) if record.exc_info else ""
        if dropped := self._refused + self._writer.lost - self._reported:
            fields["lines_dropped_before"] = dropped
        if self._as_json:
            head = {"time": stamp, "level": record.levelname.lower(), "text": message}
            line = json.dumps(head | fields | ({"traceback": trace} if trace else {}))
        else:
            line = f"{stamp} {record.levelname:<7} {message} {_as_words(fields)}".rstrip()
            line = "\n".join(map(printable, [line, *trace.splitlines()]))
        if self._writer.write(f"{redact(line)}\n".encode(errors="replace"), worth=dropped + 1):
            self._reported += dropped
        else:
            self._refused += 1

    def flush(self) -> None:
        self._writer.flush()


def _as_words(fields: dict[str, Any]) -> str:
    words = (
        _as_words(value) if isinstance(value, dict) else f"{key}={json.dumps(value)}"
        for key, value in fields.items()
        if value not in (None, "", []) and key not in ("venue", "event")
    )
    return " ".join(words)


def configure(level: str, as_json: bool = False) -> None:
    # Libraries stay at WARNING whatever we are asked for: their debug lines hold credentials.
    handler = _Handler(as_json)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    # Ours has the handler for itself too, so that a strategy may set the root logger as it likes.
    log.handlers, log.propagate, log.__class__ = [handler], False, _AlwaysEnabled
    log.setLevel(level.upper())
    threading.excepthook = _log_thread_failure


class _AlwaysEnabled(logging.Logger):
    """A strategy's own set-up may turn off every logger that it does not name, or all of them."""

    disabled = property(lambda _: False, lambda *_: None)

    def isEnabledFor(self, level: int) -> bool:
        return level >= self.level


def _log_thread_failure(failure: "threading.ExceptHookArgs") -> None:
    """Python's own hook would print secrets, and break a log of JSON lines."""
    if not isinstance(failure.exc_value, SystemExit):
        name = failure.thread.name if failure.thread else ""
        log.error("the thread %s failed", name, exc_info=failure.exc_value)


def event_fields(venue: str, event: Event, clean: Callable[[str], str]) -> dict[str, Any]:
    def scrub(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: scrub(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(scrub, value))
        return redact(clean(value)) if isinstance(value, str) else value

    return {"venue": venue, "event": event_name(event), **scrub(jsonable(event))}


class EventLog:
    def __init__(self, venue: str, clean: Callable[[str], str]) -> None:
        self._venue, self._clean = venue, clean
        self._debug = log.isEnabledFor(logging.DEBUG)
        self._counts: dict[object, tuple[float, int]] = {}

    def __call__(self, event: Event) -> None:
        kind: object = type(event)
        if kind in _ROUTINE and not self._debug:
            return
        level = _LEVELS.get(type(event), logging.DEBUG)
        if isinstance(event, events.Skipped):
            kind, level = event.reason, _SKIP_LEVELS.get(event.reason, logging.INFO)
        elif isinstance(event, events.Notice):
            kind = event.kind
        elif isinstance(event, events.Reconciled) and event.problem:
            level = logging.WARNING
        elif isinstance(event, events.Stopped) and event.error:
            level = logging.ERROR
        if not log.isEnabledFor(level):
            return
        extra = {}
        if level > logging.DEBUG and not isinstance(event, _NEVER_THROTTLED):
            since, count = self._counts.get(kind, (-PERIOD, 0))
            if time.monotonic() - since >= PERIOD:
                if count > LINES_PER_PERIOD:
                    extra = {"similar_not_shown": count - LINES_PER_PERIOD}
                since, count = time.monotonic(), 0
            self._counts[kind] = (since, count + 1)
            if count >= LINES_PER_PERIOD:
                return
        fields = event_fields(self._venue, event, self._clean) | extra
        log.log(level, "%s %s", self._venue, fields["event"], extra={"fields": fields})
