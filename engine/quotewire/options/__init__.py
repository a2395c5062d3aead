"""The option RFQ model that Coincall and Derive share, so that one pricer serves both."""

from quotewire.options._model import (
    OptionLeg,
    OptionLimits,
    OptionQuoted,
    OptionRfq,
    Price,
    Side,
    Strategy,
)

__all__ = ["OptionLeg", "OptionLimits", "OptionQuoted", "OptionRfq", "Price", "Side", "Strategy"]
