"""The venue never tells the time, but each RFQ's deadline is close to it."""

import math

from quotewire._core.actions import Now

LONGEST_WINDOW_MS = 120_000  # a deadline further off than this means that our clock is behind


class Certainty:
    """Times that have surely passed at the venue, so that no jump of our clock frees anything."""

    def __init__(self, passed_ms: int) -> None:
        self.heard_ms = 0  # all that the socket sent before this has been read
        self._passed_ms = passed_ms
        self._offset_ms, self._has_heard = -math.inf, False
        self._lead_ms = self._lead_before_ms = 0  # of the last two deadlines, over our clock

    def knows_the_date(self) -> bool:
        """Before the first RFQ, an empty ledger gives us nothing to go on."""
        return bool(self._passed_ms or self._has_heard)

    def note_deadline(self, deadline_ms: int, now: Now) -> None:
        self._lead_before_ms, self._lead_ms = self._lead_ms, deadline_ms - now.wall_ms
        self.heard_ms = at_ms = deadline_ms if deadline_ms < now.wall_ms else now.wall_ms
        self._offset_ms, self._has_heard = at_ms - 1000 * now.monotonic, True

    @property
    def behind_ms(self) -> int:
        """How far our clock is behind the venue's, if that is plain to see."""
        lead_ms = min(self._lead_ms, self._lead_before_ms)
        return lead_ms if lead_ms > LONGEST_WINDOW_MS else 0

    def note_ping(self, now: Now) -> None:
        self.heard_ms = self.passed_ms(now)

    def passed_ms(self, now: Now) -> int:
        if self._offset_ms == -math.inf:  # until the first RFQ, go on from the ledger's latest
            self._offset_ms = self._passed_ms - 1000 * now.monotonic
        return min(now.wall_ms, int(1000 * now.monotonic + self._offset_ms))
