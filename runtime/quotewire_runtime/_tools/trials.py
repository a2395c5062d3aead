"""Watches a strategy under `check`: what it was asked, what came of each RFQ, and how soon."""

import re
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from quotewire import Event, events
from quotewire._host import describe_failure
from quotewire.events import SkipReason
from quotewire.testing import World
from quotewire_runtime._base.errors import first_error
from quotewire_runtime._base.log import redact, safe_traceback
from quotewire_runtime._strategy.failures import (
    Failures,
    Interrupted,
    Kind,
    kind_of,
    without_our_frames,
)

MAX_FINDINGS = 10


@dataclass
class Finding:
    venue: str
    problem: str
    traceback: str | None = None
    input: str | None = None  # the smallest RFQ that shows it, if one does
    rfq: Any = None


@dataclass
class Report:
    runs: int = 0
    quotes: int = 0
    findings: dict[Kind, Finding] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    skips: Counter[str] = field(default_factory=Counter)
    latencies: list[float] = field(default_factory=list)

    def add(self, kind: Kind, finding: Finding) -> bool:
        """False if it adds nothing."""
        is_new = kind not in self.findings and len(self.findings) < MAX_FINDINGS
        if is_new:
            self.findings[kind] = finding
        return is_new


@dataclass
class Trial:
    rfq: Any
    began: tuple[float, float] = (0, 0)  # by the real clock and by the virtual one
    quotes: list[events.NewQuote] = field(default_factory=list)
    is_decided: bool = False
    failure: tuple[Kind, Finding] | None = None


class Trials(Failures):
    def __init__(self, label: str, world: World, report: Report) -> None:
        super().__init__(label)
        self.by_id: dict[str, Trial] = {}
        self.is_over = False  # the strategy is in no state to be asked more
        self.too_slow = 0
        self.progressed_at = time.monotonic()
        self._label, self._world, self._report = label, world, report
        self._asked: list[Trial] = []
        self._message_at = (0.0, -1.0)
        self._raised: tuple[Kind, Finding] | None = None

    def stamp(self, message: str | bytes) -> str | bytes:
        self._message_at = time.perf_counter(), self._world.time
        return message

    def asked(self, rfq: Any) -> None:
        at_once = self._message_at[1] == self._world.time  # and not after its instruments were read
        began = self._message_at if at_once else (time.perf_counter(), self._world.time)
        self._asked.append(Trial(rfq, began))

    def note(self, hook: str, error: BaseException) -> None:
        cause = first_error(error)
        self.is_over |= hook == "run" or isinstance(cause, Interrupted)
        problem = f"{hook} raised {redact(describe_failure(cause))}"
        trace = safe_traceback(without_our_frames(error))
        failure = kind_of(hook, error), Finding(self._label, problem, trace)
        if hook == "price":
            self._raised = failure
        else:
            self._report.add(*failure)

    def hear(self, event: Event) -> None:
        heard_at, self.progressed_at = time.perf_counter(), time.monotonic()
        while self._asked:  # only now, so that it is not timed
            asked = self._asked.pop()
            self.by_id.setdefault(str(asked.rfq.request_id), asked)
            self._report.runs += 1
        if isinstance(event, events.NewQuote):
            if trial := self.by_id.get(event.commitment.request_id):
                self._on_quote(trial, event, heard_at)
        elif isinstance(event, events.Skipped) and event.request_id in self.by_id:
            self._on_skip(self.by_id[event.request_id], event)

    def _on_quote(self, trial: Trial, quoted: events.NewQuote, heard_at: float) -> None:
        if not trial.quotes:
            self._report.quotes += 1
            waited = self._world.time - trial.began[1]
            self._report.latencies.append(seconds := heard_at - trial.began[0] + waited)
            left_ms = trial.rfq.expires_at_ms - self._world.now.wall_ms
            self.too_slow += 1000 * (seconds - waited) > left_ms  # the virtual clock stood still
        trial.quotes.append(quoted)
        trial.is_decided = True

    def _on_skip(self, trial: Trial, skip: events.Skipped) -> None:
        raised, self._raised, trial.is_decided = self._raised, None, True
        if raised and skip.reason is SkipReason.STRATEGY_ERROR:
            trial.failure = raised
        elif skip.reason in (SkipReason.INVALID_QUOTE, SkipReason.STRATEGY_ERROR):
            rule = re.sub(r"^\S+: |[0-9.]+", "", skip.detail)  # less the instrument and the amounts
            trial.failure = (rule,), Finding(self._label, f"invalid quote: {redact(skip.detail)}")
        else:
            self.too_slow += skip.reason is SkipReason.EXPIRED
            self._report.skips[f"{skip.reason} {redact(skip.detail)}".strip()] += 1
