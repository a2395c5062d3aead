"""Reads the ledger, and fills in `page.html`."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal

from quotewire import UsageError
from quotewire._host import DAY_MS
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._base.amounts import counted, dollars, percent
from quotewire_runtime._base.clock import now
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._base.log import redact
from quotewire_runtime._ledger.database import MINUTES_KEPT, Database
from quotewire_runtime._ledger.fleet.roll import FleetHistory
from quotewire_runtime._ledger.history import MINUTE_MS, FillRow, History
from quotewire_runtime._ledger.in_force import DRY_RUN
from quotewire_runtime._observe.dashboard import charts
from quotewire_runtime._observe.dashboard.rendering import template
from quotewire_runtime._observe.portfolio_text import describe_position, greek_rows
from quotewire_runtime._observe.status import (
    Status,
    StatusReader,
    Subject,
    fleet_of,
    left_out,
    with_fleet,
)
from quotewire_runtime._observe.status_text import (
    amount_of,
    describe_differences,
    member_state,
    why_not_quoting,
)
from quotewire_runtime._venues import VENUES

FILLS_SHOWN, SKIPS_SHOWN, PROFIT_STEPS = 12, 6, 240
PERIODS = {
    "1h": ("the last hour", DAY_MS // 24),
    "24h": ("the last 24 hours", DAY_MS),
    "7d": ("the last 7 days", MINUTES_KEPT * MINUTE_MS),
}
DEFAULT_PERIOD = "24h"


@dataclass(frozen=True)
class Bar:
    label: str
    figure: str
    remark: str
    share: float


class VenueView:
    def __init__(
        self, name: str, status: Status, history: History | FleetHistory, now_ms: int, span_ms: int
    ):
        self.name, self.status, self.venue = name, status, VENUES[name]
        minutes = history.minutes(since_ms := now_ms - span_ms)
        timeline = charts.Timeline.of(minutes, now_ms)
        self.activity = Activity.sum(timeline.buckets.values())
        self.traffic, self.latency = charts.traffic(timeline), charts.latency(timeline)
        steps = history.profit_steps(since_ms, PROFIT_STEPS)
        self.profit_is_older = not steps
        self.profit = charts.profit(steps or history.profit_steps(0, PROFIT_STEPS), now_ms)
        self.why = (why_not_quoting(status) or "").removeprefix("halted: ")
        self.fills: list[FillRow] = history.latest_fills(FILLS_SHOWN)
        self.is_unused = not (
            status["running"] or minutes or self.fills or status["liability_micros"]
        )

    @property
    def state(self) -> tuple[str, str]:
        """A word, and its tone."""
        status = self.status
        if status["halted"]:
            return "Halted", "bad"
        if not status["running"]:
            return "Stopped", "idle"
        if status["why_not_quoting"] == DRY_RUN:
            return "Dry run", "idle"
        return ("Not quoting", "warn") if status["why_not_quoting"] else ("Quoting", "good")

    @property
    def warnings(self) -> list[str]:
        status, found = self.status, describe_differences(self.status)
        if problem := status["reconcile_problem"]:
            found.append(f"The last check against the venue's books had a problem: {problem}")
        if count := status["unknown_quotes"]:
            found.append(
                f"The outcome of {counted(count, 'quote')} is unknown, and counts as risk."
            )
        if amount := status["unexplained_micros"]:
            found.append(f"The venue has reserved {dollars(amount)} that no known fill explains.")
        for underlying, why in status.get("risk_problems", {}).items():
            found.append(f"{underlying or 'Nothing'} is {'not ' * bool(underlying)}quoted: {why}")
        return [sentence.replace("`", "") for sentence in found]

    @property
    def limits(self) -> list[Bar]:
        bars = []
        for name, each in self.status["limits"].items():
            used, limit = Decimal(each["used"]), Decimal(each["limit"])
            remark, share = f"of {amount_of(name, each['limit'])}", used / limit if limit else 1
            bars.append(Bar(name, amount_of(name, each["used"]), remark, float(share)))
        return bars

    @property
    def members(self) -> list[Status]:
        return [each | {"state": member_state(each)} for each in self.status.get("members", ())]

    @property
    def greeks(self) -> dict[str, str]:
        return greek_rows(self.status | {"risk_problems": {}})  # those are warnings

    @property
    def positions(self) -> list[dict[str, object]]:
        rows = []
        for each in self.status["positions"]:
            cost = Decimal(each["average_price"])
            gain = Decimal(each["quantity"]) * (Decimal(each["mark"] or cost) - cost)
            rows.append(each | {"terms": describe_position(each), "unrealised": gain})
        return rows

    @property
    def funnel(self) -> list[Bar]:
        activity = self.activity
        stages = {
            "RFQs": activity.rfqs,
            "Quotes sent": activity.quotes,
            "Accepted by the venue": activity.accepted,
            "Filled": activity.auctions_won,
        }
        bars = bars_of(stages, max(stages.values()))
        # A resting quote is made for both sides, and again and again, so it is no share of RFQs.
        return [replace(bar, remark="") for bar in bars] if self.venue.quotes_rest else bars

    @property
    def skips(self) -> list[Bar]:
        skips, whole = self.activity.main_skips(SKIPS_SHOWN), sum(self.activity.skips.values())
        if rest := whole - sum(skips.values()):
            skips["all other reasons"] = rest
        return bars_of(skips, whole)


def bars_of(counts: dict[str, int], whole: int) -> list[Bar]:
    return [
        Bar(label, f"{count:,}", percent(count, whole), count / whole)
        for label, count in (counts.items() if whole else ())
    ]


class Page:
    def __init__(self, find: Callable[[], Subject]) -> None:
        self._find = find
        self._one_at_a_time = threading.Lock()  # however many tabs are open
        self._template = template("page.html")

    def render(self, period: str) -> str:
        period = period if period in PERIODS else DEFAULT_PERIOD
        now_ms, (period_text, span_ms) = now().wall_ms, PERIODS[period]
        views, problems, ledger_name = list[VenueView](), list[str](), ""
        try:
            subject = self._find()
            ledger_name = subject.ledger.name
            # Not verified, as that reads the whole file. The bot does it at each start.
            with (
                self._one_at_a_time,
                Database(subject.ledger, verify=False) as ledger,
                fleet_of(subject, problems.append) as db,
            ):
                problems += left_out(subject.config, ledger) if subject.config else ()
                own = StatusReader(subject, ledger).read()
                for name, status in with_fleet(own, subject, db).items():
                    with ledger.one_view():
                        history = FleetHistory(db, name) if db else History(ledger, name)
                        views.append(VenueView(name, status, history, now_ms, span_ms))
        except (UsageError, LedgerError) as error:
            problems.append(redact(str(error)))
        return self._template.render(
            views=views,
            problems=problems,
            ledger_name=ledger_name,
            now_ms=now_ms,
            periods=PERIODS,
            period=period,
            period_text=period_text,
        )
