"""Notices that a bot which is connected, and not halted, has nevertheless stopped quoting.

The evidence is the run of RFQs that were skipped since the last quote.
"""

from collections import Counter
from collections.abc import Callable
from decimal import Decimal

from msgspec import structs

from quotewire import Maker, events
from quotewire._host import to_micros
from quotewire.events import SkipReason
from quotewire_runtime._base.log import redact

IN_A_ROW, LASTING = 3, 2.0  # skips, and seconds
DECLINES_IN_A_ROW = 10  # times the usual number of RFQs for each quote, as a strategy may be picky
LEAST_ROOM_MICROS = 10_000
MAX_DETAILS, MAX_DETAIL = 50, 160

_WORDS = {
    SkipReason.STRATEGY_ERROR: "the strategy keeps failing: {}",
    SkipReason.INVALID_QUOTE: "the strategy's quotes are invalid: {}",
    SkipReason.LIMIT: "at its limit: {} stops every quote",
    SkipReason.RATE_LIMITED: "the rate limit stops every quote",
    SkipReason.EXPIRED: "every RFQ has expired when it is read; check the clock and the network",
    SkipReason.UNREADABLE: "the venue's RFQs cannot be read; its format may have changed",
    SkipReason.DECLINED: "the strategy declines every RFQ: {}",
}
_TOO_SLOW = "the strategy answers only after the RFQ has expired"
_BEFORE_PRICING = (SkipReason.EXPIRED, SkipReason.UNREADABLE)


class Obstacles:
    """`quotes` gives the number of quotes so far, which spares us from hearing of each."""

    def __init__(self, maker: Maker, quotes: Callable[[], int]) -> None:
        self._maker, self._quotes = maker, quotes
        self._dry_quotes = self._declines = 0
        self.start_afresh()

    @property
    def quotes(self) -> int:
        """With those that a dry run would have sent."""
        return self._quotes() + self._dry_quotes

    def start_afresh(self) -> None:
        self._run: dict[SkipReason, Counter[str]] = {}
        self._began = 0.0
        self._quotes_before = self._quotes()
        self._liability_at_limit = 0
        self._full_since: float | None = None

    def on_skip(self, skipped: events.Skipped) -> None:
        reason = skipped.reason
        if reason is SkipReason.DRY_RUN:
            self._dry_quotes += 1
        if reason is SkipReason.DRY_RUN or self._quotes() != self._quotes_before:
            self.start_afresh()
        if reason not in _WORDS:
            return
        if not self._run:
            self._began = self._maker.now.monotonic
        if (details := self._run.get(reason)) is None:
            details = self._run[reason] = Counter()
        is_counted = skipped.detail in details or len(details) < MAX_DETAILS
        details[skipped.detail if is_counted else next(iter(details))] += 1
        if reason is SkipReason.DECLINED:
            self._declines += 1
        elif reason is SkipReason.LIMIT:
            self._liability_at_limit = self._maker.liability_micros

    def current(self, now: float) -> str | None:
        """Call it often. The words stay the same for as long as the cause does."""
        if self._quotes() != self._quotes_before:
            self.start_afresh()
        if self._maker.resting_quotes:  # one that keeps its price is not sent again
            self.start_afresh()
        if full := self._full_limit(now):
            return _WORDS[SkipReason.LIMIT].format(full)
        reasons = (
            reason for reason in _WORDS if reason in self._run and self._is_the_cause(reason)
        )
        if now - self._began < LASTING or (reason := next(reasons, None)) is None:
            return None
        [(detail, _)] = self._run[reason].most_common(1)
        if reason is SkipReason.EXPIRED and any(self._run[reason]):  # the rest expired behind it
            return _TOO_SLOW
        return _WORDS[reason].format(redact(detail)[:MAX_DETAIL]).removesuffix(": ")

    def _is_the_cause(self, reason: SkipReason) -> bool:
        count, whole = self._run[reason].total(), sum(each.total() for each in self._run.values())
        if reason is SkipReason.DECLINED:
            quotes = self.quotes
            usual = (self._declines - count + quotes) / quotes if quotes else 1
            return count >= DECLINES_IN_A_ROW * usual
        if reason is SkipReason.LIMIT and self._maker.liability_micros < self._liability_at_limit:
            return False  # something has been freed since, and the next RFQ will tell
        return count >= IN_A_ROW and (reason not in _BEFORE_PRICING or 2 * count > whole)

    def _full_limit(self, now: float) -> str | None:
        """A total that is used up needs no RFQ to show it."""
        if self._maker.portfolio and self._maker.portfolio.positions:
            return None  # a trade that reduces them needs no room
        limits = structs.asdict(self._maker.limits)
        name = "total" if "total" in limits else "premium_total"
        cap = limits.get(name)
        cap = to_micros(cap) if isinstance(cap, Decimal) else cap
        if cap is None or cap - self._maker.liability_micros >= LEAST_ROOM_MICROS:
            self._full_since = None
        elif self._full_since is None:
            self._full_since = now
        return name if self._full_since is not None and now - self._full_since >= LASTING else None
