"""Keeping what we hold valued and within the limits."""

import math
from collections.abc import Iterable
from decimal import Decimal
from random import Random

from msgspec import structs

from quotewire._core.actions import Action, Now
from quotewire._core.backoff import Backoff
from quotewire._core.commitment import MAX_ID_LENGTH, MAX_STORED, Commitment, Snapshot
from quotewire._core.errors import DecodeError, UsageError
from quotewire._core.money import to_micros
from quotewire._core.portfolio import Portfolio
from quotewire._risk.daily_loss import DailyLoss
from quotewire._risk.sharing import strictest
from quotewire.events import Notice, PortfolioUpdated
from quotewire.options._desk import Report, Resting, Status
from quotewire.options._greeks import UnitRisks
from quotewire.options._holdings import Holdings
from quotewire.options._keeper import Keeper
from quotewire.options._marker import Marker
from quotewire.options._markets import AWAITED, Markets
from quotewire.options._model import MarketData, OptionLimits
from quotewire.options._netting import ZERO
from quotewire.options._terms import Contract, Instrument, trades_of
from quotewire.options._worst_case import NOBODY, Others, WorstCase

OWN_CLOCK_AFTER = 60.0
PUBLISH_EVERY, WARN_EVERY = 2.0, 3600.0
DAILY_LOSS_SLACK = 0.1  # marks never stand still, so a `resume` has to allow for some more
LIVE_NEEDS = ("size_per_quote", "size_total", "premium_per_quote", "premium_total")
UNLISTED = Instrument(Decimal("0.1"), active=False)


