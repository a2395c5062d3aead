from email.utils import parsedate_to_datetime
from random import Random

FIRST_WAIT = 0.5
LONGEST_WAIT = 30.0
LONGEST_RETRY_AFTER = 3600.0


class Backoff:
    """Waits that double up to a cap. Each is drawn from the upper half of its range."""

    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._ceiling = FIRST_WAIT

    def next_wait(self, at_least: float = 0.0) -> float:
        wait = self._ceiling * self._rng.uniform(0.5, 1.0)
        self._ceiling = min(self._ceiling * 2, LONGEST_WAIT)
        return max(wait, at_least * self._rng.uniform(1.0, 1.1))

    def reset(self) -> None:
        self._ceiling = FIRST_WAIT


def retry_after_seconds(header: str | None, wall_ms: int, default: float) -> float:
    """Read a Retry-After header, in either of its forms."""
    if header is None:
        return default
    try:
        seconds = float(header)
    except ValueError:
        try:
            seconds = parsedate_to_datetime(header).timestamp() - wall_ms / 1000
        except (ValueError, OverflowError):
            return default
    return min(seconds, LONGEST_RETRY_AFTER) if seconds >= 0 else default
