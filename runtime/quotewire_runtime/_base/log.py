"""The logger. Its records are made safe before any handler sees them, ours or a user's."""

import json
import logging
import re
import threading
import traceback
from contextlib import suppress
from typing import Any

from quotewire._host import MIN_SECRET_LENGTH, redacted
from quotewire_runtime._base.text import printable

_KEY_SHAPED = re.compile(r"[0-9a-fA-F]{64}")
_secrets: list[str] = []  # the longest first
_hiding = threading.Lock()


def hide(secret: str) -> None:
    global _secrets
    if len(secret) >= MIN_SECRET_LENGTH:
        with _hiding:  # a new list, as another thread may be reading the old one
            _secrets = sorted({*_secrets, secret}, key=len, reverse=True)


def redact(text: str) -> str:
    return redacted(text, _secrets)


def safe_traceback(error: BaseException) -> str:
    text = _KEY_SHAPED.sub("[redacted]", redact("".join(traceback.format_exception(error))))
    return "\n".join(map(printable, text.splitlines()))


def make_safe(record: logging.LogRecord) -> bool:
    """People read its `line`, or else its text and its `fields`. `safe_text` is the text alone."""
    if not hasattr(record, "safe_text"):
        try:
            text = record.getMessage()
        except Exception:  # a strategy's format string is no reason to lose its line
            text = f"{record.msg} {record.args}"
        record.safe_text = redact(text)
        line = getattr(record, "line", None) or f"{text} {_as_words(getattr(record, 'fields', {}))}"
        record.msg, record.args = printable(redact(line.rstrip())), None
        if record.exc_info and record.exc_info[1]:
            record.exc_text, record.exc_info = safe_traceback(record.exc_info[1]), None
    return True


def logger_for(name: str) -> logging.Logger:
    logger = logging.getLogger(name)
    logger.addFilter(make_safe)
    return logger


def _as_words(fields: dict[str, Any]) -> str:
    words = (
        _as_words(value) if isinstance(value, dict) else f"{key}={json.dumps(value)}"
        for key, value in fields.items()
        if value not in (None, "", []) and key not in ("venue", "event")
    )
    return " ".join(words)


def _handle_or_drop(record: logging.LogRecord) -> None:
    """A user's filter or handler may raise, and no line is worth the work that follows it."""
    with suppress(Exception):
        logging.Logger.handle(log, record)


log = logger_for("quotewire")
log.handle = _handle_or_drop  # type: ignore[method-assign]
