"""The venues' side of each protocol, also sans-IO, and a virtual clock to run them on.

The simulators share no parser with the clients, so that the two cannot share a bug.
"""

from quotewire.testing._coincall import CoincallVenue
from quotewire.testing._derive import DeriveVenue
from quotewire.testing._feed import FeedVenue
from quotewire.testing._longshot import LongshotVenue
from quotewire.testing._venue import Faults, Venue
from quotewire.testing._world import Client, World

__all__ = [
    "Client",
    "CoincallVenue",
    "DeriveVenue",
    "Faults",
    "FeedVenue",
    "LongshotVenue",
    "Venue",
    "World",
]
