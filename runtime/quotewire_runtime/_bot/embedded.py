"""One run of the bot in a process that is not ours, and every way that it can end."""

import atexit
import os
import threading
import time
from collections.abc import Callable

import trio

from quotewire_runtime._base.errors import BotError, Exit, LedgerError, first_error
from quotewire_runtime._base.log import log, redact
from quotewire_runtime._bot.runner import Runner
from quotewire_runtime._bot.signals import STRAGGLERS_GET, StopRequest

STOP_WITHIN = 5.0


class EmbeddedRun:
    def __init__(self, new_runner: Callable[[], Runner], on_started: Callable[[], object]) -> None:
        self.stop = StopRequest()
        self.has_started, self._has_ended = threading.Event(), threading.Event()
        self._new_runner = new_runner
        self._on_started = on_started
        self._runner: Runner | None = None
        self._thread: threading.Thread | None = None
        self._error: BaseException | None = None
        self._pid = os.getpid()

    @trio.lowlevel.enable_ki_protection
    async def serve(self) -> None:
        on_exit = self._leave if threading.current_thread() is threading.main_thread() else None
        atexit.register(self._at_exit)
        try:
            self._runner = self._new_runner()
            with trio.CancelScope(shield=True):  # cancelling quotes takes time
                await self._runner.run(self.stop, self._note_end, self._note_start, on_exit)
        except BaseException as error:
            cause = first_error(error)
            if self._error is None or not isinstance(cause, Exception):
                self._error = cause
            else:
                self._error.__cause__ = cause
        finally:
            atexit.unregister(self._at_exit)
            self.stop.set()
            self._has_ended.set()
            self.has_started.set()

    def start_thread(self) -> None:
        self._thread = threading.Thread(
            target=trio.run, args=[self.serve], name="quotewire", daemon=True
        )
        self._thread.start()

    def stop_thread(self) -> None:
        """A second Ctrl-C waits until the quotes have been cancelled."""
        self.stop.requested = True
        deadline, interruption = time.monotonic() + STOP_WITHIN, None
        while not self._has_ended.is_set() and time.monotonic() < deadline:
            try:
                self._has_ended.wait(deadline - time.monotonic())
            except (KeyboardInterrupt, SystemExit) as error:
                interruption = error
        if not self._has_ended.is_set():  # it signs nothing more, and winds down if it ever wakes
            self._note_end(
                self.stop.last_words(), "the bot did not stop, as something holds its loop"
            )
        elif self._thread is not None:
            self._thread.join(STRAGGLERS_GET)
        self._error = self._error or interruption

    def raise_if_failed(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _leave(self, error: BaseException) -> None:
        self._error, self.stop.requested = error, True
        self.stop.set()

    def _at_exit(self) -> None:
        """The program is ending, and has not stopped the bot."""
        if os.getpid() != self._pid or self._has_ended.is_set():
            return
        if self._thread is not None:
            self.stop_thread()
        elif self._runner is not None:  # an exception has torn trio down
            for complaint in self._runner.complaints():
                log.error("%s", complaint)

    def _note_start(self) -> None:
        self._on_started()
        self.has_started.set()

    def _note_end(self, code: Exit, *reasons: str) -> None:
        if code is not Exit.OK:
            complaints = self._runner.complaints() if self._runner else []
            message = redact("; ".join([*reasons, *complaints]))
            if code is Exit.LEDGER:
                self._error = LedgerError(message)
            else:
                self._error = BotError(message or "an internal error; see the log", code)
        self._has_ended.set()
