"""Logs for people or for machines, on stderr. They never block, and never show a secret."""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from quotewire import Commitment, Event, events
from quotewire_runtime._base.log import log, make_safe, redact
from quotewire_runtime._base.observers import Observer, Selective
from quotewire_runtime._base.text import event_name, jsonable
from quotewire_runtime._base.writer import BackgroundWriter
from quotewire_runtime._observe.narration import Narrator
from quotewire_runtime._venues import describer_of

LINES_PER_PERIOD, PERIOD = 5, 10.0  # for each kind of event that a peer could flood us with

_LEVELS: dict[type, int] = {
    **dict.fromkeys((events.Ready, events.Filled, events.Settled, events.Resumed), logging.INFO),
    **dict.fromkeys((events.FillAmended, events.FillReleased, events.Stopped), logging.INFO),
    events.Realised: logging.INFO,
    **dict.fromkeys((events.Disconnected, events.Ignored, events.VenueError), logging.WARNING),
    **dict.fromkeys((events.Notice, events.Halted), logging.WARNING),
    **dict.fromkeys((events.QuoteRejected, events.QuoteUnknown), logging.WARNING),
    **dict.fromkeys((events.Skipped, events.Reconciled), logging.DEBUG),  # more, by what they say
}
_SKIP_LEVELS = {
    events.SkipReason.STRATEGY_ERROR: logging.ERROR,
    events.SkipReason.INVALID_QUOTE: logging.WARNING,
    events.SkipReason.UNREADABLE: logging.DEBUG,  # already logged as an ignored message
    events.SkipReason.DRY_RUN: logging.INFO,
    events.SkipReason.EXPIRED: logging.INFO,
}
_NEVER_THROTTLED = (events.Filled, events.Settled, events.Realised, events.Halted, events.Resumed)


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json
        self.diversion: Callable[[str], bool] | None = None
        self._writer = BackgroundWriter(2, resumes=True)
        self._refused = self._reported = 0

    def emit(self, record: logging.LogRecord) -> None:
        make_safe(record)  # a library's record has passed no filter of ours
        stamp = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        dropped = self._refused + self._writer.lost - self._reported
        if self.as_json:
            entry = {"time": stamp, "level": record.levelname.lower()}
            entry |= {"text": vars(record)["safe_text"], **getattr(record, "fields", {})}
            extras = {"lines_dropped_before": dropped, "traceback": record.exc_text}
            line = json.dumps(entry | {name: value for name, value in extras.items() if value})
        else:
            line = f"{stamp} {record.levelname:<7} {record.msg}"
            line += f" lines_dropped_before={dropped}" if dropped else ""
            line += f"\n{record.exc_text}" if record.exc_text else ""
        if self._write(f"{redact(line)}\n", worth=dropped + 1):
            self._reported += dropped
        else:
            self._refused += 1

    def flush(self) -> None:
        self._writer.flush()

    def _write(self, text: str, worth: int) -> bool:
        if self.diversion is not None:
            return self.diversion(text)
        return self._writer.write(text.encode(errors="replace"), worth=worth)


def _our_handler() -> _Handler | None:
    return next((each for each in log.handlers if isinstance(each, _Handler)), None)


@contextmanager
def diverted(write: Callable[[str], bool]) -> Iterator[None]:
    """For so long, lines go to `write` and not to stderr. It returns False if it drops one."""
    if (handler := _our_handler()) is not None:
        handler.flush()
        handler.diversion = write
    try:
        yield
    finally:
        if handler is not None:
            handler.diversion = None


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


class EventLog(Selective):
    """`notable` are the events of a venue's own that deserve a line at the usual level."""

    def __init__(
        self,
        venue: str,
        clean: Callable[[str], str],
        notable: Iterable[type] = (),
        open_fills: Iterable[Commitment] = (),
    ) -> None:
        self._venue, self._clean = venue, clean
        self._narrator = Narrator(venue, open_fills)
        self._as_json = (handler := _our_handler()) is not None and handler.as_json
        # People get the routine skips in each minute's summary.
        self._skip_level = logging.INFO if self._as_json else logging.DEBUG
        self._levels = _LEVELS | dict.fromkeys(notable, logging.INFO)
        self._debug = log.isEnabledFor(logging.DEBUG)
        self._counts: dict[object, tuple[float, int]] = {}

    def observer_of(self, kind: type[Event]) -> Observer | None:
        return self._log if kind in self._levels or self._debug else None

    def _log(self, event: Event) -> None:
        kind: object = type(event)
        level = self._levels.get(type(event), logging.DEBUG)
        if isinstance(event, events.Skipped):
            kind, level = event.reason, _SKIP_LEVELS.get(event.reason, self._skip_level)
        elif isinstance(event, events.Notice):
            kind = event.kind
        elif isinstance(event, events.Reconciled) and event.problem:
            level = logging.WARNING
        elif isinstance(event, events.Stopped) and event.error:
            level = logging.ERROR
        elif isinstance(event, events.FillReleased) and event.reason == "closed":
            level = logging.DEBUG  # its trades have netted off, which `Realised` has told
        if not log.isEnabledFor(level):
            return
        extra, line = {}, None if self._as_json else self._narrator.line_for(event)
        if level > logging.DEBUG and not isinstance(event, _NEVER_THROTTLED):
            since, count = self._counts.get(kind, (-PERIOD, 0))
            if time.monotonic() - since >= PERIOD:
                if count > LINES_PER_PERIOD:
                    extra = {"similar_not_shown": count - LINES_PER_PERIOD}
                since, count = time.monotonic(), 0
            self._counts[kind] = (since, count + 1)
            if count >= LINES_PER_PERIOD:
                return
        if line is not None:
            hidden = "".join(f" ({count} more like it were not shown)" for count in extra.values())
            log.log(level, "%s %s%s", self._venue, self._clean(line), hidden)
            return
        fields = event_fields(self._venue, event, self._clean) | extra
        if isinstance(event, events.Filled | events.FillAmended):
            fields["legs_text"] = self._clean(describer_of(self._venue).legs_text(event.fill))
        log.log(level, "%s %s", self._venue, fields["event"], extra={"fields": fields})
