"""What the runtime's option venues may use, beyond the public API."""

from quotewire.options._maker import DEFAULT_LIFETIME
from quotewire.options._treasurer import LIVE_NEEDS

__all__ = ["DEFAULT_LIFETIME", "LIVE_NEEDS"]
