"""What the runtime's venue modules may use of the simulators, beyond the public API."""

from quotewire.testing._longshot.markets import CORRELATION, VOLATILITY
from quotewire.testing._options.venue import SPOT

__all__ = ["CORRELATION", "SPOT", "VOLATILITY"]
