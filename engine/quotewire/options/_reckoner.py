"""Keeps the members on one option account agreed on its loss for the day.

Each keeps its own count. One that started later, or lost sight of the venue, has missed trades and
perhaps midnight, so it follows the member that has watched for longest.
"""

from msgspec import structs

from quotewire._core.clock import DAY_MS
from quotewire._core.portfolio import Portfolio
from quotewire._risk.sharing import Marks, Reckoning, Share
from quotewire.options._holdings import Holdings

RECENT_MS = 3000  # how far apart two words on one moment may be; a longer pause is a break
BREAKS_SHOW_WITHIN_MS = 30_000


class Reckoner:
    def __init__(self, holdings: Holdings, stored: Portfolio | None) -> None:
        self.has_caught_up = self.is_following = False
        self.latest: Reckoning | None = None
        self._holdings, self._stored = holdings, stored
        self._since_ms: int | None = None
        self._looked_at_ms = self._woke_at_ms = 0

    @property
    def is_watching(self) -> bool:
        return self._since_ms is not None

    def has_just_woken(self, now_ms: int) -> bool:
        """Then what the others made of the time that we missed is still on its way."""
        return 0 <= now_ms - self._woke_at_ms < RECENT_MS

    def lose_sight(self) -> None:
        self._since_ms = None
        self.latest = self.latest and structs.replace(self.latest, since_ms=None)

    def look(self, now_ms: int, *, sees_all: bool) -> None:
        """Call it each second. A freeze or a silent feed is a break too."""
        if self.is_watching and now_ms - self._looked_at_ms > RECENT_MS:
            self._since_ms = self._woke_at_ms = now_ms
        elif self.is_watching and not sees_all:
            self._since_ms = now_ms
        self._looked_at_ms = now_ms

    def reckon(self, now_ms: int) -> None:
        if self.is_watching and not self.has_just_woken(now_ms):
            self.latest = Reckoning(now_ms, *self._holdings.reckoning(now_ms), self._since_ms)

    def follow(self, share: Share, now_ms: int) -> None:
        """Call it while our own books and marks are up to date."""
        theirs = share.reckoning
        if theirs and theirs.at_ms // DAY_MS != now_ms // DAY_MS:
            theirs = None
        if not self.has_caught_up:
            self.has_caught_up, self._since_ms = True, self._catch_up(theirs, share, now_ms)
            return
        self.is_following = theirs is not None and self._is_junior_to(theirs, now_ms)
        if theirs and self.is_following:
            self._holdings.carry_on_from(theirs.loss, theirs.marks, now_ms, at_least=False)
        if self._since_ms is None:
            self._since_ms = self._woke_at_ms = now_ms

    def _is_junior_to(self, theirs: Reckoning, now_ms: int) -> bool:
        if theirs.since_ms is None or abs(now_ms - theirs.at_ms) > RECENT_MS:
            return False
        if self._since_ms is None:
            return True
        if self._since_ms < now_ms - now_ms % DAY_MS > now_ms - BREAKS_SHOW_WITHIN_MS:
            return False  # we saw midnight, and it may yet turn out that they did not
        is_later = self._since_ms > theirs.since_ms + RECENT_MS
        return is_later and (self.has_just_woken(now_ms) or self._holds_the_same(theirs, now_ms))

    def _holds_the_same(self, theirs: Reckoning, now_ms: int) -> bool:
        """A trade that only one of us knows of would count twice, or never."""
        return _held(self._holdings.reckoning(now_ms)[1]) == _held(theirs.marks)

    def _catch_up(self, theirs: Reckoning | None, share: Share, now_ms: int) -> int:
        """Returns since when we count as watching."""
        stored, since_ms, at_least = self._stored, now_ms, False
        if stored:
            is_todays = stored.at_ms // DAY_MS == now_ms // DAY_MS
            if is_untold := is_todays and stored.at_ms > share.told_ms + RECENT_MS:
                since_ms = stored.since_ms  # it ran outside the fleet, so the others follow it
            if theirs and theirs.since_ms is not None:
                at_least = is_untold and stored.since_ms < theirs.since_ms
            elif theirs:
                was_watching = stored.since_ms <= theirs.at_ms <= stored.at_ms + RECENT_MS
                at_least = is_untold or not self._holds_the_same(theirs, now_ms)
                theirs = None if was_watching or theirs.at_ms <= share.told_ms else theirs
        carry_on = self._holdings.carry_on_from
        is_taken = theirs and carry_on(theirs.loss, theirs.marks, now_ms, at_least=at_least)
        return now_ms if is_taken else since_ms


def _held(marks: Marks) -> dict[str, object]:
    return {name: quantity for name, (quantity, _) in marks.items() if quantity}
