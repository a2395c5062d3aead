"""A sans-IO protocol engine for request-for-quote trading venues.

The public API is what this package and its public modules list in `__all__`.
"""

import sys

from quotewire._core import actions as _actions
from quotewire._core import commitment as _commitment
from quotewire._core.actions import Action, Close, Connect, Event, HttpReply, HttpRequest, Now, Send
from quotewire._core.answers import DEFER, Decline, Defer
from quotewire._core.commitment import Commitment, Snapshot
from quotewire._core.errors import DecodeError, QuotewireError, UsageError
from quotewire._core.framing import Ended, Framing, Opened, deliver
from quotewire._core.machine import Machine
from quotewire._core.session import Session, State
from quotewire._risk import exposure as _exposure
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
    "Ended",
    "Event",
    "Framing",
    "HttpReply",
    "HttpRequest",
    "Machine",
    "Maker",
    "Now",
    "Opened",
    "QuotewireError",
    "Send",
    "Session",
    "Snapshot",
    "State",
    "UsageError",
    "deliver",
]

# A user's pickled book or events may name these modules, as release 0.1 placed them.
sys.modules["quotewire._actions"] = _actions
sys.modules["quotewire._commitment"] = _commitment
sys.modules["quotewire._exposure"] = _exposure
