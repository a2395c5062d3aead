"""What the runtime's venue modules may use of the simulators, beyond the public API."""

from quotewire.testing._longshot.auction import Auction
from quotewire.testing._longshot.exchange import Exchange
from quotewire.testing._longshot.markets import Leg, Market, Markets
from quotewire.testing._longshot.path import ASSETS, VOLATILITY, InventedPath
from quotewire.testing._options.market import SPOT

__all__ = [
    "ASSETS",
    "SPOT",
    "VOLATILITY",
    "Auction",
    "Exchange",
    "InventedPath",
    "Leg",
    "Market",
    "Markets",
]
