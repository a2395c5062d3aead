"""What the runtime may use of the engine, beyond the public API.

Each venue has a `_host` module too, for the runtime's module of the same name. import-linter
refuses every other way in.
"""

from quotewire import _build as build
from quotewire._core.answers import describe_failure
from quotewire._core.clock import DAY_MS
from quotewire._core.framing import MAX_MESSAGE_BYTES, refusal
from quotewire._core.json import UNREADABLE, load, refuse_deep
from quotewire._core.money import (
    EXACT,
    from_micros,
    is_sane,
    parse_decimal,
    parse_scaled,
    plain,
    to_micros,
)
from quotewire._core.redaction import MIN_SECRET_LENGTH, redacted
from quotewire._fleet.member import GONE_AFTER, LEASE, ROUND_EVERY, STANDING_BY, Member, Place
from quotewire._fleet.records import Halt, Post, Report, View
from quotewire._risk.book import ASSUMED, MAX_LAPSED, NEVER_WAS, REMEMBERED_FILL_IDS, SHADOW, Book
from quotewire._risk.exposure import SUMS, Limits
from quotewire._risk.maker import OUT_OF_TOUCH
from quotewire._risk.sharing import Entry, Share, strictest
from quotewire.signing._hashing import keccak

__all__ = [
    "ASSUMED",
    "DAY_MS",
    "EXACT",
    "GONE_AFTER",
    "LEASE",
    "MAX_LAPSED",
    "MAX_MESSAGE_BYTES",
    "MIN_SECRET_LENGTH",
    "NEVER_WAS",
    "OUT_OF_TOUCH",
    "REMEMBERED_FILL_IDS",
    "ROUND_EVERY",
    "SHADOW",
    "STANDING_BY",
    "SUMS",
    "UNREADABLE",
    "Book",
    "Entry",
    "Halt",
    "Limits",
    "Member",
    "Place",
    "Post",
    "Report",
    "Share",
    "View",
    "build",
    "describe_failure",
    "from_micros",
    "is_sane",
    "keccak",
    "load",
    "parse_decimal",
    "parse_scaled",
    "plain",
    "redacted",
    "refusal",
    "refuse_deep",
    "strictest",
    "to_micros",
]
