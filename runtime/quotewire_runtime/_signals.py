"""The ways out of the process: ask for a clean stop, and insist if it does not come."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NoReturn, TypeVar

import trio

from quotewire_runtime._errors import Exit

INSIST_AFTER = 2.6
STRAGGLERS_GET = 1.0  # a strategy's threads and workers, once our own work is done
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)

T = TypeVar("T")

_final_code: int | None = None


class StopRequest:
    def __init__(self, *, may_end_process: bool = False) -> None:
        self.requested = False  # true at once, even while the loop is busy
        # Both are called from another thread: the first again and again until the process ends,
        # and the second, for the exit code, if the end has to be forced.
        self.free_the_loop: Callable[[], object] = lambda: None
        self.last_words: Callable[[], Exit] = lambda: Exit.FAILED
        self._event = trio.Event()
        self._may_insist = may_end_process

    def set(self) -> None:
        self.requested = True
        self._event.set()

    async def wait(self) -> None:
        await self._event.wait()

    def insist(self) -> None:
        """A strategy may hold the loop for ever. The ledger is safe against a sudden end."""
        if self._may_insist:
            self.requested, self._may_insist = True, False
            with suppress(RuntimeError):  # no thread starts while the interpreter shuts down
                threading.Thread(target=self._enforce, name="exit", daemon=True).start()

    def _enforce(self) -> None:
        deadline = time.monotonic() + INSIST_AFTER
        while time.monotonic() < deadline:
            time.sleep(0.05)
            self.free_the_loop()
        _leave(self.last_words() if _final_code is None else _final_code)


def leave_soon(code: int) -> None:
    """Our work is done. Nothing that is still running may hold up the exit, or change its code."""
    global _final_code
    if _final_code is None:
        _final_code = code
        timer = threading.Timer(STRAGGLERS_GET, _leave, [code])
        timer.daemon = True
        timer.start()


def _leave(code: int) -> NoReturn:
    with suppress(Exception):
        if multiprocessing := sys.modules.get("multiprocessing"):
            for worker in multiprocessing.active_children():
                worker.kill()
        for handler in logging.getLogger("quotewire").handlers:
            handler.flush()
        flushing = threading.Thread(target=sys.stdout.flush, daemon=True)  # it may block
        flushing.start()
        flushing.join(0.1)
    os._exit(code)


def run_until_signalled(main: Callable[[StopRequest], Awaitable[T]]) -> T:
    async def guarded() -> T:
        stop, token = StopRequest(may_end_process=True), trio.lowlevel.current_trio_token()

        def on_signal(*_: object) -> None:
            stop.insist()
            with suppress(trio.RunFinishedError):  # already on the way out
                token.run_sync_soon(stop.set)

        for number in STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, on_signal)
        return await main(stop)

    return trio.run(guarded)


def shield_workers() -> None:
    """Call before loading a strategy, which may start its workers at once."""
    os.register_at_fork(after_in_child=_reset_in_child)


def _reset_in_child() -> None:
    """A strategy's worker must die of these signals, and not take them for the bot's."""
    signal.set_wakeup_fd(-1)
    for number in STOP_SIGNALS:
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
