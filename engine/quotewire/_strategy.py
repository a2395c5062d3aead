"""What a strategy may return in place of a price."""

from enum import Enum
from typing import Final

from msgspec import Struct


class Decline(Struct, frozen=True, gc=False):
    """Stay silent, and say why in the `Skipped` event."""

    reason: str


class Defer(Enum):
    DEFER = "defer"


DEFER: Final = Defer.DEFER
"""The answer will come later, through the engine's `answer` method."""


def describe_failure(error: BaseException) -> str:
    """One line that says what a strategy raised, and where."""
    try:
        text = f"{type(error).__name__}: {error}"
    except Exception:  # its __str__ is the user's code too
        text = type(error).__name__
    frame = error.__traceback__
    while frame and frame.tb_next:
        frame = frame.tb_next
    if frame is None:
        return text
    return f"{text} ({frame.tb_frame.f_code.co_filename.rpartition('/')[2]}:{frame.tb_lineno})"
