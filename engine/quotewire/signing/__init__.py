"""Ethereum-style secp256k1 signatures."""

from quotewire.signing._deterministic import Signer
from quotewire.signing._presigned import PresignedSigner

__all__ = ["PresignedSigner", "Signer"]
