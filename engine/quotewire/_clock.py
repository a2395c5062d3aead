"""The venue's time, carried forward on the monotonic clock so that a step of ours cannot move it."""

from collections import deque

from quotewire._actions import Now

MAX_SKEW_MS = 1000
KEPT_READINGS = 3


class VenueClock:
    """A stamp is old by the time it is read, so each reading gives only the earliest it can be."""

    def __init__(self) -> None:
        self.offset_ms: float | None = None  # the venue's time less our monotonic time
        self._earliest: deque[float] = deque(maxlen=KEPT_READINGS)
        self._slack_ms = 0.0

    def now_ms(self, now: Now) -> int:
        """Our own wall clock stands in until the venue has told the time."""
        if self.offset_ms is None:
            return now.wall_ms
        return int(now.monotonic * 1000 + self.offset_ms)

    def set(self, venue_ms: int, now: Now, slack_ms: float) -> None:
        """Start afresh from a stamp that is at most `slack_ms` old."""
        self._earliest.clear()
        self._slack_ms = slack_ms
        self.refine(venue_ms, now)

    def refine(self, venue_ms: int, now: Now) -> None:
        """Take a stamp of unknown age."""
        self._earliest.append(venue_ms - now.monotonic * 1000)
        earliest, ours = max(self._earliest), now.wall_ms - now.monotonic * 1000
        # Where our clock fits the readings, it is the finer of the two.
        self._use(ours if earliest <= ours <= earliest + self._slack_ms else earliest)

    def distrust_ours(self) -> None:
        """Go by the venue's stamps alone, until the next `set`."""
        if self._earliest:
            self._slack_ms = 0.0
            self._use(max(self._earliest))

    def _use(self, offset_ms: float) -> None:
        self.offset_ms = offset_ms + 0.5  # so that `int` rounds to the nearest
