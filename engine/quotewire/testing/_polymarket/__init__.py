"""A simulated Polymarket."""
