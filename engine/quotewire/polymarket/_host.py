"""What the runtime's Polymarket module may use, beyond the public API."""

from quotewire.polymarket._account import wallet_address
from quotewire.polymarket._ids import leg_word
from quotewire.polymarket._terms import UNIT, commitment_of, describe_terms, in_e6, liability_of

__all__ = [
    "UNIT",
    "commitment_of",
    "describe_terms",
    "in_e6",
    "leg_word",
    "liability_of",
    "wallet_address",
]
