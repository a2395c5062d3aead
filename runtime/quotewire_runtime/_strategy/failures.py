"""Logs the first of each kind of exception in a user's code, with its traceback."""

import traceback
from contextlib import suppress

from quotewire_runtime._base.errors import first_error
from quotewire_runtime._base.log import log

MAX_KINDS = 100
_WANTS_ASYNCIO = ("no running event loop", "no current event loop", "unrecognized yield message")

Kind = tuple[object, ...]


class Interrupted(BaseException):
    """Raised inside a strategy that holds the loop."""


def kind_of(hook: str, error: BaseException) -> Kind:
    """Two are of a kind if they have one type, and were raised at one place from one line."""
    error = first_error(error)
    if isinstance(error, Interrupted):  # it lands on any line of a loop
        return hook, Interrupted
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__package__") != __package__
    ]
    in_the_strategy = [place for place in places if place[0] == places[0][0]]
    return hook, type(error), *in_the_strategy[-1:], *places[-1:]


def without_our_frames(error: BaseException) -> BaseException:
    entry = error.__traceback__
    while entry and entry.tb_next and entry.tb_frame.f_globals.get("__package__") == __package__:
        entry = entry.tb_next
    return error.with_traceback(entry)


class Failures:
    def __init__(self, whose: str) -> None:
        self._whose = whose
        self._kinds: set[Kind] = set()

    def note(self, hook: str, error: BaseException) -> None:
        with suppress(Exception):  # its __str__ is the user's code too, and so may logging be
            kind = kind_of(hook, error)
            if kind not in self._kinds and (len(self._kinds) < MAX_KINDS or hook == "run"):
                self._kinds.add(kind)
                log.error(
                    "%s: %s raised %s%s",
                    self._whose,
                    hook,
                    type(first_error(error)).__name__,
                    _advice(hook, error),
                    exc_info=without_our_frames(error),
                )


def _advice(hook: str, error: BaseException) -> str:
    with suppress(Exception):
        if any(words in str(first_error(error)) for words in _WANTS_ASYNCIO):
            return "; the bot runs on trio, so it cannot await asyncio or a library built on it"
    return ", so this venue stops quoting" if hook == "run" else "; only the first has a traceback"
