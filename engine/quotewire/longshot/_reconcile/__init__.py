"""Checks our book against the venue's, over HTTP.

Anything may be added on partial evidence, but nothing is freed without proof. `_reconciler` runs
one pass after another. Each pass reads the open positions (`_listing`), books those that we had
missed (`_adoption`), finds out how the others ended (`_endings`, `_outcomes`, `_verdict`), and
frees what the reserved balance (`_balance`) lets it.
"""

from quotewire.longshot._reconcile._reconciler import Reconciler

__all__ = ["Reconciler"]
