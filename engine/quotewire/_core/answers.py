"""What a strategy may return in place of a price."""

import re
from enum import Enum
from typing import Final

from msgspec import Struct

from quotewire.events import SkipReason


class Decline(Struct, frozen=True, gc=False):
    """Stay silent, and say why in the `Skipped` event."""

    reason: str


class Defer(Enum):
    DEFER = "defer"


DEFER: Final = Defer.DEFER
"""The answer will come later, through the engine's `answer` method."""


def unpriced(answer: object, expected: str) -> tuple[SkipReason, object]:
    """Why an answer that is not a price means no quote."""
    if answer is None or isinstance(answer, Decline):
        try:
            return SkipReason.DECLINED, "" if answer is None else str(answer.reason)
        except BaseException as error:  # that may run the user's code too
            answer = error
    if isinstance(answer, BaseException):
        return SkipReason.STRATEGY_ERROR, describe_failure(answer)
    return SkipReason.INVALID_QUOTE, f"expected {expected}, not a {type(answer).__name__}"


def describe_failure(error: BaseException) -> str:
    """One line that says what a strategy raised, and where."""
    try:
        text = f"{type(error).__name__}: {error}"
    except BaseException:  # its __str__ is the user's code too
        text = type(error).__name__
    text = re.sub(r"[0-9a-fA-F]{64}", "[redacted]", text)  # the shape of a private key
    frame = error.__traceback__
    while frame and frame.tb_next:
        frame = frame.tb_next
    if frame is None:
        return text
    return f"{text} ({frame.tb_frame.f_code.co_filename.rpartition('/')[2]}:{frame.tb_lineno})"
