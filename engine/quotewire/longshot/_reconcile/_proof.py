"""What one pass has shown, and so what may be freed. docs/risk.md gives these rules in words."""

from bisect import bisect
from collections.abc import Iterable
from itertools import accumulate

from quotewire._core.commitment import Commitment
from quotewire.longshot._quotes import UNNAMED
from quotewire.longshot._reconcile._balance import Reading
from quotewire.longshot._reconcile._endings import PATIENCE_MS, Ending
from quotewire.longshot._reconcile._listing import LAG_MS, Listing
from quotewire.longshot._terms import may_have_settled, taker_may_have_won

STUBBORN_GAP_MS = 5 * LAG_MS  # by then, money that no list shows is not a quote's
UNDONE_WITHIN_MS = 25_000  # our guess at how long a taker has to refuse a fill


def total(items: Iterable[Commitment]) -> int:
    return sum(item.liability_micros for item in items)


class Proof:
    """A `gap` is what the venue reserves beyond the fills that we take to be open."""

    def __init__(
        self,
        listing: Listing,
        reading: Reading | None,
        cases: dict[str, Ending],
        now_ms: int,
        all_open_at_ms: int,
    ) -> None:
        """At `all_open_at_ms`, the balance last was exactly the sum of our fills."""
        self.reading = reading
        self._listing = listing
        self._now_ms = now_ms
        self._reserved = reading.reserved if reading else 0
        fills = reading.fills.values() if reading else ()
        held = [fill for fill in fills if fill.id not in cases or not cases[fill.id].gone]
        decided = [fill for fill in held if fill.id in cases and cases[fill.id].verdict]
        self.gap = self._reserved - total(held)
        self._decided_are_let_go = reading is not None and self.gap + total(decided) <= 0
        # A fill that has settled unseen would hide a new one, so these leave out any that may have.
        running = [fill for fill in held if not (fill.estimated or may_have_settled(fill, now_ms))]
        self._room = self._reserved - total(running)
        unconfirmed = [fill for fill in held if fill.at_ms + UNDONE_WITHIN_MS > all_open_at_ms]
        # With no list, a fill that was undone unseen can make up for others that we never saw.
        self.may_add_up_by_chance = not listing.served and any(
            fill.at_ms + UNDONE_WITHIN_MS < now_ms for fill in unconfirmed
        )
        self._undoable = sorted(fill.liability_micros for fill in unconfirmed)
        self._undoable_sums = [0, *accumulate(self._undoable)]

    def has_no_room_for(self, parlay: Commitment) -> bool:
        """Whether the balance is too small to hold this ended parlay beside those still running."""
        return self.reading is not None and self._room < parlay.liability_micros

    def frees_decided(self, case: Ending) -> bool:
        """For a fill whose outcome is final."""
        if case.gone:
            return True
        if case.parlay.id.startswith(UNNAMED) and self._now_ms - case.parlay.at_ms <= LAG_MS:
            return False  # the list may yet show it under its real id
        if self.reading is None or case.open_at_ms >= self._listing.began_ms:
            return False
        # In the end it is settled regardless, and what the venue still holds is counted as such.
        # A win waits longer, since an outcome can be overturned.
        wait_ms = LAG_MS if case.verdict and case.verdict.profit_micros < 0 else PATIENCE_MS
        waited = not self._listing.served and self._now_ms - case.verdict_at_ms > wait_ms
        return self._decided_are_let_go or waited

    def frees_undecided(self, case: Ending) -> bool:
        """For a fill that is gone, with no outcome to be had."""
        return self.gap < case.parlay.liability_micros and not self.may_hide(case)

    def may_hide(self, case: Ending) -> bool:
        """With no outcome it may be in dispute, and the balance low as other fills were undone."""
        is_listed = self._listing.served and self._listing.was_read
        if is_listed or self._now_ms - (case.gone_at_ms or self._now_ms) >= PATIENCE_MS:
            return False
        size = case.parlay.liability_micros
        return self.gap != 0 or 0 < size <= self._undoable_sums[bisect(self._undoable, size)]

    def outweighs_the_balance(self, quotes: list[Commitment]) -> bool:
        """Whether the whole reserved balance is a far tighter worst case than these quotes are."""
        return self._listing.problem is None and 0 < 3 * self._reserved <= total(quotes)

    def is_not_open(self, over_at_ms: int) -> bool:
        """Whether a quote whose auction was over by then cannot be an open position."""
        if self._listing.problem is not None:
            return False
        if self.reading is not None and self._room == 0:
            return True
        unlisted_for_ms = self._listing.began_ms - over_at_ms
        return self._listing.served and unlisted_for_ms > (
            STUBBORN_GAP_MS if self.gap > 0 else LAG_MS
        )

    def balances(self, quote: Commitment, history: Listing | None) -> bool:
        """Whether the lists show no fill of this quote, and add up to the balance exactly.

        That frees it from the total. It is not yet proof that it did not fill, as a list that lags
        could show a settled position of the very same size in its place.
        """
        if not (self.reading and self.gap == 0 and self._listing.is_whole and history):
            return False
        return history.is_whole or not (history.served or taker_may_have_won(quote, self._now_ms))

    def clears(self, quote: Commitment, over_at_ms: int, history: Listing | None) -> bool:
        """Whether a quote surely did not fill, or not in any way that can cost us."""
        return self.is_not_open(over_at_ms) and self._never_settled(quote, over_at_ms, history)

    def _never_settled(self, quote: Commitment, over_at_ms: int, history: Listing | None) -> bool:
        """Whether a quote cannot have filled and settled while we were not looking."""
        if history is None or not history.served:  # then an early win of ours goes unbooked
            return not taker_may_have_won(quote, self._now_ms)
        if history.problem is not None:
            return False
        searched = history.began_ms - over_at_ms > LAG_MS
        return searched or not may_have_settled(quote, self._now_ms)
