"""The venues' side of each protocol, also sans-IO, and a virtual clock to run them on.

The simulators share no parser with the clients, so that the two cannot share a bug.
"""

import sys

from quotewire.testing._coincall.venue import CoincallVenue
from quotewire.testing._derive.venue import DeriveVenue
from quotewire.testing._longshot.feed import FeedVenue
from quotewire.testing._longshot.habits import LongshotHabits
from quotewire.testing._longshot.venue import LongshotVenue
from quotewire.testing._options.habits import OptionHabits
from quotewire.testing._options.market import Valuation
from quotewire.testing._options.records import SimQuote, SimRfq
from quotewire.testing._options.venue import OptionVenue
from quotewire.testing._polymarket.feed import PolymarketFeed
from quotewire.testing._polymarket.habits import PolymarketHabits
from quotewire.testing._polymarket.venue import PolymarketVenue
from quotewire.testing._world.habits import Habits
from quotewire.testing._world.venue import Faults, Venue
from quotewire.testing._world.world import Client, World

__all__ = [
    "Client",
    "CoincallVenue",
    "DeriveVenue",
    "Faults",
    "FeedVenue",
    "Habits",
    "LongshotHabits",
    "LongshotVenue",
    "OptionHabits",
    "OptionVenue",
    "PolymarketFeed",
    "PolymarketHabits",
    "PolymarketVenue",
    "SimQuote",
    "SimRfq",
    "Valuation",
    "Venue",
    "World",
]

# Where release 0.1 had it, for what a user pickled then.
sys.modules["quotewire.testing._venue"] = sys.modules[Faults.__module__]
