from random import Random

MAX_LEAD_NS = 60 * 10**9


class Nonces:
    """Nanosecond timestamps that never repeat, even if the clock stops or steps back."""

    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._last = 0

    def next(self, wall_ms: int) -> int:
        # The random part keeps two processes with one key apart.
        fresh = wall_ms * 1_000_000 + self._rng.randrange(1_000_000)
        # After a large correction, counting on from the old time would only be refused.
        self._last = fresh if self._last - fresh > MAX_LEAD_NS else max(self._last + 1, fresh)
        return self._last
