"""What the runtime's option venues may use, beyond the public API."""

from quotewire.options._maker import DEFAULT_LIFETIME

__all__ = ["DEFAULT_LIFETIME"]
