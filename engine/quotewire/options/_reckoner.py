"""Keeps the members on one option account agreed on its loss for the day.

Each keeps its own count. One that started later, or lost sight of the venue, has missed trades and
perhaps midnight, so it follows the member that has watched for longest.
"""

from msgspec import structs

from quotewire._core.clock import DAY_MS
from quotewire._core.portfolio import Portfolio
from quotewire._risk.sharing import Marks, Reckoning, Share
from quotewire.options._holdings import Holdings

RECENT_MS = 3000  # the most by which a member's last word and its ledger's may be apart


class Reckoner:
    def __init__(self, holdings: Holdings, stored: Portfolio | None) -> None:
        self.has_caught_up = False
        self.latest: Reckoning | None = None
        self._holdings, self._stored = holdings, stored
        self._since_ms: int | None = None

    @property
    def is_watching(self) -> bool:
        return self._since_ms is not None

    def lose_sight(self) -> None:
        self._since_ms = None
        self.latest = self.latest and structs.replace(self.latest, since_ms=None)

    def reckon(self, now_ms: int) -> None:
        if self.is_watching:
            self.latest = Reckoning(now_ms, *self._holdings.reckoning(now_ms), self._since_ms)

    def follow(self, share: Share, now_ms: int) -> None:
        """Call it while our own books and marks are up to date."""
        theirs, stored = share.reckoning, None if self.has_caught_up else self._stored
        is_untold = stored is not None and _has_untold_loss(stored, share, now_ms)
        since_ms = stored.since_ms if stored and is_untold else self._since_ms or now_ms
        is_todays = theirs is not None and theirs.at_ms // DAY_MS == now_ms // DAY_MS
        if theirs and is_todays and self._heeds(share, theirs, now_ms):
            # Our ledger may have what they never saw.
            at_least = stored is not None and (
                theirs.since_ms is None or (is_untold and stored.since_ms < theirs.since_ms)
            )
            if self._holdings.carry_on_from(theirs.loss, theirs.marks, now_ms, at_least=at_least):
                since_ms = self._since_ms or now_ms
        self.has_caught_up, self._since_ms = True, since_ms

    def _heeds(self, share: Share, theirs: Reckoning, now_ms: int) -> bool:
        if self.has_caught_up:  # a trade that only one of us has yet would count twice, or never
            is_fresh = theirs.since_ms is not None and abs(now_ms - theirs.at_ms) <= RECENT_MS
            ours = self._holdings.reckoning(now_ms)[1]
            return is_fresh and (not self.is_watching or _held(ours) == _held(theirs.marks))
        if theirs.since_ms is not None or (stored := self._stored) is None:
            return True
        was_watching = stored.since_ms <= theirs.at_ms <= stored.at_ms + RECENT_MS
        return not was_watching and theirs.at_ms > share.told_ms


def _has_untold_loss(stored: Portfolio, share: Share, now_ms: int) -> bool:
    """It has run today outside the fleet, so it goes first unless another knows of more."""
    return stored.at_ms // DAY_MS == now_ms // DAY_MS and stored.at_ms > share.told_ms + RECENT_MS


def _held(marks: Marks) -> dict[str, object]:
    return {name: quantity for name, (quantity, _) in marks.items() if quantity}
