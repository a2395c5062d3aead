"""The venue's time, carried forward on the monotonic clock so that no step of ours moves it."""

from quotewire._core.actions import Now

MAX_SKEW_MS = 1000
DAY_MS = 86_400_000


class VenueClock:
    """A stamp is old by the time it is read, so it gives only the earliest that it can be."""

    def __init__(self) -> None:
        self.is_set = False
        self.offset_ms = 0.0  # the venue's time less our monotonic time
        self._stamp_offset_ms = 0.0

    def now_ms(self, now: Now) -> int:
        """Our own wall clock stands in until the venue has told the time."""
        return int(now.monotonic * 1000 + self.offset_ms) if self.is_set else now.wall_ms

    def has_passed(self, deadline_ms: int, now: Now) -> bool:
        late_ms = self.now_ms(now) - deadline_ms
        # No venue sends a deadline that is days old. If our clock agrees, the stamp was wrong.
        return late_ms >= 0 and not (late_ms > DAY_MS and 0 < deadline_ms - now.wall_ms < 60_000)

    def set(self, venue_ms: int, now: Now, slack_ms: float) -> None:
        """Start afresh from a stamp that is at most `slack_ms` old."""
        self.is_set = True
        self._stamp_offset_ms = _offset(venue_ms, now)
        # Where our clock fits the stamp, it is the finer of the two.
        fits = venue_ms <= now.wall_ms <= venue_ms + slack_ms
        self.offset_ms = _offset(now.wall_ms if fits else venue_ms, now)

    def advance(self, venue_ms: int, now: Now) -> None:
        """Take a stamp of unknown age. It may have sat in a queue, so it never sets us back."""
        self._stamp_offset_ms = _offset(venue_ms, now)
        self.offset_ms = max(self.offset_ms, self._stamp_offset_ms)

    def fall_back(self) -> None:
        """Go by the latest stamp alone."""
        self.offset_ms = self._stamp_offset_ms


def _offset(at_ms: int, now: Now) -> float:
    return at_ms - now.monotonic * 1000 + 0.5  # so that `int` rounds to the nearest
