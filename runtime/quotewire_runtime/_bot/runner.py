"""One run of the maker bot: engines that quote, held to the ledger and the kill switch."""

import dataclasses
import math
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from time import monotonic

import trio
from trio.lowlevel import enable_ki_protection

from quotewire import Event, Snapshot, UsageError, events
from quotewire._host import build
from quotewire_runtime._base import forks
from quotewire_runtime._base.clock import now
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.log import log
from quotewire_runtime._base.observers import only
from quotewire_runtime._base.text import describe_resting
from quotewire_runtime._bot.crew import Crew
from quotewire_runtime._bot.membership import Membership
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._bot.reloading import Reloader
from quotewire_runtime._bot.reporter import Reporter
from quotewire_runtime._bot.signals import StopRequest
from quotewire_runtime._bot.watchdog import watchdog
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.controls import Controls
from quotewire_runtime._ledger.in_force import ESTIMATES
from quotewire_runtime._ledger.registry import announced
from quotewire_runtime._net.dispatch import Guard
from quotewire_runtime._net.network import own_resolver
from quotewire_runtime._net.server import listen, port_of
from quotewire_runtime._observe.live_view import LiveView, Rows
from quotewire_runtime._observe.metrics import Endpoint
from quotewire_runtime._observe.recording import FORMAT, VERSION, Header, Recorder
from quotewire_runtime._observe.status import left_out
from quotewire_runtime._strategy.host import OnExit, interrupter, place_of
from quotewire_runtime._venues import quotes_rest_at

SUPERVISE_EVERY = 0.2
STUCK_AFTER_ROUNDS = 20  # of supervision; not seconds, as a held loop is not the ledger's fault
STALL = 0.25
HELD_AFTER = 0.6  # with no round of supervision for this long, something holds the loop


