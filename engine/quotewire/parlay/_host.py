"""What the runtime's Longshot module may use of the model, beyond the public API."""

from quotewire.parlay._correlation import correlation_matrix

__all__ = ["correlation_matrix"]
