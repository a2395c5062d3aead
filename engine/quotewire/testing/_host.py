"""What the runtime may use of the simulators, beyond the public API."""

from quotewire.testing._longshot.auction import Auction
from quotewire.testing._longshot.exchange import Exchange
from quotewire.testing._longshot.markets import Leg, Market, Markets
from quotewire.testing._longshot.path import ASSETS, VOLATILITY, InventedPath
from quotewire.testing._options.market import SPOT
from quotewire.testing._world.venue import Ping, server_of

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
    "Ping",
    "server_of",
]
