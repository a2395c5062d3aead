"""Coincall: option RFQs, as a maker. Strategies use the types of `quotewire.options`."""

from quotewire.coincall._maker import Maker
from quotewire.coincall._model import (
    Leg,
    PublicTrade,
    PublicTradePushed,
    Quote,
    QuotePushed,
    Rfq,
    RfqPushed,
    Trade,
    TradePushed,
)
from quotewire.coincall._signing import Credentials

__all__ = [
    "Credentials",
    "Leg",
    "Maker",
    "PublicTrade",
    "PublicTradePushed",
    "Quote",
    "QuotePushed",
    "Rfq",
    "RfqPushed",
    "Trade",
    "TradePushed",
]
