"""The engines of one config and their drivers, in one nursery."""

import dataclasses
import gc
import json
from functools import partial

import trio

from quotewire import Event
from quotewire._risk.maker import Maker
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.writer import BackgroundWriter
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._bot.signals import StopRequest
from quotewire_runtime._net.driver import Driver
from quotewire_runtime._observe.logs import EventLog, event_fields, log
from quotewire_runtime._venues.longshot.rehearsal import Rehearsal


class Fleet:
    """Several engines that stop together. One venue giving up leaves the others running."""

    def __init__(self, plan: Plan) -> None:
        self.drivers: dict[str, Driver] = {}
        self.makers: dict[str, Maker] = {}
        self._crashed = False
        self._stop = StopRequest()
        for name, part in plan.build().items():
            network = part.network
            if name == "longshot" and network.busy_poll and plan.live:
                network = dataclasses.replace(network, keep_warm=Rehearsal(network))
            driver = self.drivers[name] = Driver(part.engine, network, part.api_url)
            driver.observers.append(EventLog(name, part.engine.redact))
            if isinstance(part.engine, Maker):
                self.makers[name] = part.engine

    async def run(self, stop: StopRequest) -> Exit:
        self._stop = stop
        # What exists by now is here to stay; spare the collector from walking it mid-quote.
        gc.collect()
        gc.freeze()
        async with trio.open_nursery() as nursery:
            for driver in self.drivers.values():
                await nursery.start(self._drive, driver)
            await stop.wait()
            self._stop_engines()
        if self._crashed:
            return Exit.FAILED
        return Exit.REFUSED if any(driver.error for driver in self.drivers.values()) else Exit.OK

    def _stop_engines(self) -> None:
        for driver in self.drivers.values():
            if driver.running:
                driver.call(driver.engine.stop)

    async def _drive(self, driver: Driver, task_status: trio.TaskStatus[None]) -> None:
        try:
            await driver.run(task_status)
        except Exception:
            self._crashed = True
            log.exception("stopping after an internal error; please report it")
            self._on_crash()
        if self._crashed or all(maker.stopped for maker in self.makers.values()):
            self._stop.set()

    def _on_crash(self) -> None:
        """A driver has ended with an internal error."""


class Watcher(Fleet):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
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
