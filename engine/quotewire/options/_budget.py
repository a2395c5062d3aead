"""A venue's allowance of requests, divided so that one kind of work cannot starve another."""

import math
from collections import deque
from enum import Enum, auto

from quotewire._core.scheduler import Flow, Scheduler


class Need(Enum):
    URGENT = auto()  # a login, or a cancel of everything
    CANCEL = auto()
    READ = auto()
    FIRST_READ = auto()  # on a connection; nothing is quoted before it
    FAVOURED = auto()  # the newest RFQ, when the common requests are spent
    QUOTE = auto()
    BACKLOG = auto()  # an older RFQ that has no quote; it leaves room to keep others fresh


class _Pool:
    """A sliding window, which is within a venue's fixed one however the two line up."""

    def __init__(self, size: int) -> None:
        self.size = self.whole = size
        self.frees_at: deque[float] = deque()

    def room(self, now: float) -> int:
        while self.frees_at and self.frees_at[0] <= now:
            self.frees_at.popleft()
        return self.size - len(self.frees_at)


class Budget:
    """The sizes are requests in any `window` seconds. Two more are kept for what is urgent."""

    URGENT_ONLY = 2

    def __init__(
        self,
        scheduler: Scheduler,
        window: float,
        *,
        common: int,
        favoured: int,
        cancels: int,
        reads: int = 0,
        headroom: int = 0,
    ) -> None:
        self._scheduler, self._window, self._headroom = scheduler, window, headroom
        self._paused_until = -math.inf
        self._reads_waiting, self._members = 0, 1
        self._reads_are_common = not reads
        shared, newest, cancel, read, last = self._all = [
            _Pool(size) for size in (common, favoured, cancels, reads, self.URGENT_ONLY)
        ]
        self._last = last
        self._pools = {
            Need.URGENT: (shared, cancel, last, newest),
            Need.CANCEL: (cancel, shared),
            Need.READ: (read if reads else shared,),
            Need.FIRST_READ: (shared, newest),
            Need.FAVOURED: (shared, newest),
            Need.QUOTE: (shared,),
            Need.BACKLOG: (shared,),
        }

    @property
    def pause_left(self) -> float:
        return self._paused_until - self._scheduler.now.monotonic

    def pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, self._scheduler.now.monotonic + seconds)

    def divide(self, members: int) -> None:
        """Keep to our part of it, but to no less than a bid and an offer need."""
        for pool in self._all:
            pool.size = max(pool.whole // members, min(pool.whole, 2))
        self._members = members

    def lift(self) -> None:
        for pool in self._all:
            pool.size = pool.whole = 10**9

    def room(self, need: Need) -> int:
        now = self._scheduler.now.monotonic
        if now < self._paused_until:
            return 0
        room = sum(pool.room(now) for pool in self._pools[need])
        if need in (Need.FAVOURED, Need.QUOTE, Need.BACKLOG):
            room -= not self._last.room(now)  # whatever is placed, it can be cancelled
            room -= self._reads_waiting * self._reads_are_common
        return max(room - self._headroom // self._members * (need is Need.BACKLOG), 0)

    def spend(self, need: Need) -> None:
        now, pools = self._scheduler.now.monotonic, self._pools[need]
        pool = next((pool for pool in pools if pool.room(now) > 0), pools[0])
        pool.frees_at.append(now + self._window)

    def next_change(self) -> float:
        """Seconds until there may be more room."""
        now = self._scheduler.now.monotonic
        if now < self._paused_until:
            return self._paused_until - now
        times = [pool.frees_at[0] for pool in self._all if pool.room(now) < pool.size]
        return min(times, default=math.inf) - now

    def wait_for(self, need: Need) -> Flow[None]:
        is_read = need is Need.READ
        self._reads_waiting += is_read
        while not self.room(need):
            yield from self._scheduler.sleep(min(self.next_change(), self._window) + 0.001)
        self._reads_waiting -= is_read
