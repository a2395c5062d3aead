"""A sans-IO protocol engine for request-for-quote trading venues.

The public API is what this package and its public modules list in `__all__`.
"""

from quotewire._core.actions import Action, Close, Connect, Event, HttpReply, HttpRequest, Now, Send
from quotewire._core.answers import DEFER, Decline
from quotewire._core.commitment import Commitment, Snapshot
from quotewire._core.errors import DecodeError, QuotewireError, UsageError
from quotewire._core.framing import Framing, deliver
from quotewire._core.machine import Machine
from quotewire._core.session import Session, State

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
