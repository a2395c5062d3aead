"""The ways out of the process: ask for a clean stop, and insist if it does not come."""

import faulthandler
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

from quotewire_runtime._base.errors import Exit

INSIST_AFTER = 2.6
STRAGGLERS_GET = 1.0  # a strategy's threads and workers, once our own work is done
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# These would end the process too, but `nohup` or a strategy may have other plans for them.
IF_UNCLAIMED = (signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)

T = TypeVar("T")

_final_code: int | None = None


class StopRequest:
    def __init__(self, *, owns_process: bool = False) -> None:
        self.owns_process = owns_process  # and so may take its signals, and end it
        self.requested = False  # true at once, even while the loop is busy
        # Both are called from another thread: the first again and again until the process ends,
        # and the second, for the exit code, if the end has to be forced.
        self.free_the_loop: Callable[[], object] = lambda: None
        self.last_words: Callable[[], Exit] = lambda: Exit.FAILED
        self.reclaim_signals: Callable[[], object] = lambda: None  # on the main thread
        self._event = trio.Event()
        self._may_insist = owns_process

    def set(self) -> None:
        self.requested = True
        self._event.set()

    async def wait(self) -> None:
        await self._event.wait()

    def insist(self) -> None:
        """A strategy may hold the loop for ever. The ledger is safe against a sudden end."""
        if self._may_insist:
            self.requested, self._may_insist = True, False
            with suppress(RuntimeError, OSError):  # no thread starts as the interpreter shuts down
                # This one needs no Python to run, in case C code keeps our thread from running.
                silent = os.open(os.devnull, os.O_WRONLY)
                faulthandler.dump_traceback_later(INSIST_AFTER + 0.6, exit=True, file=silent)
                threading.Thread(target=self._enforce, name="exit", daemon=True).start()

    def _enforce(self) -> None:
        deadline = time.monotonic() + INSIST_AFTER
        while time.monotonic() < deadline:
            time.sleep(0.05)
            self.free_the_loop()
        _leave(self.last_words() if _final_code is None else _final_code)


def leave_soon(code: int) -> int:
    """Our work is done. Nothing that is still running may hold up the exit, or change its code.

    Returns the code of the first call.
    """
    global _final_code
    if _final_code is None:
        _final_code = code
        timer = threading.Timer(STRAGGLERS_GET, _leave, [code])
        timer.daemon = True
        timer.start()
    return _final_code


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
        stop, token = StopRequest(owns_process=True), trio.lowlevel.current_trio_token()

        def ask_to_stop() -> None:
            stop.insist()
            with suppress(trio.RunFinishedError):  # already on the way out
                token.run_sync_soon(stop.set)

        def on_signal(*_: object) -> None:
            ask_to_stop()
            stop.free_the_loop()  # some C code lets a handler run, but no other thread

        def claim() -> None:
            """Again and again, since `asyncio.run` in a strategy puts the defaults back."""
            signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
            for number in ours:
                if signal.getsignal(number) is not on_signal:
                    signal.signal(number, on_signal)

        def listen() -> None:
            """Python runs a handler only on the main thread, which may be stuck in a C call."""
            while True:
                if os.read(reader, 1)[0] in ours:
                    ask_to_stop()
                else:  # the loop must wake for any other handler to run, as trio would see to
                    with suppress(trio.RunFinishedError):
                        token.run_sync_soon(lambda: None)

        ours = [*STOP_SIGNALS, *(n for n in IF_UNCLAIMED if signal.getsignal(n) == signal.SIG_DFL)]
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        threading.Thread(target=listen, name="signals", daemon=True).start()
        claim()
        stop.reclaim_signals = claim
        return await main(stop)

    return trio.run(guarded)


def shield_workers() -> None:
    """Call before loading a strategy, which may start its workers at once."""
    os.register_at_fork(after_in_child=_reset_in_child)


def _reset_in_child() -> None:
    """A strategy's worker must die of these signals, and not take them for the bot's."""
    signal.set_wakeup_fd(-1)
    for number in (*STOP_SIGNALS, *IF_UNCLAIMED):
        if getattr(signal.getsignal(number), "__module__", "").startswith("quotewire_runtime"):
            signal.signal(number, signal.SIG_DFL)
