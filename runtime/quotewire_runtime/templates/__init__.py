"""The files that `quotewire init` writes."""
