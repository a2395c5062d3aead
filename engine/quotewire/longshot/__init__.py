"""Longshot: parlays by request for quote, in wire versions 1 and 2."""

from quotewire._risk.exposure import Limits
from quotewire.longshot._codec import (
    SignedQuote,
    decode_quote,
    decode_rfq,
    encode_quote,
    encode_rfq,
)
from quotewire.longshot._events import Deferred, Quoted, RfqSeen
from quotewire.longshot._maker import Maker
from quotewire.longshot._model import (
    Asset,
    Direction,
    Leg,
    MarketKind,
    OrderType,
    Quote,
    Rfq,
    Strategy,
    TakerMetadata,
    Tier,
)
from quotewire.longshot._order import Order, OrderLeg, Window
from quotewire.longshot._taker import (
    LoggedIn,
    OrderPrepared,
    OrderSubmitted,
    Taker,
)

__all__ = [
    "Asset",
    "Deferred",
    "Direction",
    "Leg",
    "Limits",
    "LoggedIn",
    "Maker",
    "MarketKind",
    "Order",
    "OrderLeg",
    "OrderPrepared",
    "OrderSubmitted",
    "OrderType",
    "Quote",
    "Quoted",
    "Rfq",
    "RfqSeen",
    "SignedQuote",
    "Strategy",
    "Taker",
    "TakerMetadata",
    "Tier",
    "Window",
    "decode_quote",
    "decode_rfq",
    "encode_quote",
    "encode_rfq",
]
