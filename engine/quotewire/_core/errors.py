class QuotewireError(Exception):
    """The base of every error raised on purpose. A peer's mistake is an event, never an error."""


class UsageError(QuotewireError, ValueError):
    """The caller passed a bad value, or called a method at the wrong moment."""


class DecodeError(QuotewireError, ValueError):
    """A codec was handed a payload that it cannot read."""
