"""One live web page, made from the ledger alone."""

from quotewire_runtime._observe.dashboard.server import serving

__all__ = ["serving"]
