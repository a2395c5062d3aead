"""Runs a strategy's trio tasks on a clock that the caller moves."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from operator import gt
from typing import Any

import trio
import trio.testing

from quotewire import Action

OUTSIDE_PATIENCE = 2.0  # real seconds, for a thread or a socket
MAX_ROUNDS = 200  # a task that only ever yields gets this many turns at one instant
LEAST_STEP = 0.001  # and then time moves on by this much


class VirtualClock(trio.abc.Clock, trio.abc.Instrument):
    def __init__(self) -> None:
        self._read: Callable[[], float] = lambda: 0.0
        self._offset = 0.0
        self._steps = self._own_sockets = 0
        self._usual_waits = (0, 0)

    def start_clock(self) -> None:
        pass

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self._steps += 1

    def current_time(self) -> float:
        return self._read() + self._offset

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return 0 if deadline <= self.current_time() else math.inf

    async def follow(self, read: Callable[[], float]) -> None:
        """From now on, move as `read` does. Call it before the strategy's tasks start."""
        self._read, self._offset = read, self.current_time() - read()
        trio.lowlevel.add_instrument(self)
        await self._run_ready_tasks()
        self._own_sockets = self._own_sockets or _sockets_awaited()
        self._usual_waits = self._outside_waits()

    @property
    def seconds_to_next_task(self) -> float:
        """0 if one is ready. Otherwise enough to reach its deadline, whatever the rounding."""
        state = trio.lowlevel.current_statistics()
        wait = state.seconds_to_next_deadline
        return (
            0
            if state.tasks_runnable or state.run_sync_soon_queue_size or wait <= 0
            else wait + 1e-7
        )

    async def settle(self) -> None:
        """Let every task do what it can at this instant.

        Work in a thread or on a socket takes no virtual time, so we wait for it. What outlasts our
        patience, such as a feed's open socket, is not waited for again.
        """
        give_up_at = time.monotonic() + OUTSIDE_PATIENCE
        await self._run_ready_tasks()
        while any(map(gt, waits := self._outside_waits(), self._usual_waits)):
            if time.monotonic() >= give_up_at:
                break
            time.sleep(0.0002)
            await self._run_ready_tasks()
        self._usual_waits = waits

    def _outside_waits(self) -> tuple[int, int]:
        return trio.testing.active_thread_count(), max(_sockets_awaited(), self._own_sockets)

    async def _run_ready_tasks(self) -> None:
        rounds_alone = 0
        for _ in range(MAX_ROUNDS):
            steps = self._steps
            await trio.lowlevel.checkpoint()
            rounds_alone = rounds_alone + 1 if self._steps == steps + 1 else 0
            if rounds_alone == 2:  # after one, a task may still be next in our own round
                return


def _sockets_awaited() -> int:
    io = trio.lowlevel.current_statistics().io_statistics
    names = ("tasks_waiting_read", "tasks_waiting_write", "tasks_waiting")  # epoll's, and kqueue's
    return sum(getattr(io, name, 0) for name in names)


@dataclass
class VirtualCaller:
    """On a virtual clock no answer is slow, and there is no kill switch to look at."""

    give_input: Callable[..., None]
    input_at = math.inf

    def check_in(self) -> None:
        pass

    def call(self, method: Callable[..., list[Action]], *args: Any, **options: Any) -> None:
        self.give_input(method, *args, **options)

    def follow_up(self, callback: Callable[[], object]) -> None:
        callback()
