"""SIGINT and SIGTERM: ask for a clean stop, and insist if it does not come."""

import os
import signal
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import trio

from quotewire_runtime._errors import Exit

INSIST_AFTER = 2.6

T = TypeVar("T")


class StopRequest:
    def __init__(self) -> None:
        self.requested = False  # true at once, even while the loop is busy
        self._event = trio.Event()

    def set(self) -> None:
        self.requested = True
        self._event.set()

    async def wait(self) -> None:
        await self._event.wait()


def run_until_signalled(main: Callable[[StopRequest], Awaitable[T]]) -> T:
    async def guarded() -> T:
        stop, token = StopRequest(), trio.lowlevel.current_trio_token()
        signalled = False

        def on_signal(*_: object) -> None:
            nonlocal signalled
            if signalled:
                return
            signalled = stop.requested = True
            # A strategy may hold the loop for ever. The ledger is safe against a sudden end.
            timer = threading.Timer(INSIST_AFTER, os._exit, [Exit.FAILED])
            timer.daemon = True
            timer.start()
            with suppress(trio.RunFinishedError):  # already on the way out
                token.run_sync_soon(stop.set)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, on_signal)
        return await main(stop)

    return trio.run(guarded)
