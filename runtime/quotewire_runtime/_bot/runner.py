"""The maker bot: engines that quote, held to the ledger and the kill switch."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from time import monotonic

import trio

from quotewire import Event, UsageError, events
from quotewire.longshot import Quoted
from quotewire.options import OptionQuoted
from quotewire_runtime._base import forks as _forks
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.text import describe_resting
from quotewire_runtime._bot.crew import Fleet
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._bot.signals import StopRequest
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.registry import announced
from quotewire_runtime._ledger.switch import KillSwitch
from quotewire_runtime._net.driver import now
from quotewire_runtime._net.network import OwnResolver
from quotewire_runtime._net.server import listen, port_of
from quotewire_runtime._observe.logs import log
from quotewire_runtime._observe.metrics import Endpoint, Tally
from quotewire_runtime._observe.recording import Recorder
from quotewire_runtime._strategy.host import Adapter, AnyStrategy, interrupter

SUPERVISE_EVERY = 0.2
COMMIT_AT_LEAST_EVERY = 2.0  # with nothing to store, to notice a full disk or a `release`
STUCK_AFTER_ROUNDS = 20  # of supervision; not seconds, as a held loop is not the ledger's fault
STALL = 0.25
HELD_AFTER = 0.6  # with no round of supervision for this long, something holds the loop


class Bot(Fleet):
    def __init__(
        self,
        plan: Plan,
        record: Path | None = None,
        record_limit_mb: float = math.inf,
        *,
        config_file: Path | None = None,
    ) -> None:
        path = plan.config.path(plan.config.ledger)
        self._plan = plan
        self._switch = KillSwitch(path)
        self._switch_is_on = self._stopping = False
        self._commit_due, self._committed_at = trio.Event(), 0.0
        self._supervised_at = math.inf
        self._adapters: dict[str, Adapter] = {}
        self._interrupt_strategy: Callable[[], None] = lambda: None
        with ExitStack() as cleanup:
            self._books = Bookkeeper(path, plan.owners(), dry_run=not plan.live)
            cleanup.callback(self._books.close)
            if config_file is not None:
                cleanup.enter_context(announced(config_file, path))
            self._assemble(plan)
            self._recorder = None
            if record is not None:
                self._recorder = Recorder(record, plan, self.drivers, record_limit_mb)
                cleanup.callback(self._recorder.close)
            self._cleanup = cleanup.pop_all()

    def _assemble(self, plan: Plan) -> None:
        def adapt(venue: str, strategy: AnyStrategy) -> AnyStrategy:
            return self._adapters.setdefault(venue, Adapter(strategy)).price

        ledger, plan.wrap = self._books.ledger, adapt
        plan.snapshots = {name: ledger.snapshot(name, now().wall_ms) for name in plan.config.venues}
        super().__init__(plan)
        self.tallies = {name: Tally(maker) for name, maker in self.makers.items()}
        for name, tally in self.tallies.items():
            driver = self._adapters[name].driver = self.drivers[name]
            driver.write_ahead = self._books.write_ahead
            driver.write_option_ahead = partial(self._books.write_option_ahead, name)
            driver.switch, driver.check_in = self._switch, self._check_controls
            driver.on_latency = tally.observe_latency
            driver.observers[:0] = [partial(self._keep_books, name), tally.observe]
            driver.observers.append(partial(self._report_if_left, name))
            if plan.config.coincall or plan.config.derive:  # a signal would leave quotes resting
                driver.observers.append(self._reclaim_signals)

    async def run(
        self, stop: StopRequest, on_done: Callable[[Exit], object] = lambda _: None
    ) -> Exit:
        """`on_done` gets the exit code at once. A stuck strategy may keep this from returning."""
        self._stop, self._interrupt_strategy = stop, interrupter()
        stop.free_the_loop, stop.last_words = self._free_the_loop, self._last_words
        trio.socket.set_custom_hostname_resolver(OwnResolver())
        async with trio.open_nursery() as strategies:
            for adapter in self._adapters.values():
                adapter.nursery = strategies
            with self._cleanup:
                try:
                    code = await self._quote_until_stopped(stop)
                except BaseException as error:  # trio itself gives up if a system task raises
                    if not isinstance(error, UsageError):
                        on_done(self._last_words("an internal error"))
                    raise
            on_done(code)
            strategies.cancel_scope.cancel()
        return code

    async def _quote_until_stopped(self, stop: StopRequest) -> Exit:
        settings = self._plan.config.metrics
        listeners = await listen(settings.host, settings.port) if settings else []
        if not self._plan.live:
            log.warning("dry run: RFQs are priced but no quote is sent; add --live to trade")
        async with trio.open_nursery() as nursery:
            if settings:
                log.info("metrics on http://%s:%d/metrics", settings.host, port_of(listeners))
                nursery.start_soon(self._serve_metrics, listeners)
            if (recorded := self._books.ledger.halt_reason()) is not None:
                self._halt(recorded)
            self._check_controls()
            nursery.start_soon(self._supervise)
            nursery.start_soon(self._obey_the_switch)
            nursery.start_soon(self._commit_when_asked)
            code = await super().run(stop)
            if self._books.failure:  # and so the last commit may never end
                stop.insist()
            nursery.cancel_scope.cancel()
        await self._books.commit()
        if self._books.failure:
            log.error("%s; quotes not yet stored stay in the journal", self._books.failure)
            return Exit.LEDGER
        return Exit.UNKNOWN if code is not Exit.REFUSED and self._has_resting_quotes() else code

    async def _serve_metrics(self, listeners: list[trio.SocketListener]) -> None:
        with ExitStack() as private:
            for listener in listeners:
                private.enter_context(_forks.kept_from_children(listener.socket.fileno()))
            await trio.serve_listeners(Endpoint(self.tallies).serve, listeners)

    # The ways out.

    def _reclaim_signals(self, event: Event) -> None:
        """After each call of any venue's strategy, which may have put the defaults back."""
        if type(event) in (events.Skipped, Quoted, OptionQuoted):
            self._stop.reclaim_signals()

    def _has_resting_quotes(self) -> bool:
        return self._plan.live and any(maker.resting_quotes for maker in self.makers.values())

    def _report_if_left(self, venue: str, event: Event) -> None:
        if type(event) is events.Stopped:
            self._report_resting(venue)

    def _report_resting(self, venue: str) -> None:
        if self._plan.live and (quotes := self.makers[venue].resting_quotes):
            log.error("%s", describe_resting(venue, quotes))

    def _on_crash(self) -> None:
        for venue, maker in self.makers.items():
            if not (maker.stopped or self.drivers[venue].running):
                self._report_resting(venue)

    def _free_the_loop(self) -> None:
        """Called from another thread, when resting quotes are to be cancelled."""
        with suppress(RuntimeError):  # the book changed as we looked, so the loop is running
            if monotonic() - self._supervised_at > HELD_AFTER and self._has_resting_quotes():
                self._interrupt_strategy()

    def _last_words(self, why: str = "something holds the loop or the ledger") -> Exit:
        with suppress(Exception):
            log.error("leaving by force: %s", self._books.failure or why)
            for venue in self.makers:
                self._report_resting(venue)
            if self._books.failure is None and self._has_resting_quotes():
                return Exit.UNKNOWN
        return Exit.LEDGER if self._books.failure else Exit.FAILED

    # The kill switch.

    def _check_controls(self) -> None:
        reason = self._switch.reason()  # first, as every input looks again until it has been read
        if self._stop.requested and not self._stopping:
            self._stopping = True
            self._stop_engines()
        was_on, self._switch_is_on = self._switch_is_on, reason is not None
        if reason := reason or self._books.failure:
            self._halt(reason)
        elif was_on:
            self._resume()

    def _halt(self, reason: str) -> None:
        if not self._switch_is_on:
            self._throw_switch(reason)
        for name, maker in self.makers.items():
            if maker.halted is None:
                self.drivers[name].call(maker.halt, reason)

    def _throw_switch(self, reason: str) -> None:
        with suppress(OSError):  # then it holds in memory, until a restart
            self._switch.throw(reason)
            self._switch_is_on = True

    def _resume(self) -> None:
        for name, maker in self.makers.items():
            if not self._switch_is_on:  # one venue may halt again as it resumes
                self.drivers[name].call(maker.resume)

    async def _obey_the_switch(self) -> None:
        token, changed = trio.lowlevel.current_trio_token(), trio.Semaphore(0)

        def on_change() -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(changed.release, idempotent=True)

        with self._switch.watched(on_change, while_on=self._free_the_loop):
            while True:
                await changed.acquire()
                self._check_controls()

    # The ledger.

    def _keep_books(self, venue: str, event: Event) -> None:
        try:
            self._books.observe(venue, event)
        except Exception as error:
            self._halt(f"the ledger missed an event ({error!r}); restart the bot")
            raise
        if type(event) is events.Halted:
            if event.reason.startswith("daily_loss"):
                self._throw_switch(event.reason)  # even if it was on: it may be about to be lifted
            self._halt(event.reason)  # one venue's halt is everyone's

    async def _supervise(self) -> None:
        warned_at, commits, rounds_waited = -60.0, -1, 0
        while True:
            asleep_at = self._supervised_at = monotonic()
            await trio.sleep(SUPERVISE_EVERY)
            waiting = self._commit_due.is_set() and commits == self._books.commits
            commits, rounds_waited = self._books.commits, rounds_waited + 1 if waiting else 0
            if rounds_waited >= STUCK_AFTER_ROUNDS:
                self._books.failure = f"the ledger {self._books.ledger.path} is stuck in a write"
            self._check_controls()
            self._ask_for_commit()
            with suppress(Exception):  # nothing below may stop the checks above
                self._stop.reclaim_signals()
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
