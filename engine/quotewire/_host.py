"""What the runtime may use of the engine, beyond the public API.

Each venue has a `_host` module too, for the runtime's module of the same name. import-linter
refuses every other way in.
"""

from quotewire import _build as build
from quotewire._core.answers import describe_failure
from quotewire._core.clock import DAY_MS
from quotewire._core.framing import MAX_MESSAGE_BYTES, refusal
from quotewire._core.json import UNREADABLE, load, refuse_deep
from quotewire._core.machine import MIN_SECRET_LENGTH
from quotewire._core.money import (
    EXACT,
    from_micros,
    is_sane,
    parse_decimal,
    parse_scaled,
    plain,
    to_micros,
)
from quotewire._risk.book import ASSUMED, MAX_LAPSED, REMEMBERED_FILL_IDS, SHADOW, Book
from quotewire._risk.exposure import Limits
from quotewire.signing._hashing import keccak

__all__ = [
    "ASSUMED",
    "DAY_MS",
    "EXACT",
    "MAX_LAPSED",
    "MAX_MESSAGE_BYTES",
    "MIN_SECRET_LENGTH",
    "REMEMBERED_FILL_IDS",
    "SHADOW",
    "UNREADABLE",
    "Book",
    "Limits",
    "build",
    "describe_failure",
    "from_micros",
    "is_sane",
    "keccak",
    "load",
    "parse_decimal",
    "parse_scaled",
    "plain",
    "refusal",
    "refuse_deep",
    "to_micros",
]
