"""What a parlay earned us, from how its legs ended and from our own terms.

A row's `won`, `lost` and profit are never used to name the winner: the venue does not say whose
side they take. Legs are named as the taker sees them: "won", "lost", "voided", or None if unknown.
"""

from msgspec import Struct

from quotewire._core.commitment import Commitment
from quotewire._core.money import to_micros


class Verdict(Struct, frozen=True, gc=False):
    outcome: str
    profit_micros: int
    estimated: bool


def final_verdict(parlay: Commitment, legs: set[str | None], status: str) -> Verdict | None:
    """None if more may yet be learnt. `status` is that of the venue's row, or "" without one."""
    if status in ("voided", "cancelled") or legs == {"voided"}:
        return Verdict("voided", 0, False)
    if "lost" in legs and (status or legs <= {"won", "lost"}):
        return won(parlay)
    if None in legs:
        return None
    if "voided" in legs:  # what that does to the rest of a parlay is not published
        return worst_case(parlay, legs, taker_may_have_won=True)
    return Verdict("lost", -parlay.liability_micros, parlay.estimated)


def won(parlay: Commitment) -> Verdict:
    # Where the fill's amount was unreadable, its stake is only the most that it can have been.
    return Verdict("won", 0 if parlay.estimated else to_micros(parlay.size), parlay.estimated)


def worst_case(parlay: Commitment, legs: set[str | None], *, taker_may_have_won: bool) -> Verdict:
    if "lost" in legs or not taker_may_have_won:
        return Verdict("voided", 0, True)
    return Verdict("lost", -parlay.liability_micros, True)
