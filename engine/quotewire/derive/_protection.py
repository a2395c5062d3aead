"""Market-maker protection: the venue's own brake, which freezes one currency at a time."""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from msgspec import Struct

from quotewire._core.errors import UsageError
from quotewire._core.json import Checked
from quotewire._core.money import is_sane, plain

TRY_AGAIN_AFTER = 30.0  # where the venue has not said when a freeze ends


class Protection(Struct, frozen=True, kw_only=True):
    """Freeze once this many contracts, or this much delta, have traded within the interval.

    A limit of 0 is none. With `frozen_seconds` 0, a freeze lasts until you reset it at the venue.
    """

    interval_seconds: int
    frozen_seconds: int
    amount_limit: Decimal = Decimal(0)
    delta_limit: Decimal = Decimal(0)

    def __post_init__(self) -> None:
        seconds, limits = (self.interval_seconds, self.frozen_seconds), self.limits
        if not all(type(each) is int and 0 <= each < 10**9 for each in seconds) or not seconds[0]:
            raise UsageError(
                "interval_seconds must be a whole number above 0, and frozen_seconds one"
            )
        if not all(is_sane(each) and each >= 0 for each in limits) or not any(limits):
            raise UsageError("set amount_limit or delta_limit to an amount above 0")

    @property
    def limits(self) -> tuple[Decimal, Decimal]:
        return self.amount_limit, self.delta_limit


class Setting(Checked, frozen=True):
    """One currency's, as the venue has it."""

    currency: str
    mmp_interval: int
    mmp_frozen_time: int
    mmp_amount_limit: Decimal = Decimal(0)
    mmp_delta_limit: Decimal = Decimal(0)
    is_frozen: bool = False
    mmp_unfreeze_time: int = 0


class Brakes:
    def __init__(self, wanted: bool | Mapping[str, Protection]) -> None:
        self._wanted = {} if isinstance(wanted, bool) else wanted
        is_table = isinstance(self._wanted, Mapping)
        if not (is_table and all(isinstance(each, Protection) for each in self._wanted.values())):
            raise UsageError("mmp must be True, False, or a Protection for each currency")
        self.is_on = bool(wanted)
        self._protected: set[str] = set()
        self._frozen_until: dict[str, float] = {}

    def problem(self, currency: str, now: float) -> str | None:
        if now < self._frozen_until.get(currency, -math.inf):
            return f"market-maker protection has frozen {currency}"
        if self.is_on and currency not in self._protected:
            return f"market-maker protection is not set up for {currency}"
        return None

    def freeze(self, currency: str, now: float) -> bool:
        """False if it was frozen already."""
        is_new = now >= self._frozen_until.get(currency, -math.inf)
        if is_new:
            self._frozen_until[currency] = now + TRY_AGAIN_AFTER
        return is_new

    def learn(self, settings: list[Setting], now: float, now_ms: int) -> None:
        self._protected = {each.currency for each in settings if each.mmp_interval > 0}
        for each in settings:
            left = min(max(each.mmp_unfreeze_time - now_ms, 0), 10**12) / 1000
            if each.is_frozen:
                self._frozen_until[each.currency] = now + left if left else math.inf
            else:
                self._frozen_until.pop(each.currency, None)

    def changes(self, settings: list[Setting]) -> list[dict[str, Any]]:
        """What to set. A frozen currency is left alone, as that might thaw it."""
        current, changes = {each.currency: each for each in settings}, []
        for currency, wanted in self._wanted.items():
            times = 1000 * wanted.interval_seconds, 1000 * wanted.frozen_seconds
            has = current.get(currency)
            if not (
                has
                and (
                    has.is_frozen
                    or has
                    == Setting(currency, *times, *wanted.limits, False, has.mmp_unfreeze_time)
                )
            ):
                names = ("mmp_interval", "mmp_frozen_time", "mmp_amount_limit", "mmp_delta_limit")
                values = (*times, *map(plain, wanted.limits))
                changes.append({"currency": currency, **dict(zip(names, values, strict=True))})
        return changes

    def is_set_up(self, currency: str) -> None:
        self._protected.add(currency)
