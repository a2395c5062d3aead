"""Keeps a few changing lines at the foot of a terminal, while everything else scrolls above them.

Between writes the cursor rests at the top of those lines, so whatever is printed lands where it
should. rich can do this too, but takes milliseconds for a frame, and a quote would wait for that.
"""

import io
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import TextIO, cast

from quotewire_runtime._base.writer import BackgroundWriter
from quotewire_runtime._observe import logs

STDOUT, STDERR = 1, 2
_ERASE_BELOW, _CUT_LONG_LINES, _WRAP_LONG_LINES = "\x1b[J", "\x1b[?7l", "\x1b[?7h"
_STYLE = re.compile(r"(\x1b\[[\d;]*m)")
_STYLES = {"bold": "1", "dim": "2", "good": "1;32", "bad": "1;33"}


def has_screen() -> bool:
    return os.isatty(STDOUT) and os.environ.get("TERM") != "dumb"


def styled(text: str, style: str) -> str:
    return text if os.environ.get("NO_COLOR") else f"\x1b[{_STYLES[style]}m{text}\x1b[0m"


class Screen:
    def __init__(self) -> None:
        self._writer = BackgroundWriter(STDOUT, resumes=True)  # Ctrl-S must not stop the bot
        self._encoding = sys.stdout.encoding
        self._lock = threading.RLock()
        self._lines: list[str] = []
        self._frame = ""

    def draw(self, lines: list[str]) -> None:
        frame, self._lines = "", lines
        if _is_in_the_foreground():
            columns, rows = _size()
            self._lines = [_cut(line, columns) for line in lines]
            lines = self._lines[: max(rows - 2, 1)]
            body = "".join(f"\n{line}" for line in lines)
            frame = f"{_CUT_LONG_LINES}{body}{_WRAP_LONG_LINES}\r\x1b[{len(lines)}A"
        with self._lock:
            if frame != self._frame:
                self._frame = frame
                self.print_above("")

    def print_above(self, text: str) -> bool:
        """`text` is whole lines."""
        with self._lock:
            text = f"\r{_ERASE_BELOW}{text}{self._frame}" if self._frame else text
            return self._writer.write(text.encode(self._encoding, "replace"))

    @contextmanager
    def shown(self) -> Iterator[None]:
        """The last frame stays, and the cursor ends below it."""
        with ExitStack() as redirections:
            redirections.enter_context(redirect_stdout(cast(TextIO, _Lines(self, STDOUT))))
            if os.isatty(STDERR):
                redirections.enter_context(redirect_stderr(cast(TextIO, _Lines(self, STDERR))))
                redirections.enter_context(logs.diverted(self.print_above))
            try:
                yield
            finally:
                with self._lock:
                    last = "".join(f"\n{line}" for line in self._lines)
                    was_shown, self._frame = self._frame, ""
                    if was_shown:
                        last = f"{_CUT_LONG_LINES}{last}{_WRAP_LONG_LINES}"
                        self.print_above(f"\r{_ERASE_BELOW}{last}\n\n")
                self._writer.flush()


class _Lines(io.TextIOBase):
    """Stands in for a standard stream, which a strategy may print to."""

    def __init__(self, screen: Screen, descriptor: int) -> None:
        self._screen, self._descriptor, self._unfinished = screen, descriptor, ""
        self._stream = sys.stdout if descriptor == STDOUT else sys.stderr

    def write(self, text: str) -> int:
        whole, newline, self._unfinished = (self._unfinished + text).rpartition("\n")
        if newline:
            self._screen.print_above(whole + newline)
        return len(text)

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return True

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)


def _size() -> tuple[int, int]:
    with suppress(OSError):
        columns, rows = os.get_terminal_size(STDOUT)
        return columns or sys.maxsize, rows or 24
    return sys.maxsize, 24


def _cut(line: str, columns: int) -> str:
    if len(line) <= columns or len(_STYLE.sub("", line)) <= columns:
        return line
    parts, room = _STYLE.split(line), max(columns - 3, 0)
    for place in range(0, len(parts), 2):  # the others are styles, which take no room
        parts[place] = parts[place][:room]
        room -= len(parts[place])
    return f"{''.join(parts)}..."


def _is_in_the_foreground() -> bool:
    """A job in the background would draw over the shell."""
    try:
        return os.tcgetpgrp(STDOUT) == os.getpgrp()
    except OSError:  # a terminal that controls no job
        return True
