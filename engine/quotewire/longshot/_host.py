"""What the runtime's Longshot module may use, beyond the public API."""

from quotewire.longshot._codec import from_base64, signer_of, token_of, unpack_any_rfq, unpack_quote
from quotewire.longshot._layout import LAYOUTS
from quotewire.longshot._login import topic
from quotewire.longshot._model import WINDOWS
from quotewire.longshot._order import MIN_WAGER_MICROS, legs_json
from quotewire.longshot._terms import commitment_of, describe_terms, odds_as_decimal, windows_of

__all__ = [
    "LAYOUTS",
    "MIN_WAGER_MICROS",
    "WINDOWS",
    "commitment_of",
    "describe_terms",
    "from_base64",
    "legs_json",
    "odds_as_decimal",
    "signer_of",
    "token_of",
    "topic",
    "unpack_any_rfq",
    "unpack_quote",
    "windows_of",
]
