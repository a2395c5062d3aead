"""The engines of one config and their drivers, in one nursery."""

import gc
import json
from collections.abc import Mapping
from functools import partial

import trio

from quotewire import Event
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.log import log
from quotewire_runtime._base.writer import BackgroundWriter
from quotewire_runtime._bot.plan import Engines, Plan, driver_for
from quotewire_runtime._bot.signals import StopRequest
from quotewire_runtime._config.file import Config
from quotewire_runtime._net.dispatch import NO_QUOTES, Guard
from quotewire_runtime._net.driver import Driver
from quotewire_runtime._observe.logs import EventLog, event_fields


class Crew:
    """Several engines that stop together. One venue giving up leaves the others running."""

    def __init__(self, config: Config, engines: Engines, guards: Mapping[str, Guard]) -> None:
        self.makers = engines.makers
        self.drivers: dict[str, Driver] = {}
        self._crashed = False
        self._stop = StopRequest()
        for name, part in engines.parts.items():
            guard = guards.get(name, NO_QUOTES)
            driver = self.drivers[name] = driver_for(config, engines.sections[name], part, guard)
            fills = self.makers[name].fills if name in self.makers else ()
            driver.observers.append(EventLog(name, part.engine.redact, open_fills=fills))

    async def run(self, stop: StopRequest) -> Exit:
        self._stop = stop
        if stop.owns_process:
            # What exists by now is here to stay; spare the collector from walking it mid-quote.
            gc.collect()
            gc.freeze()
        async with trio.open_nursery() as nursery:
            for driver in self.drivers.values():
                await nursery.start(self._drive, driver)
            self._on_started()
            await stop.wait()
            self._stop_engines()
        if self._crashed:
            return Exit.FAILED
        return Exit.REFUSED if any(driver.error for driver in self.drivers.values()) else Exit.OK

    def _stop_engines(self) -> None:
        for driver in self.drivers.values():
            if driver.running:
                driver.call(driver.engine.stop)

    @trio.lowlevel.enable_ki_protection
    async def _drive(self, driver: Driver, task_status: trio.TaskStatus[None]) -> None:
        try:
            await driver.run(task_status)
        except Exception:
            self._crashed = True
            log.exception("stopping after an internal error; please report it")
            self._on_crash()
        if self._crashed or all(maker.stopped for maker in self.makers.values()):
            self._stop.set()

    def _on_started(self) -> None:
        """Every driver is running."""

    def _on_crash(self) -> None:
        """A driver has ended with an internal error."""


class Watcher(Crew):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.config, plan.build({}), {})
        self._out = BackgroundWriter(1)
        for name, driver in self.drivers.items():
            driver.observers.append(partial(self._show, name))

    async def run(self, stop: StopRequest) -> Exit:
        try:
            return await super().run(stop)
        finally:
            self._out.flush()

    def _show(self, venue: str, event: Event) -> None:
        line = json.dumps(event_fields(venue, event, self.drivers[venue].engine.redact))
        if not self._out.write(f"{line}\n".encode()) and not self._stop.requested:
            if not isinstance(self._out.error, BrokenPipeError):
                self._crashed = True
                log.error(
                    "stopping, as events would be lost: %s", self._out.error or "stdout is not read"
                )
            self._stop.set()
