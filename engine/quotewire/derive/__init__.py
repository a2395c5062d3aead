"""Derive (API v3): option RFQs, as maker or taker. Strategies use `quotewire.options`."""

from quotewire.derive._maker import Maker
from quotewire.derive._model import Account, BestQuotePushed, QuotePushed, RfqPushed
from quotewire.derive._taker import Order, Taker

__all__ = ["Account", "BestQuotePushed", "Maker", "Order", "QuotePushed", "RfqPushed", "Taker"]
