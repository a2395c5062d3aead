"""Lets one link do trio's waiting for it, since waking through trio takes longer than a quote.

Once every other task is blocked, trio would only sleep until a deadline, or until its own epoll or
kqueue descriptor is ready. The link can watch those two beside its socket, and give the loop back
the moment that either needs it. trio has no public way to ask for them; without its private one,
the link waits as any task does.
"""

import math
import select
from time import monotonic
from typing import Any

import trio


class TrioWait:
    def __init__(self) -> None:
        """Raises where the loop is not ours to hold, or trio has changed."""
        core: Any = trio._core
        runner = self._runner = core._run.GLOBAL_RUN_CONTEXT.runner
        if runner.is_guest or not isinstance(runner.clock, core._run.SystemClock):
            raise ValueError("another loop, or another clock, decides when trio wakes")
        poller = getattr(runner.io_manager, "_epoll" if hasattr(select, "epoll") else "_kqueue")
        self.descriptor: int = poller.fileno()
        self._runnable, self._deadlines = runner.runq, runner.deadlines
        # `trio.testing` has it too, but imports pytest wherever that is installed.
        self.until_all_are_blocked = core.wait_all_tasks_blocked
        self._clock_offset = runner.clock.current_time() - monotonic()
        self.is_taken()
        self.begin()
        self.next_deadline()

    def is_taken(self) -> bool:
        """Whether another link, or the surrounding program, waits for trio to have no work."""
        return bool(self._runner.waiting_for_idle)

    def begin(self) -> None:
        self._deadlines.next_deadline()  # drops those that no longer stand

    def next_deadline(self) -> float:
        """The monotonic time at which trio needs the loop, unless `descriptor` is ready sooner."""
        if self._runnable:
            return -math.inf
        heap = self._deadlines._heap
        return heap[0][0] - self._clock_offset if heap else math.inf


def trio_wait_if_possible() -> TrioWait | None:
    try:
        return TrioWait()
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
