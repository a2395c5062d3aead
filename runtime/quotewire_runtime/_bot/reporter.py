"""Tells the operator how a run is going: in the ledger, the log and notifications."""

import json
from collections.abc import Callable, Container, Mapping
from contextlib import ExitStack
from functools import partial

from msgspec import structs

from quotewire import Maker, Now, events
from quotewire._host import OUT_OF_TOUCH
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._base.log import log, redact
from quotewire_runtime._base.observers import only
from quotewire_runtime._bot.plan import Engines, Plan
from quotewire_runtime._config.changes import Fingerprints
from quotewire_runtime._config.file import Config, Notify
from quotewire_runtime._ledger import in_force
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._net.driver import Driver
from quotewire_runtime._observe.narration import summarise
from quotewire_runtime._observe.notify.alerts import HEARD, Alerts
from quotewire_runtime._observe.notify.courier import URL_VARIABLE, Courier
from quotewire_runtime._observe.obstacles import Obstacles
from quotewire_runtime._observe.tally import Tally

SAVE_EVERY = 10.0
SUMMARY_EVERY = WARN_EVERY = 60.0
LOOK_EVERY = STORE_EVERY = 0.9  # at most, as an RFQ may be waiting meanwhile


class _Venue:
    def __init__(self, maker: Maker, driver: Driver) -> None:
        self.maker, self.driver = maker, driver
        self.tally = tally = Tally(maker)
        self.obstacles = Obstacles(maker, lambda: tally.counts["quotes"])
        self.unstored, self.minute, self.run = (tally.new_meter() for _ in range(3))
        self.obstacle: str | None = None
        self.warned_at: dict[str, float] = {}  # by the start of an obstacle's words
        self.quotes_when_warned: int | None = None  # while a warning is the log's last word
        self.cleared_at = -WARN_EVERY
        driver.on_latency = tally.observe_latency
        driver.observers[:0] = [tally, only((events.Skipped,), self.obstacles.on_skip)]


