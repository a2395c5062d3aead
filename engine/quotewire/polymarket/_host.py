"""What the runtime's Polymarket module may use, beyond the public API."""

from quotewire.polymarket._account import wallet_address
from quotewire.polymarket._terms import UNIT, commitment_of, describe_terms, liability_of

__all__ = ["UNIT", "commitment_of", "describe_terms", "liability_of", "wallet_address"]
