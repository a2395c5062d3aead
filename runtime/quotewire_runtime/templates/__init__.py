"""The strategies that `quotewire init` writes."""