class Treasurer(Keeper):
    def __init__(
        self,
        url: str,
        subscriptions: Iterable[str],
        rng: Random | None,
        limits: OptionLimits,
        rules: MarketData,
        snapshot: Snapshot | None,
        *,
        live: bool,
        watching: bool,
    ) -> None:
        super().__init__(url, subscriptions, rng, snapshot, live=live)
        if not isinstance(rules, MarketData):
            raise UsageError(f"market_data must be a MarketData, not a {type(rules).__name__}")
        stored = snapshot.portfolio if snapshot else None
        self._watching, self._rules = watching, rules
        self._sync_backoff = Backoff(self._rng)
        self._instruments: dict[str, Instrument] = {}
        self._markets = Markets(rules, lambda: self.now.monotonic, lambda: self.venue_time_ms)
        self._holdings = Holdings(stored, self.fills, self._contract_named, self._emit)
        stored_at_ms = stored.at_ms if stored else 0
        self._marker = Marker(self._markets, self._holdings, self._contract_named, stored_at_ms)
        self._daily_loss = DailyLoss(0, self._holdings, DAILY_LOSS_SLACK)
        self._cursor = stored.cursor if stored else ""
        self._portfolio, self._published_at, self._must_publish = stored, -math.inf, False
        self._problems: dict[str, str] | None = None  # these two are worked out when needed
        self._worst: WorstCase | None = None
        self._reported: set[str] = set()
        self._warned_at: dict[str, float] = {}
        self._first_read_at = math.inf
        self._is_blind = False
        self._read_at = self._read_from = -math.inf  # when the last whole read ended, and began
        self._use_limits(limits)

    # Limits.

    @property
    def limits(self) -> OptionLimits:
        return self._own_limits

    def set_limits(self, limits: OptionLimits, now: Now) -> list[Action]:
        """Resting quotes that no longer fit are withdrawn, the newest first."""
        self._use_limits(limits)
        self._scheduler.now, self._must_publish = now, True
        self._on_change()
        self._review_risk()
        self._advance()
        return self._scheduler.take_actions()

    def resume(self, now: Now) -> list[Action]:
        if self.halted is not None:
            self._daily_loss.forgive()
        actions = super().resume(now)
        self._review_risk()
        self._advance()
        return actions + self._scheduler.take_actions()

    def _use_limits(self, limits: OptionLimits) -> None:
        if not isinstance(limits, OptionLimits):
            raise UsageError(f"limits must be an OptionLimits, not a {type(limits).__name__}")
        given = {name for name, value in structs.asdict(limits).items() if value is not None}
        if self.live and not given.issuperset(LIVE_NEEDS):
            raise UsageError(f"live quoting needs all of {', '.join(LIVE_NEEDS)}")
        if (others := sorted(given.difference(LIVE_NEEDS))) and not self._rules.enabled:
            raise UsageError(f"the limit {others[0]} needs market data, which is not enabled")
        self._own_limits = limits
        self._limits = limits = strictest(limits, self._share.limits if self._share else ())
        in_force = {name for name, value in structs.asdict(limits).items() if value is not None}
        self._needs_data = self._rules.required or bool(in_force.difference(LIVE_NEEDS))
        self._risks = UnitRisks(
            self._markets, self._contract_named, limits, lambda: self.venue_time_ms
        )
        self._daily_loss.limit = max(to_micros(limits.daily_loss or ZERO), 1)
        self._risk_has_changed()

    @property
    def liability_micros(self) -> int:
        if not self._holdings.has_started:
            return self._book.exposure.total
        return to_micros(self._worst_case().premium)

    @property
    def resting_over_limits(self) -> tuple[Commitment, ...]:
        return tuple(self._admit_afresh()[::-1])

    def _admit_afresh(self) -> list[Commitment]:
        """Put each quote to the limits again, oldest first. Returns those that fail."""
        worst, over = self._positions_alone(self._limits), []
        self._worst = worst
        for key, quote in self._book.quotes.items():
            resting = self._desk.resting[key]
            if (
                resting.may_fill
                and resting.is_cancelling
                and resting.good_until > self.now.monotonic
            ):
                continue  # its replacement takes its place
            if resting.may_fill and worst.breach(quote, self._others_in_use()):
                over.append(quote)
            else:
                worst.add(quote)
        return over

    def _others_in_use(self) -> Others:
        if (share := self._share) is None:
            return NOBODY
        in_use = {name: each - share.idle.get(name, 0) for name, each in share.reserved.items()}
        return Others(in_use, {})

    def _positions_alone(self, limits: OptionLimits) -> WorstCase:
        parts = (limits, self._holdings, self._risks, self._contract_named)
        return WorstCase(*parts, self._certain_time_ms(), self.venue_time_ms)

    def _worst_case(self) -> WorstCase:
        if self._worst is None:
            self._worst = self._positions_alone(self._limits)
        self._worst.keep_to(self._book.quotes)
        return self._worst

    def _risk_has_changed(self) -> None:
        self._worst = self._problems = None

    def _problem_with(self, underlying: str) -> str | None:
        """Why nothing may be quoted on it."""
        problems = self._all_problems()
        return problems.get("") or problems.get(underlying)

    def _all_problems(self) -> dict[str, str]:
        if self._problems is not None:
            return self._problems
        problems = dict(self._holdings.unreadable)
        for name in self._held_names() if self._needs_data else ():
            underlying = self._contract_named(name).underlying
            problem = self._markets.problem(name, to_value=True)
            if problem and problems.get(underlying, AWAITED) is AWAITED:
                problems[underlying] = problem
        for underlying in self._marker.unsettled if self._limits.daily_loss is not None else ():
            scope = "" if self._marker.awaits_a_settlement else underlying
            problems.setdefault(scope, "an expiry has yet to be settled")
        is_starting = self._read_at == self._first_read_at and self._limits.daily_loss is not None
        if is_starting and AWAITED in problems.values():  # it may have lost while we were down
            problems.setdefault("", AWAITED)
        self._problems = {
            key: why if why is AWAITED else self._quote_text(f"risk is unknown: {why}")
            for key, why in problems.items()
        }
        return self._problems

    def _held_names(self) -> list[str]:
        now_ms = self._certain_time_ms()
        return [
            n for n in self._holdings.names() if not self._contract_named(n).has_expired(now_ms)
        ]

    def _review_risk(self) -> None:
        self._risk_has_changed()
        if not self._holdings.has_started:
            return
        self._start_the_day()
        unpriced = {name for name, each in self._holdings.held.items() if each.mark is None}
        if unpriced - self._marker.mark(self.venue_time_ms):
            self._must_publish = True  # today's profit counts from these marks
        for quote in self._admit_afresh():
            self._desk.resting[quote.id].good_until = -math.inf
        for resting in self._desk.resting.values():
            if resting.underlying is not None and self._problem_with(resting.underlying):
                resting.good_until = -math.inf
        self._check_the_loss()

    @property
    def _knows_the_day(self) -> bool:
        """Our own clock may be wrong, so it counts only if the venue's cannot be read for long."""
        return self._clock.is_set or self._read_at - self._first_read_at >= OWN_CLOCK_AFTER

    @property
    def _awaits_the_day(self) -> bool:
        return self._limits.daily_loss is not None and not self._knows_the_day

    def _start_the_day(self) -> None:
        if self._knows_the_day:
            self._holdings.loss_today(self.venue_time_ms)

    @property
    def _is_loss_sure(self) -> bool:
        return self._marker.is_balanced

    def _check_the_loss(self) -> None:
        """One that may yet prove not to be real only pauses quoting."""
        daily_loss, was = self._daily_loss, self._daily_loss.obstacle
        is_informed = self._synced and self._knows_the_day and not self._awaits_the_fleet
        if self._limits.daily_loss is None:
            daily_loss.obstacle = None
        elif is_informed:
            daily_loss.forgiven_elsewhere = self._share.forgiven if self._share else None
            wins, losses = self._holdings.disputed_micros()
            wins += self._marker.assumed_loss_micros if self._is_loss_sure else MAX_STORED
            losses += self._marker.unseen_loss_micros
            if reason := daily_loss.check(self.venue_time_ms, wins, losses):
                self._must_publish = True
                self._report_halt(reason)  # even during another halt, so that it is seen
                self._on_halt()
        if daily_loss.obstacle != was:
            self._on_change()

    # Telling others.

    @property
    def portfolio(self) -> Portfolio | None:
        return self._portfolio

    def _publish(self) -> None:
        holdings, self._must_publish, self._published_at = self._holdings, False, self.now.monotonic
        if not holdings.has_started:
            return
        self._start_the_day()
        at_ms = self.venue_time_ms
        if self._portfolio and not self._knows_the_day:
            at_ms = self._portfolio.at_ms
        worst = self._worst_case()
        problems = {k: why for k, why in self._all_problems().items() if why is not AWAITED}
        now, unknown = worst.present, {*problems, *worst.unvalued}
        portfolio = Portfolio(
            at_ms=at_ms,
            positions=holdings.positions(),
            greeks={key: now.greeks(key) for key in now.underlyings() if key not in unknown},
            problems=problems,
            realised_micros=holdings.realised_micros,
            unrealised_micros=holdings.unrealised_micros,
            fees_micros=holdings.fees_micros,
            today_micros=holdings.today_micros,
            liability_micros=to_micros(worst.held_premium),
            size=worst.held_size,
            used=worst.used(),
            since_ms=holdings.since_ms,
            cursor=self._cursor,
            disputes=holdings.disputes(),
        )
        for key in sorted(problems.keys() - self._reported) if self._synced else ():
            self._emit(Notice("risk_unknown", f"not quoting {key or 'anything'}: {problems[key]}"))
        self._reported = set(problems) if self._synced else self._reported
        if self._synced and worst.looks_ahead:
            self._warn_of_expiry()
        before = self._portfolio and structs.replace(self._portfolio, at_ms=portfolio.at_ms)
        if portfolio != before:
            self._portfolio = portfolio
            self._emit(PortfolioUpdated(portfolio))

    def _warn_of_expiry(self) -> None:
        """A hedge is a day from its expiry, and only the operator can replace it."""
        now = self.now.monotonic
        for limit, amount in self._positions_alone(self._limits).left_by_expiry().items():
            if now - self._warned_at.get(limit, -math.inf) >= WARN_EVERY:
                self._warned_at[limit] = now
                detail = f"the expiry at 08:00 UTC will leave {limit} at {amount:,.2f}"
                self._emit(Notice("expiry_over_limit", self._quote_text(f"{detail}; hedge it")))

    def _finish(self, error: str | None = None) -> None:
        self._publish()
        super()._finish(error)

    def _on_housekeeping(self) -> None:
        self._review_risk()
        self._must_publish |= self.now.monotonic - self._published_at >= PUBLISH_EVERY - 0.1
        super()._on_housekeeping()

    # What the venue tells us.

    def _note(self, report: Report, ours: Resting | None = None) -> None:
        if not 0 < len(report.quote_id) <= MAX_ID_LENGTH:
            raise DecodeError("a quote's id is empty or absurdly long")
        if self._watching:
            if report.status is not Status.OPEN:
                self._desk.finished.add(report.quote_id)
            return
        if filled := self._desk.apply(report, ours):
            self._on_fill(*filled, report.fee)
        elif report.status is Status.FILLED and report.fee is not None:
            corrected = self._holdings.correct_fee(report.quote_id, report.fee, self.venue_time_ms)
            self._must_publish |= corrected
        self._advance()

    def _on_fill(self, fill: Commitment, is_ours: bool, fee: Decimal | None) -> None:
        self._start_the_day()
        charged = self._likely_fee(fill) if fee is None else fee
        self._holdings.fill(
            fill, self.venue_time_ms, is_ours=is_ours, fee=charged, is_exact=fee is not None
        )
        self._marker.note_trade(trade.instrument for trade in trades_of(fill))
        self._risk_has_changed()
        self._must_publish = True

    def _likely_fee(self, fill: Commitment) -> Decimal:
        fee = 0.0
        for trade in trades_of(fill):
            tick = self._markets.last_good.get(trade.instrument)
            near = self._contract_named(trade.instrument).strike or float(trade.price)
            index = tick.index if tick else 1.25 * near  # with no data yet, err on the high side
            each = self._fee_on(trade.instrument, index, float(trade.price))
            fee += abs(float(trade.quantity)) * each
        return Decimal(f"{fee:.6f}")

    def _fee_on(self, name: str, index: float, mark: float) -> float:
        """For one contract."""
        listing = self._instruments.get(name, UNLISTED)
        fee = listing.fee_rate * index
        return fee if self._contract_named(name).is_perpetual else min(fee, listing.fee_cap * mark)

    def _contract_named(self, name: str) -> Contract:
        raise NotImplementedError
