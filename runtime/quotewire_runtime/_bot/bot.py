"""The bot, for a user's own program."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import trio

from quotewire import Event, UsageError
from quotewire_runtime._base.errors import BotError, Exit, first_error
from quotewire_runtime._base.log import log, redact
from quotewire_runtime._bot import halting
from quotewire_runtime._bot.embedded import EmbeddedRun
from quotewire_runtime._bot.plan import Plan, checked_strategies
from quotewire_runtime._bot.runner import Runner
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._observe.status import Subject, read_status
from quotewire_runtime._strategy.shape import check_listener
from quotewire_runtime._venues import CONFIG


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
        run = EmbeddedRun(self._new_runner, task_status.started)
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
        run = EmbeddedRun(self._new_runner, lambda: None)
        run.start_thread()
        try:
            run.has_started.wait()
            run.raise_if_failed()
            yield self
        finally:
            run.stop_thread()
            run.raise_if_failed()

    def status(self) -> dict[str, dict[str, Any]]:
        """What `quotewire status --json` prints."""
        try:
            in_file, problem = CONFIG.load(self._file) if self._file else self._config, None
        except UsageError as error:
            in_file, problem = self._config, redact(str(error))
        return read_status(Subject(self._config.ledger, in_file, problem))

    def halt(self, reason: str = "halted by an operator") -> None:
        """Nothing is signed once this returns. Raises BotError if resting quotes remain."""
        path, warnings = self._config.ledger, list[str]()
        halting.throw_switches([path], reason := redact(str(reason)))
        if self._is_on_the_loop:  # the bot can act only once we return, and then tells its fleet
            return
        if fleet := self._config.fleet:
            code = halting.halt_with_fleet(fleet, [path], reason, warnings.append, log.info)
        else:
            code = halting.record_and_confirm(path, reason, warnings.append)
        if code is Exit.UNKNOWN:
            raise BotError("; ".join(["halted", *warnings]), Exit.UNKNOWN)
        for warning in warnings:
            log.warning("%s", warning)

    def resume(self) -> None:
        if fleet := self._config.fleet:
            halting.resume_with_fleet(fleet, [self._config.ledger])
        else:
            halting.lift_switches([self._config.ledger])
        if not self._is_on_the_loop:
            halting.await_resumed(self._config.ledger)

    @property
    def _is_on_the_loop(self) -> bool:
        return threading.current_thread() is self._loop_thread and trio.lowlevel.in_trio_run()

    def _new_runner(self) -> Runner:
        """On the bot's thread, since what a strategy's `__init__` opens may be tied to it."""
        config = CONFIG.load(self._file) if self._file else self._config  # it may have been edited
        strategies = checked_strategies(config, self._strategies)
        plan = Plan(config, Keys(os.environ), quoting=True, live=self._live, strategies=strategies)
        runner = Runner(plan, config_file=self._file, on_event=self._on_event)
        self._config = config
        self._loop_thread = threading.current_thread()
        return runner