class Reporter:
    def __init__(
        self,
        plan: Plan,
        engines: Engines,
        drivers: Mapping[str, Driver],
        books: Bookkeeper,
        cleanup: ExitStack,
    ) -> None:
        makers, self._estimates = engines.makers, engines.estimates
        self._books, self._is_live = books, plan.live
        self._venues = {name: _Venue(maker, drivers[name]) for name, maker in makers.items()}
        self.tallies = {name: venue.tally for name, venue in self._venues.items()}
        self.fleet_problem: Callable[[], str | None] = lambda: None
        self._summary_at: float | None = None
        self._look_at = self._store_at = self._save_at = 0.0
        self._courier: Courier | None = None
        self._alerts: Alerts | None = None
        if plan.keys.has(URL_VARIABLE):
            title = f"Quotewire ({'/'.join(plan.config.ledger.absolute().parts[-2:])})"
            self._courier = Courier(plan.keys.secret(URL_VARIABLE), title)
            cleanup.callback(self._courier.close)
            days = {name: tally.new_meter() for name, tally in self.tallies.items()}
            self._alerts = Alerts(self._courier.send, plan.config.notify, makers, days)
            self._alerts.tells_all = plan.config.fleet is None
            for name in makers:
                drivers[name].observers.append(only(HEARD, partial(self._alerts.on_event, name)))
        elif plan.config.notify != Notify():
            log.warning("[notify] has no effect, as %s is not set", URL_VARIABLE)

    def hindrance(self, name: str) -> str | None:
        """What keeps this venue from quoting, other than a dry run."""
        venue = self._venues[name]
        why = venue.driver.error or venue.maker.why_not_quoting or venue.obstacle
        if why == OUT_OF_TOUCH and (problem := self.fleet_problem()):
            why = f"{why}: {problem}"
        return why and redact(why)

    def why_not_quoting(self, name: str) -> str | None:
        return self.hindrance(name) or (None if self._is_live else in_force.DRY_RUN)

    def note_settings(
        self, settings: Fingerprints, config: Config, changed: Container[str]
    ) -> None:
        """At the start, and after each reload."""
        self._books.note(in_force.WHOLE_BOT, in_force.SETTINGS, json.dumps(settings))
        for name, venue in self._venues.items():
            self._books.note_limits(name, venue.maker)
            if name in changed:
                venue.obstacles.start_afresh()
                venue.obstacle = None
        if self._alerts:
            self._alerts.settings = config.notify
        self.note_states()

    def note_states(self) -> None:
        for name in self._venues:
            self._books.note(name, in_force.WHY_NOT_QUOTING, self.why_not_quoting(name))

    def note_activity(self, now: Now) -> None:
        """Just before a commit, so that it never causes one of its own."""
        if now.monotonic >= self._store_at and self._books.failure is None:
            self._store_at = now.monotonic + STORE_EVERY
            self.store_activity(now)
            if now.monotonic >= self._save_at:
                self._save_estimates(now)

    def keep_up(self, now: Now) -> None:
        if now.monotonic < self._look_at:
            return
        self._look_at = now.monotonic + LOOK_EVERY
        for name, venue in self._venues.items():
            venue.obstacle = venue.obstacles.current(now.monotonic)
            if venue.maker.why_not_quoting is None:
                self._warn_of_obstacle(name, venue, now.monotonic)
            if self._alerts:
                self._alerts.watch(name, now.monotonic, venue.obstacle)
        if self._alerts:
            self._alerts.watch_the_date(now.wall_ms)
        if self._summary_at is None:
            self._summary_at = now.monotonic + SUMMARY_EVERY
        elif now.monotonic >= self._summary_at:
            self._summary_at = now.monotonic + SUMMARY_EVERY
            for name, venue in self._venues.items():
                self._summarise(name, "the last minute", venue.minute.read(reset=True))

    def alert(self, text: str) -> None:
        """Safe from any thread."""
        if self._courier:
            self._courier.send("stops", text)

    def sum_up(self, now: Now) -> None:
        """Before the last commit."""
        self.store_activity(now)
        self._save_estimates(now)
        for name, venue in self._venues.items():
            self._summarise(name, "this run", venue.run.read())

    def store_activity(self, now: Now) -> None:
        for name, venue in self._venues.items():
            if activity := venue.unstored.read(reset=True):
                self._books.count(name, now.wall_ms, activity)

    def _save_estimates(self, now: Now) -> None:
        self._save_at = now.monotonic + SAVE_EVERY
        for name, estimates in self._estimates.items():
            self._books.note(name, in_force.ESTIMATES, estimates())

    def _warn_of_obstacle(self, name: str, venue: _Venue, now: float) -> None:
        cause = (venue.obstacle or "").partition(":")[0]
        if cause:
            is_due = now - venue.warned_at.get(cause, -WARN_EVERY) >= WARN_EVERY
            if is_due or venue.quotes_when_warned is None:
                venue.warned_at[cause] = now
                log.warning("%s is not quoting: %s", name, venue.obstacle)
            venue.quotes_when_warned = venue.obstacles.quotes
        elif (
            venue.quotes_when_warned not in (None, venue.obstacles.quotes)
            and now - venue.cleared_at >= WARN_EVERY  # or a bot at its limit would fill the log
        ):
            venue.quotes_when_warned, venue.cleared_at = None, now
            log.info("%s can quote again", name)

    def _summarise(self, name: str, period: str, activity: Activity) -> None:
        liability = self._venues[name].maker.liability_micros
        fields = {"venue": name, "event": "summary", "period": period} | structs.asdict(activity)
        fields |= {"liability_micros": liability, "latencies": activity.percentiles_us()}
        line = f"{name} summary of {period}: {summarise(activity, liability)}"
        log.info("%s summary", name, extra={"fields": fields, "line": line})
