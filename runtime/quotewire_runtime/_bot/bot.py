"""The bot, for a user's own program."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import trio

from quotewire import Event, UsageError
from quotewire_runtime._base.errors import BotError, Exit, LedgerError, first_error
from quotewire_runtime._base.log import log, redact
from quotewire_runtime._bot import halting
from quotewire_runtime._bot.plan import Plan, checked_strategies
from quotewire_runtime._bot.runner import Runner
from quotewire_runtime._bot.signals import STRAGGLERS_GET, StopRequest
from quotewire_runtime._bot.status import read_status
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._strategy.shape import check_listener
from quotewire_runtime._venues import CONFIG

STOP_WITHIN = 5.0


class Bot:
    """What `quotewire run` does, with the ledger, the kill switch and reconciliation.

    `strategies` replaces the config's, by venue. `on_event` hears every venue's events, on the
    bot's thread and after the write. Secrets come from the environment when a run starts.
    """

    def __init__(
        self,
        config: str | Path | Mapping[str, Any],
        *,
        live: bool = False,
        strategies: Mapping[str, object] | None = None,
        on_event: Callable[[Event], object] | None = None,
    ) -> None:
        if not isinstance(live, bool):  # the text "false" would be true
            raise UsageError(f"live must be True or False, not {live!r}")
        if on_event is not None:
            check_listener(on_event, "Bot")
        self._config = CONFIG.load(config)
        self._file = None if isinstance(config, Mapping) else Path(config).absolute()
        self._strategies = checked_strategies(self._config, strategies)
        self._live, self._on_event = live, on_event
        self._loop_thread: threading.Thread | None = None

    @trio.lowlevel.enable_ki_protection
    async def run(self, *, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Quote until cancelled, and then cancel what rests. Raises if the bot ends badly."""
        if not trio.lowlevel.in_trio_task():
            raise UsageError("Bot.run needs trio; from asyncio, use `with bot.in_thread():`")
        run = _Run(self._new_runner, task_status.started)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(run.serve)
                try:
                    await run.stop.wait()
                finally:
                    run.stop.set()
        except BaseExceptionGroup as group:
            raise first_error(group) from None  # Ctrl-C, as it came
        finally:
            run.raise_if_failed()

    @contextmanager
    def in_thread(self) -> Iterator[Self]:
        """Quote on a thread of its own for as long as the block lasts. Raises as `run` does."""
        run = _Run(self._new_runner, lambda: None)
        thread = threading.Thread(target=trio.run, args=[run.serve], name="quotewire", daemon=True)
        thread.start()
        try:
            run.has_started.wait()
            run.raise_if_failed()
            yield self
        finally:
            run.stop.requested = True
            if run.has_ended.wait(STOP_WITHIN):
                thread.join(STRAGGLERS_GET)
            else:
                run.give_up()
            run.raise_if_failed()

    def status(self) -> dict[str, dict[str, Any]]:
        """What `quotewire status --json` prints."""
        return read_status(self._config)

    def halt(self, reason: str = "halted by an operator") -> None:
        """Nothing is signed once this returns. Raises BotError if resting quotes remain."""
        path, warnings = self._config.ledger, list[str]()
        halting.throw_switches([path], reason := redact(str(reason)))
        if self._is_on_the_loop:  # the bot can act only once we return
            return
        if halting.record_and_confirm(path, reason, warnings.append) is Exit.UNKNOWN:
            raise BotError("; ".join(["halted", *warnings]), Exit.UNKNOWN)
        for warning in warnings:
            log.warning("%s", warning)

    def resume(self) -> None:
        halting.lift_switches([self._config.ledger])
        if not self._is_on_the_loop:
            halting.await_resumed(self._config.ledger)

    @property
    def _is_on_the_loop(self) -> bool:
        return threading.current_thread() is self._loop_thread and trio.lowlevel.in_trio_run()

    def _new_runner(self) -> Runner:
        """On the bot's thread, since what a strategy's `__init__` opens may be tied to it."""
        keys = Keys(os.environ)
        plan = Plan(self._config, keys, quoting=True, live=self._live, strategies=self._strategies)
        runner = Runner(plan, config_file=self._file, on_event=self._on_event)
        self._loop_thread = threading.current_thread()
        return runner


class _Run:
    """One run, and how it ended."""

    def __init__(self, new_runner: Callable[[], Runner], on_started: Callable[[], object]) -> None:
        self.stop = StopRequest()
        self.has_started, self.has_ended = threading.Event(), threading.Event()
        self._new_runner = new_runner
        self._runner: Runner | None = None
        self._on_started = on_started
        self._error: BaseException | None = None

    @trio.lowlevel.enable_ki_protection
    async def serve(self) -> None:
        try:
            self._runner = self._new_runner()
            with trio.CancelScope(shield=True):  # cancelling quotes takes time
                await self._runner.run(self.stop, self._note_end, self._note_start)
        except BaseException as error:
            cause = first_error(error)
            if self._error is None or not isinstance(cause, Exception):
                self._error = cause
            else:
                self._error.__cause__ = cause
        finally:
            self.stop.set()
            self.has_ended.set()
            self.has_started.set()

    def give_up(self) -> None:
        """It signs nothing more, and winds down if it ever wakes."""
        self._note_end(self.stop.last_words(), "the bot did not stop, as something holds its loop")

    def raise_if_failed(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error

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
        self.has_ended.set()
