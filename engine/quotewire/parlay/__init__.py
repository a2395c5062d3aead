"""A pricer for Longshot's price parlays, written against the public strategy interface."""

from quotewire.parlay._correlation import Correlation
from quotewire.parlay._feed import PriceFeed
from quotewire.parlay._inventory import Inventory
from quotewire.parlay._model import Model
from quotewire.parlay._prices import Prices
from quotewire.parlay._strikes import StrikeFetcher

__all__ = ["Correlation", "Inventory", "Model", "PriceFeed", "Prices", "StrikeFetcher"]
