"""Polymarket: combos (parlays) by request for quote."""

from quotewire.polymarket._account import Account, Credentials
from quotewire.polymarket._events import Quoted, RfqSeen, Traded
from quotewire.polymarket._login import Login
from quotewire.polymarket._maker import Maker
from quotewire.polymarket._prices.catalogue import Catalogue
from quotewire.polymarket._prices.feed import BookFeed
from quotewire.polymarket._prices.legs import Legs
from quotewire.polymarket._prices.model import Model
from quotewire.polymarket._terms import Direction, LastLook, Leg, Limits, Quote, Rfq

__all__ = [
    "Account",
    "BookFeed",
    "Catalogue",
    "Credentials",
    "Direction",
    "LastLook",
    "Leg",
    "Legs",
    "Limits",
    "Login",
    "Maker",
    "Model",
    "Quote",
    "Quoted",
    "Rfq",
    "RfqSeen",
    "Traded",
]