class Runner(Crew):
    def __init__(
        self,
        plan: Plan,
        record: Path | None = None,
        record_limit_mb: float = math.inf,
        *,
        config_file: Path | None = None,
        on_event: Callable[[Event], object] | None = None,
    ) -> None:
        config = plan.config
        self._stopping = False
        self._commit_due = trio.Event()
        self._supervised_at = math.inf
        self._interrupt_strategy: Callable[[], None] = lambda: None
        with ExitStack() as cleanup:
            self._books = Bookkeeper(config.ledger, plan.owners(), dry_run=not plan.live)
            cleanup.callback(self._books.close)
            if config_file is not None:
                cleanup.enter_context(announced(config_file, config.ledger))
            database = self._books.database
            snapshots = {name: database.snapshot(name, now().wall_ms) for name in config.venues}
            noted = {name: database.notes(name).get(ESTIMATES) for name in config.venues}
            estimates = {name: text for name, text in noted.items() if isinstance(text, str)}
            self._plan = dataclasses.replace(plan, estimates=estimates)
            self._assemble(snapshots, on_event, cleanup)
            self._books.store_first_notes()  # for `status`, as the first RFQ may hold the loop
            self._recorder = None
            if record is not None:
                where = str(config.directory)
                start = (config.table, where, plan.live, plan.seed, snapshots, estimates)
                header = Header(FORMAT, VERSION, *start, has_market_data=True)
                self._recorder = Recorder(record, header, self.drivers, record_limit_mb)
                cleanup.callback(self._recorder.close)
            for warning in left_out(config, database):
                log.warning("%s", warning)
            self._cleanup = cleanup.pop_all()

    def _assemble(
        self,
        snapshots: dict[str, Snapshot],
        on_event: Callable[[Event], object] | None,
        cleanup: ExitStack,
    ) -> None:
        engines = self._plan.build(snapshots)
        self.hosts = engines.hosts
        self._membership: Membership | None = None
        if (fleet := self._plan.config.fleet) and self._plan.live:
            self._membership = Membership(fleet, self._plan, engines.makers, self._books.database)
        self._controls = controls = Controls(
            self._books, engines.makers, lambda name, *call: self.drivers[name].call(*call)
        )
        guards = {
            name: Guard(self._books.writer(name), controls.switch, self._check_controls)
            for name in engines.makers
        }
        super().__init__(self._plan.config, engines, guards)
        self.reporter = Reporter(self._plan, engines, self.drivers, self._books, cleanup)
        self.reporter.fleet_problem = lambda: self._membership.problem if self._membership else None
        self._reloader = Reloader(
            self._plan.config,
            engines,
            self.drivers,
            self.reporter.note_settings,
            self._until_stored,
        )
        for name, host in self.hosts.items():
            driver = self.drivers[name]
            listener = host.attach(self.makers[name], driver, now, offline=False)
            driver.observers.insert(0, controls.observer(name))
            driver.observers.append(only((events.Stopped,), partial(self._report_if_left, name)))
            driver.observers += filter(None, (listener, on_event and partial(host.tell, on_event)))
            if any(map(quotes_rest_at, self.makers)):  # a signal would leave quotes resting
                driver.observers.append(
                    only((events.Skipped, events.NewQuote), self._reclaim_signals)
                )

    @enable_ki_protection
    async def run(
        self,
        stop: StopRequest,
        on_done: Callable[[Exit], object] = lambda _: None,
        on_started: Callable[[], object] = lambda: None,
        on_exit: OnExit | None = None,
        view: LiveView | None = None,
    ) -> Exit:
        """`on_done` gets the exit code at once. A stuck strategy may keep this from returning."""
        self._stop, self._tell_started = stop, on_started
        if stop.owns_process:
            self._interrupt_strategy = interrupter("it held the loop, with quotes to cancel")
        self._thread = threading.get_ident()
        stop.free_the_loop, stop.last_words = self._free_the_loop, self._last_words
        async with trio.open_nursery() as self._strategy_tasks:
            watched = watchdog(self._plan.config.ledger, lambda: self._supervised_at, self._on_held)
            with self._cleanup, own_resolver(), watched:
                try:
                    code = await self._quote_until_stopped(stop, on_exit, view)
                except BaseException as error:  # trio itself gives up if a system task raises
                    if not isinstance(error, UsageError):
                        on_done(self._last_words("an internal error"))
                    raise
            on_done(code)
            self._strategy_tasks.cancel_scope.cancel()
        return code

    def live_view(self, title: str, more_rows: Callable[[], Rows] = dict) -> LiveView:
        """To be given to `run`."""
        view = LiveView(title, self.reporter.tallies, self.reporter.why_not_quoting, more_rows)
        for name in self.makers:
            self.drivers[name].observers.append(view.observer(name))
        return view

    def complaints(self) -> list[str]:
        """Why the exit code is not 0, as far as we know."""
        errors = (f"{name}: {each.error}" for name, each in self.drivers.items() if each.error)
        return list(filter(None, (*errors, self._books.failure, *map(self._resting, self.makers))))

    async def _quote_until_stopped(
        self, stop: StopRequest, on_exit: OnExit | None, view: LiveView | None
    ) -> Exit:
        settings = self._plan.config.metrics
        listeners = await listen(settings.host, settings.port) if settings else []
        say = log.info if build.why_pure in (None, build.BY_CHOICE) else log.warning
        say("Quotewire %s, %s", build.VERSION, build.describe_build())
        if not self._plan.live:
            log.warning("dry run: RFQs are priced but no quote is sent; add --live to trade")
            if self._plan.config.fleet:
                log.warning("a dry run does not join the fleet")
        async with trio.open_nursery() as nursery:
            if settings:
                log.info("metrics on http://%s:%d/metrics", settings.host, port_of(listeners))
                nursery.start_soon(self._serve_metrics, listeners)
            if view:
                nursery.start_soon(view.show)
            self._controls.start()
            self._check_controls()
            nursery.start_soon(self._supervise, nursery)
            nursery.start_soon(self._obey_the_switch)
            nursery.start_soon(self._commit_when_asked)
            for host in self.hosts.values():
                host.start(self._strategy_tasks, on_exit)
            self._tasks = nursery
            code = await super().run(stop)
            if self._books.failure:  # and so the last commit may never end
                stop.insist()
            elif self._membership:
                self.reporter.store_activity(now())
                with trio.move_on_after(0.3):
                    await self._until_stored()
                await self._membership.leave()
            nursery.cancel_scope.cancel()
        self.reporter.sum_up(now())
        await self._books.commit()
        if self._books.failure:
            log.error("%s; quotes not yet stored stay in the journal", self._books.failure)
            return Exit.LEDGER
        return Exit.UNKNOWN if code is not Exit.REFUSED and self._has_resting_quotes() else code

    def _on_started(self) -> None:
        if self._membership:
            reporting = self.reporter.why_not_quoting, self.reporter.alert
            self._tasks.start_soon(self._membership.run, self.drivers, self._controls, *reporting)
        self._tell_started()

    @enable_ki_protection
    async def _serve_metrics(self, listeners: list[trio.SocketListener]) -> None:
        with ExitStack() as private:
            for listener in listeners:
                private.enter_context(forks.kept_from_children(listener.socket.fileno()))
            endpoint = Endpoint(self.reporter.tallies, self.reporter.hindrance)
            await trio.serve_listeners(endpoint.serve, listeners)

    # The ways out.

    def _reclaim_signals(self, _: Event) -> None:
        """After each call of any venue's strategy, which may have put the defaults back."""
        self._stop.reclaim_signals()

    def _has_resting_quotes(self) -> bool:
        return any(map(self._resting, self.makers))

    def _report_if_left(self, venue: str, _: events.Stopped) -> None:
        self._report_resting(venue)

    def _report_resting(self, venue: str) -> None:
        if complaint := self._resting(venue):
            log.error("%s", complaint)
            self.reporter.alert(complaint)

    def _resting(self, venue: str) -> str | None:
        quotes = self.makers[venue].resting_quotes if self._plan.live else ()
        return describe_resting(venue, quotes) if quotes else None

    def _on_held(self) -> None:
        """Called from another thread."""
        complaint = f"something holds the loop, so nothing is quoted{place_of(self._thread)}"
        log.warning("%s", complaint)
        self.reporter.alert(f"The bot does not answer: {complaint}")

    def _on_crash(self) -> None:
        self.reporter.alert("The bot is stopping after an internal error; see its log.")
        for venue, maker in self.makers.items():
            if not (maker.stopped or self.drivers[venue].running):
                self._report_resting(venue)

    def _free_the_loop(self) -> None:
        """Called from another thread, when resting quotes are to be cancelled."""
        with suppress(RuntimeError):  # the book changed as we looked, so the loop is running
            if monotonic() - self._supervised_at > HELD_AFTER and self._has_resting_quotes():
                self._interrupt_strategy()

    def _last_words(self, why: str | None = None) -> Exit:
        with suppress(Exception):
            why = why or f"something holds the loop or the ledger{place_of(self._thread)}"
            log.error("leaving by force: %s", self._books.failure or why)
            self.reporter.alert(f"The bot is leaving by force: {self._books.failure or why}")
            for venue in self.makers:
                self._report_resting(venue)
            if self._books.failure is None and self._has_resting_quotes():
                return Exit.UNKNOWN
        return Exit.LEDGER if self._books.failure else Exit.FAILED

    # The kill switch and the ledger.

    def _check_controls(self) -> None:
        reason = self._controls.switch.reason()  # first, as every input looks until it is read
        if self._stop.requested and not self._stopping:
            self._stopping = True
            self._stop_engines()
        self._controls.obey(reason)

    @enable_ki_protection
    async def _obey_the_switch(self) -> None:
        token, changed = trio.lowlevel.current_trio_token(), trio.Semaphore(0)

        def on_change() -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(changed.release, idempotent=True)

        with self._controls.switch.watched(on_change, while_on=self._free_the_loop):
            while True:
                await changed.acquire()
                self._check_controls()

    @enable_ki_protection
    async def _supervise(self, nursery: trio.Nursery) -> None:
        warned_at, commits, rounds_waited = -60.0, -1, 0
        while True:
            asleep_at = self._supervised_at = monotonic()
            await trio.sleep(SUPERVISE_EVERY)
            waiting = self._commit_due.is_set() and commits == self._books.commits
            commits, rounds_waited = self._books.commits, rounds_waited + 1 if waiting else 0
            if rounds_waited >= STUCK_AFTER_ROUNDS:
                self._books.failure = f"the ledger {self._books.database.path} is stuck in a write"
            self._check_controls()
            self._ask_for_commit()
            with suppress(Exception):  # nothing below may stop the checks above
                self._stop.reclaim_signals()
                if self._recorder:
                    self._recorder.write_pending()
                if not self._stopping:
                    self._reloader.look_for_request(nursery)
                self.reporter.keep_up(now())
                late = monotonic() - asleep_at - SUPERVISE_EVERY
                if late > STALL and asleep_at - warned_at > 10:
                    warned_at = asleep_at
                    log.warning(
                        "the loop stalled for %.0f ms; is a strategy blocking?", late * 1000
                    )

    def _ask_for_commit(self) -> None:
        self.reporter.note_states()
        if self._controls.is_commit_due:
            self._commit_due.set()

    async def _until_stored(self) -> None:
        """All that is pending now. A commit that is under way may have begun without it."""
        enough = self._books.commits + 2
        while self._books.has_pending and self._books.commits < enough:
            self._ask_for_commit()
            await trio.sleep(0.01)

    @enable_ki_protection
    async def _commit_when_asked(self) -> None:
        while True:
            await self._commit_due.wait()
            self.reporter.note_activity(now())
            releases = await self._books.commit()
            self._commit_due = trio.Event()
            self._controls.after_commit(releases)
