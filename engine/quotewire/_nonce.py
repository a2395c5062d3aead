from random import Random


class Nonces:
    """Nanosecond timestamps that never repeat, even if the clock stops or steps back."""

    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._last = 0

    def next(self, wall_ms: int) -> int:
        # The random part keeps two processes with one key apart.
        self._last = max(self._last + 1, wall_ms * 1_000_000 + self._rng.randrange(1_000_000))
        return self._last
