"""Feeds a strategy valid but awkward RFQs, through the real engine, and shrinks those that fail."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from random import Random
from typing import Any

import trio

from quotewire import State, UsageError
from quotewire.testing import World
from quotewire_runtime._base.clock import now
from quotewire_runtime._base.text import jsonable
from quotewire_runtime._config.file import Config
from quotewire_runtime._strategy.failures import Kind
from quotewire_runtime._strategy.host import Host, interrupter
from quotewire_runtime._strategy.virtual import VirtualClock
from quotewire_runtime._tools.stage import Stage
from quotewire_runtime._tools.trials import Finding, Report, Trial, Trials
from quotewire_runtime._venues import VENUES
from quotewire_runtime._venues.simulated import Examiner

STUCK_AFTER = 3.0  # real seconds in one call
ANSWER_WITHIN = 10.0  # virtual seconds
# Each step gets its share of the time, and if need be some overtime for its first RFQs.
ON_RFQS, ON_HEDGES = 0.35, 0.15
LEAST_RFQS, OVERTIME = 60, 0.4
SHRINK_FOR = 3.0


def check(config: Config, seconds: float, on_done: Callable[[Report], object]) -> None:
    """`on_done` gets the report at once, as a strategy's task may refuse to end."""
    report, clock = Report(), VirtualClock()
    exams = [
        _Exam(config, name, examiner, clock, report)
        for name, section in config.venues.items()
        for examiner in VENUES[name].simulation.examiners(section, config.table[name])
    ]

    async def sit_all() -> None:
        async with trio.open_nursery() as nursery:
            for exam in exams:
                await nursery.start(exam.sit, seconds / len(exams))
            on_done(report)

    trio.run(sit_all, clock=clock)


class _Witness(Host):
    failures: Trials

    def price(self, rfq: Any) -> Any:
        self.failures.asked(rfq)
        return super().price(rfq)


class _Exam:
    def __init__(
        self,
        config: Config,
        name: str,
        examiner: Examiner[Any],
        clock: VirtualClock,
        report: Report,
    ) -> None:
        world = World(*examiner.simulators, wall_ms=now().wall_ms)
        self._name, self._examiner, self._report = name, examiner, report
        self._trials = trials = Trials(examiner.label, world, report)
        self._stage = Stage(
            config, {name: examiner.settings}, world, clock, trials.hear, {}, _Witness
        )
        self._stage.engines.hosts[name].failures = trials
        self._sent = 0
        self._found_a_sure_win = False

    async def sit(self, seconds: float, task_status: trio.TaskStatus[None]) -> None:
        examiner, report, quotes_before = self._examiner, self._report, self._report.quotes
        async with trio.open_nursery() as strategy_tasks:
            with self._watchdog():
                await self._start(strategy_tasks)
                await self._ask(Random(0), ON_RFQS * seconds, examiner.pause)
                await self._seek_a_sure_win(Random(0), ON_HEDGES * seconds)
                # Again, once the strategy has warmed up and has a position.
                await self._ask(Random(1), ON_RFQS * seconds, examiner.admit_takers())
                await self._seek_a_sure_win(Random(1), ON_HEDGES * seconds)
            if report.quotes == quotes_before and not report.findings:
                self._warn("nothing was quoted, so little was checked")
            if late := self._trials.too_slow:
                self._warn(f"{late} answers took longer than their RFQs last")
            strategy_tasks.cancel_scope.cancel()
            task_status.started()

    async def _start(self, nursery: trio.Nursery) -> None:
        maker = self._stage.engines.makers[self._name]
        await self._stage.start(nursery)
        self._stage.clients[self._name].on_message = self._trials.stamp
        await self._wait(30, lambda: maker.why_not_quoting is None)
        if maker.state is not State.READY and not self._trials.is_over:
            raise UsageError(f"{self._examiner.label} did not start: {maker.why_not_quoting}")
        await self._wait(self._examiner.warm_up)

    def _within(self, seconds: float, items: Iterator[Any]) -> Iterator[Any]:
        deadline, enough = time.monotonic() + seconds, self._sent + LEAST_RFQS
        for item in items:
            overtime = OVERTIME if self._sent < enough else 0
            if self._trials.is_over or time.monotonic() > deadline + overtime:
                return
            yield item

    async def _ask(self, rng: Random, seconds: float, pause: float) -> None:
        for rfq in self._within(seconds, self._examiner.rfqs(rng)):
            await self._try(rfq)
            await self._report_failures()
            await self._wait(pause - self._examiner.pause)

    async def _seek_a_sure_win(self, rng: Random, seconds: float) -> None:
        if self._found_a_sure_win:
            return
        for rfqs in self._within(seconds, self._examiner.hedges(rng)):
            # Twice, since a price or a position may have moved between two of the RFQs.
            if await self._sure_win(rfqs) and (how := await self._sure_win(rfqs)):
                self._found_a_sure_win = True
                self._warn(f"a sure win for the taker: {how}")
                return

    async def _sure_win(self, rfqs: list[Any]) -> str | None:
        quotes = [(await self._try(rfq)).quotes for rfq in rfqs]
        await self._report_failures()
        return self._examiner.sure_win(rfqs, quotes)

    async def _try(self, rfq: Any) -> Trial:
        examiner, trials = self._examiner, self._trials.by_id
        while self._stage.engines.makers[self._name].idle():  # as a driver does between RFQs
            pass
        key, self._sent = examiner.send(rfq), self._sent + 1
        await self._wait(ANSWER_WITHIN, lambda: key in trials and trials[key].is_decided)
        await self._wait(examiner.pause)
        examiner.withdraw(key)
        await self._wait(examiner.pause / 10)
        trial = trials.get(key) or Trial(rfq)
        self._trials.too_slow += key in trials and not trial.is_decided
        trial.is_decided = True
        return trial

    async def _wait(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        self._trials.progressed_at = time.monotonic()
        await self._stage.run(seconds, lambda: until() or self._trials.is_over)

    async def _report_failures(self) -> None:
        """The simulator's own RFQs are among them, and so are those that shrinking has tried."""
        trials = self._trials.by_id
        while key := next((key for key, trial in trials.items() if trial.is_decided), None):
            trial = trials.pop(key)
            if trial.failure and self._report.add(*trial.failure):
                rfq, finding = await self._shrink(trial.rfq, *trial.failure)
                finding.input, finding.rfq = self._examiner.describe(rfq), jsonable(rfq)
                self._report.findings[trial.failure[0]] = finding

    async def _shrink(self, rfq: Any, kind: Kind, finding: Finding) -> tuple[Any, Finding]:
        deadline, steps = time.monotonic() + SHRINK_FOR, self._examiner.simpler(rfq)
        while (
            (step := next(steps, None)) and time.monotonic() < deadline and not self._trials.is_over
        ):
            attempt = await self._try(step)
            if attempt.failure and attempt.failure[0] == kind:
                rfq, finding = attempt.rfq, attempt.failure[1]
                steps = self._examiner.simpler(rfq)
        return rfq, finding

    def _warn(self, text: str) -> None:
        self._report.warnings.append(f"{self._examiner.label}: {text}")

    @contextmanager
    def _watchdog(self) -> Iterator[None]:
        done, interrupt = threading.Event(), interrupter(f"it did not return in {STUCK_AFTER:g} s")

        def watch() -> None:
            while not done.wait(0.1):
                if time.monotonic() - self._trials.progressed_at > STUCK_AFTER:
                    interrupt()

        threading.Thread(target=watch, name="watchdog", daemon=True).start()
        try:
            yield
        finally:
            done.set()
