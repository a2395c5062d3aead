"""Coincall: option RFQs, as a maker. Strategies use the types of `quotewire.options`."""

from quotewire.coincall._maker import Maker
from quotewire.coincall._model import PublicTradePushed, QuotePushed, RfqPushed, TradePushed
from quotewire.coincall._signing import Credentials

__all__ = ["Credentials", "Maker", "PublicTradePushed", "QuotePushed", "RfqPushed", "TradePushed"]
