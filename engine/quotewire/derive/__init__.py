"""Derive (API v3): option RFQs, as maker or taker. Strategies use `quotewire.options`."""

from quotewire.derive._maker import Maker
from quotewire.derive._model import (
    Account,
    BestQuotePushed,
    Evaluation,
    Leg,
    Quote,
    QuotePushed,
    Rfq,
    RfqPushed,
    RpcError,
)
from quotewire.derive._protection import Protection
from quotewire.derive._taker import Order, Taker

__all__ = [
    "Account",
    "BestQuotePushed",
    "Evaluation",
    "Leg",
    "Maker",
    "Order",
    "Protection",
    "Quote",
    "QuotePushed",
    "Rfq",
    "RfqPushed",
    "RpcError",
    "Taker",
]
