"""What the runtime's Derive module may use, beyond the public API."""

from quotewire.derive._connection import DEFAULT_BUDGET, topic_named
from quotewire.derive._maker import DEFAULT_MAX_FEE
from quotewire.derive._signing import address_word

__all__ = ["DEFAULT_BUDGET", "DEFAULT_MAX_FEE", "address_word", "topic_named"]
