"""The maker bot: engines, their drivers, the ledger and the kill switch, in one nursery."""

import dataclasses
import gc
import json
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import monotonic

import trio

from quotewire import Event, events
from quotewire._maker import Maker
from quotewire_runtime._bookkeeper import Bookkeeper
from quotewire_runtime._driver import Driver, now
from quotewire_runtime._engines import Plan
from quotewire_runtime._errors import Exit
from quotewire_runtime._logs import EventLog, event_fields, log
from quotewire_runtime._metrics import Endpoint, Tally
from quotewire_runtime._recording import Recorder
from quotewire_runtime._rehearsal import Rehearsal
from quotewire_runtime._server import listen, port_of
from quotewire_runtime._signals import StopRequest
from quotewire_runtime._strategy import Adapter, AnyStrategy
from quotewire_runtime._switch import KillSwitch
from quotewire_runtime._writer import BackgroundWriter

SUPERVISE_EVERY = 0.2
COMMIT_AT_LEAST_EVERY = 2.0  # with nothing to store, to notice a full disk or a `release`
STALL = 0.25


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
        if self._crashed or all(maker.stopped for maker in self.makers.values()):
            self._stop.set()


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


class Bot(Fleet):
    def __init__(self, plan: Plan, record: Path | None = None) -> None:
        path = plan.config.path(plan.config.ledger)
        self._plan = plan
        self._books = Bookkeeper(path)
        self._switch = KillSwitch(path)
        self._switch_is_on = self._stopping = False
        self._commit_due, self._committed_at = trio.Event(), 0.0
        try:
            self._assemble(plan, record)
        except BaseException:
            self._books.close()
            raise

    def _assemble(self, plan: Plan, record: Path | None) -> None:
        adapters: dict[str, Adapter] = {}

        def adapt(venue: str, strategy: AnyStrategy) -> AnyStrategy:
            return adapters.setdefault(venue, Adapter(strategy)).price

        ledger, plan.wrap = self._books.ledger, adapt
        plan.snapshots = {name: ledger.snapshot(name, now().wall_ms) for name in plan.config.venues}
        super().__init__(plan)
        self._recorded_halt = ledger.halt_reason()
        self.tallies = {name: Tally(maker) for name, maker in self.makers.items()}
        for name, tally in self.tallies.items():
            driver = adapters[name].driver = self.drivers[name]
            driver.write_ahead = self._books.write_ahead
            driver.check_in = self._check_controls
            driver.on_latency = tally.observe_latency
            driver.observers[:0] = [partial(self._keep_books, name), tally.observe]
        self._recorder = Recorder(record, plan, self.drivers) if record else None

    async def run(self, stop: StopRequest) -> Exit:
        try:
            settings = self._plan.config.metrics
            listeners = await listen(settings.host, settings.port) if settings else []
            if not self._plan.live:
                log.warning("dry run: RFQs are priced but no quote is sent; add --live to trade")
            async with trio.open_nursery() as nursery:
                if settings:
                    log.info("metrics on http://%s:%d/metrics", settings.host, port_of(listeners))
                    nursery.start_soon(
                        trio.serve_listeners, Endpoint(self.tallies).serve, listeners
                    )
                if self._recorded_halt is not None:
                    self._halt(self._recorded_halt)
                self._check_controls()
                nursery.start_soon(self._supervise)
                nursery.start_soon(self._obey_the_switch)
                nursery.start_soon(self._commit_when_asked)
                code = await super().run(stop)
                nursery.cancel_scope.cancel()
            await self._books.commit()
        finally:
            self._books.close()
            if self._recorder:
                self._recorder.close()
        if self._books.failure:
            log.error("%s; quotes not yet stored stay in the journal", self._books.failure)
            return Exit.LEDGER
        return code

    def _keep_books(self, venue: str, event: Event) -> None:
        try:
            self._books.observe(venue, event)
        except Exception as error:
            self._halt(f"the ledger missed an event ({error!r}); restart the bot")
            raise
        if type(event) is events.Halted and not self._switch_is_on:
            self._halt(event.reason)  # one venue's halt is everyone's

    def _check_controls(self) -> None:
        if self._stop.requested and not self._stopping:
            self._stopping = True
            self._stop_engines()
        reason = self._switch.reason()
        was_on, self._switch_is_on = self._switch_is_on, reason is not None
        if reason := reason or self._books.failure:
            self._halt(reason)
        elif was_on:
            for name, maker in self.makers.items():
                self.drivers[name].call(maker.resume)

    def _halt(self, reason: str) -> None:
        if not self._switch_is_on:
            with suppress(OSError):  # then it holds in memory, until a restart
                self._switch.throw(reason)
                self._switch_is_on = True
        for name, maker in self.makers.items():
            if maker.halted is None:
                self.drivers[name].call(maker.halt, reason)

    async def _obey_the_switch(self) -> None:
        token, changed = trio.lowlevel.current_trio_token(), trio.Semaphore(0)

        def on_change() -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(changed.release)

        with self._switch.watched(on_change):
            while True:
                await changed.acquire()
                self._check_controls()

    async def _supervise(self) -> None:
        warned_at = -60.0
        while True:
            asleep_at = monotonic()
            await trio.sleep(SUPERVISE_EVERY)
            self._check_controls()
            self._ask_for_commit()
            with suppress(Exception):  # nothing below may stop the checks above
                if self._recorder:
                    self._recorder.write_pending()
                late = monotonic() - asleep_at - SUPERVISE_EVERY
                if late > STALL and asleep_at - warned_at > 10:
                    warned_at = asleep_at
                    log.warning(
                        "the loop stalled for %.0f ms; is a strategy blocking?", late * 1000
                    )

    def _ask_for_commit(self) -> None:
        dry_run = None if self._plan.live else "dry run (no --live)"
        for name, maker in self.makers.items():
            why = self.drivers[name].error or maker.why_not_quoting or dry_run
            self._books.note(name, "why_not_quoting", why)
        if self._books.has_pending or monotonic() - self._committed_at >= COMMIT_AT_LEAST_EVERY:
            self._commit_due.set()

    async def _commit_when_asked(self) -> None:
        while True:
            await self._commit_due.wait()
            releases = await self._books.commit()
            self._commit_due, self._committed_at = trio.Event(), monotonic()
            for venue, key in releases:
                if venue in self.makers:
                    self.drivers[venue].call(self.makers[venue].release, key)
            if self._books.failure:
                self._halt(self._books.failure)
