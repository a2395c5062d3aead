"""A sans-IO protocol engine for request-for-quote trading venues.

The public API is what this package and its public modules list in `__all__`.
"""

import sys

from quotewire import _build

_build.use_compiled_if_possible()  # before any module that has a compiled form

from quotewire._core.actions import Action, Close, Connect, Event, HttpReply, HttpRequest, Now, Send
from quotewire._core.answers import DEFER, Decline, Defer
from quotewire._core.commitment import Commitment, Snapshot
from quotewire._core.errors import DecodeError, QuotewireError, UsageError
from quotewire._core.framing import Ended, Framing, Opened, deliver
from quotewire._core.machine import Machine
from quotewire._core.portfolio import Dispute, Greeks, Portfolio, Position
from quotewire._core.session import Session, State
from quotewire._risk.maker import Maker

__all__ = [
    "DEFER",
    "Action",
    "Close",
    "Commitment",
    "Connect",
    "Decline",
    "DecodeError",
    "Defer",
    "Dispute",
    "Ended",
    "Event",
    "Framing",
    "Greeks",
    "HttpReply",
    "HttpRequest",
    "Machine",
    "Maker",
    "Now",
    "Opened",
    "Portfolio",
    "Position",
    "QuotewireError",
    "Send",
    "Session",
    "Snapshot",
    "State",
    "UsageError",
    "deliver",
]

# What a user pickled with release 0.1 names the modules that these classes were in then.
sys.modules.update(
    {
        "quotewire._actions": sys.modules[Now.__module__],
        "quotewire._commitment": sys.modules[Commitment.__module__],
        "quotewire._errors": sys.modules[UsageError.__module__],
        "quotewire._exposure": sys.modules["quotewire._risk.exposure"],
        "quotewire._session": sys.modules[State.__module__],
        "quotewire._strategy": sys.modules[Decline.__module__],
    }
)
