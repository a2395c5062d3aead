"""The option RFQ model that Coincall and Derive share, so that one pricer serves both."""

from quotewire.options._model import (
    Market,
    MarketData,
    OptionLeg,
    OptionLimits,
    OptionQuoted,
    OptionRfq,
    Price,
    Side,
    Strategy,
)
from quotewire.options._pricer import Model

__all__ = [
    "Market",
    "MarketData",
    "Model",
    "OptionLeg",
    "OptionLimits",
    "OptionQuoted",
    "OptionRfq",
    "Price",
    "Side",
    "Strategy",
]
