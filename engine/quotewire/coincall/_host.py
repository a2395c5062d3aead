"""What the runtime's Coincall module may use, beyond the public API."""

from quotewire.coincall._maker import CHANNELS, channel_named
from quotewire.coincall._signing import secrets_of

__all__ = ["CHANNELS", "channel_named", "secrets_of"]
