import math


class TokenBucket:
    __slots__ = ("_burst", "_counted_at", "_paused_until", "_rate", "_tokens")

    def __init__(self, rate: float, burst: float) -> None:
        self._rate = float(rate)
        self._burst = self._tokens = float(burst)
        self._counted_at = self._paused_until = -math.inf

    def take(self, now: float) -> bool:
        if now < self._paused_until:
            return False
        tokens = self._tokens + (now - self._counted_at) * self._rate
        if tokens > self._burst:
            tokens = self._burst
        elif tokens < 1.0:
            return False
        self._tokens = tokens - 1.0
        self._counted_at = now
        return True

    def set_rate(self, rate: float, burst: float) -> None:
        self._rate, self._burst = float(rate), float(burst)

    def pause(self, now: float, seconds: float) -> None:
        """The venue's bucket is empty, so ours is too: at most one token when the pause ends."""
        until = max(self._paused_until, now + seconds)
        self._tokens = min(self._tokens + (until - self._counted_at) * self._rate, 1.0)
        self._paused_until = self._counted_at = until
