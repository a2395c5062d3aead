"""All that the runtime knows of each venue: a module for each, and one table that lists them."""

import secrets
from typing import Any

from quotewire import UsageError
from quotewire_runtime._base.text import either
from quotewire_runtime._config.file import ConfigFormat
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._venues import coincall, derive, longshot, polymarket
from quotewire_runtime._venues.venue import Venue

# Where a command has to choose, the first comes first.
_ALL: tuple[Venue[Any], ...] = (
    longshot.Longshot(),
    coincall.Coincall(),
    derive.Derive(),
    polymarket.Polymarket(),
)

VENUES = {venue.name: venue for venue in _ALL}
CONFIG = ConfigFormat({venue.name: venue.section for venue in _ALL})


def venue_named(name: str) -> Venue[Any]:
    if not isinstance(name, str) or name not in VENUES:
        raise UsageError(f"the venue must be {either(VENUES)}, not {name!r}")
    return VENUES[name]


def describer_of(name: str) -> Venue[Any]:
    """A feed is no venue, and gets the plainest words."""
    return VENUES.get(name) or Venue()


def quotes_rest_at(name: str) -> bool:
    """A ledger may name a venue that this release lacks. Its quotes may rest, for all we know."""
    return name not in VENUES or VENUES[name].quotes_rest


def throwaway_keys() -> Keys:
    """The simulators accept these."""
    named = (pair for venue in _ALL for pair in venue.simulator_secrets)
    return Keys({name: value or secrets.token_hex() for name, value in named}, throwaway=True)
