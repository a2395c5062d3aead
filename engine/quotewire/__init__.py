"""A sans-IO protocol engine for request-for-quote trading venues.

The public API is what this package and its public modules list in `__all__`.
"""

from quotewire._actions import Action, Close, Connect, Event, HttpReply, HttpRequest, Now, Send
from quotewire._commitment import Commitment, Snapshot
from quotewire._errors import DecodeError, QuotewireError, UsageError
from quotewire._framing import Framing, deliver
from quotewire._machine import Machine
from quotewire._session import Session, State
from quotewire._strategy import DEFER, Decline

__all__ = [
    "DEFER",
    "Action",
    "Close",
    "Commitment",
    "Connect",
    "Decline",
    "DecodeError",
    "Event",
    "Framing",
    "HttpReply",
    "HttpRequest",
    "Machine",
    "Now",
    "QuotewireError",
    "Send",
    "Session",
    "Snapshot",
    "State",
    "UsageError",
    "deliver",
]
