"""A maker whose every fill is a liability until it settles."""

from collections.abc import Iterable
from random import Random
from typing import Any, Generic, TypeVar

from msgspec import Struct, structs

from quotewire._core.actions import Action, Now
from quotewire._core.commitment import Snapshot
from quotewire._core.errors import UsageError
from quotewire._risk.daily_loss import DailyLoss
from quotewire._risk.liabilities import Liabilities
from quotewire._risk.maker import Maker
from quotewire._risk.sharing import Share, Stake, strictest
from quotewire.events import Notice

L = TypeVar("L", bound=Struct)


class ParlayMaker(Maker, Generic[L]):
    """It keeps the limits in force, the daily loss and its part of a fleet's book."""

    _limits_kind: type[L]
    _limits_name: str

    def __init__(
        self,
        url: str,
        subscriptions: Iterable[str],
        rng: Random | None,
        limits: L,
        snapshot: Snapshot | None,
        *,
        live: bool,
    ) -> None:
        self._limits = self._checked(limits, live=live)
        super().__init__(url, subscriptions, rng, limits, snapshot, live=live)
        self._daily_loss: DailyLoss | None = None
        self._limit_the_daily_loss(limits)

    @property
    def limits(self) -> L:
        return self._limits

    def check_limits(self, limits: L) -> None:
        self._checked(limits, live=self.live)

    def set_limits(self, limits: L, now: Now) -> list[Action]:
        """A quote that has been sent still stands. A lower `daily_loss` may halt at once."""
        self._limits = self._checked(limits, live=self.live)
        self._scheduler.now = now
        self._enforce_limits()
        return self._scheduler.take_actions()

    def resume(self, now: Now) -> list[Action]:
        """Lift a halt. That forgives a reported `daily_loss`, until there is any further loss."""
        self._scheduler.now = now
        if self.halted is not None and self._daily_loss:
            self._daily_loss.forgive()
        actions = super().resume(now)
        self._review_obstacles()
        return actions + self._scheduler.take_actions()

    def _checked(self, limits: Any, *, live: bool) -> L:
        if not isinstance(limits, self._limits_kind):
            raise UsageError(f"limits must be a {self._limits_name}, not a {type(limits).__name__}")
        if live and getattr(limits, "total", None) is None:
            raise UsageError("live quoting needs a cap: pass limits=Limits(total=...)")
        return limits

    def _enforce_limits(self) -> None:
        limits = strictest(self._limits, self._share.limits if self._share else ())
        self._book.set_limits(limits)
        self._on_limits(limits)
        self._limit_the_daily_loss(limits)
        self._review_obstacles()

    def _limit_the_daily_loss(self, limits: Any) -> None:
        if limits.daily_loss is None:
            self._daily_loss = None
        elif self._daily_loss is None:
            self._daily_loss = DailyLoss(limits.daily_loss, self._book)
        else:
            self._daily_loss.limit = limits.daily_loss

    def _review_obstacles(self) -> None:
        daily_loss = None if self.stopped or self._awaits_the_fleet else self._daily_loss
        if daily_loss and (unread := self._unread()):
            was = daily_loss.obstacle
            daily_loss.forgiven_elsewhere = self._share.forgiven if self._share else None
            if reason := daily_loss.check(self.venue_time_ms, *unread):
                self._report_halt(reason)  # even during another halt, so that it is seen
            elif daily_loss.obstacle and not was:
                self._emit(Notice("daily_loss_unread", daily_loss.obstacle))
        self._on_change()

    def _on_join(self) -> None:
        self._liabilities = Liabilities(self._book, self._limits)

    def _stake_until(self, horizon: float, accounted_until: float) -> Stake:
        stake = self._liabilities.stake(self._limits, horizon, accounted_until)
        return structs.replace(stake, forgiven=self._daily_loss and self._daily_loss.forgiven)

    def _on_share(self, before: Share, share: Share) -> None:
        self._liabilities.hear(share)
        if share.limits != before.limits:
            self._enforce_limits()
        elif share.entries or share.profit_by_day is not None or not before.account:
            self._review_obstacles()

    def _on_limits(self, limits: L) -> None:
        """These are in force from now on."""

    def _unread(self) -> tuple[int, int] | None:
        """The most that ended fills may yet win, and lose. None until we know what day it is."""
        raise NotImplementedError
