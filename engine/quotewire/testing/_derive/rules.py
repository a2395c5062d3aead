"""Derive's fees and market-maker protection, as far as they are published."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from quotewire.testing._options.market import YEAR, Listing, Valuation

FEE_RATE, FEE_CAP, BASE_FEE = 0.0003, 0.125, Decimal("0.5")
BOX_FEE = 0.005

Leg = tuple[Listing, float, Valuation]  # with a signed amount


def fee_for(legs: list[Leg], now_ms: int) -> Decimal:
    """Without the taker's base fee. The dearest group pays in full, and the cheapest nothing."""
    groups: dict[object, float] = {}
    for listing, amount, value in legs:
        each = FEE_RATE * value.index
        each = min(each, FEE_CAP * float(value.mark)) if listing.kind else each
        group = (listing.kind, amount > 0) if listing.kind else "perpetual"
        groups[group] = groups.get(group, 0.0) + abs(amount) * each
    fees = sorted(groups.values(), reverse=True)
    fee = sum(fees[:1]) + sum(fees[1:-1]) / 2
    return Decimal(f"{_box_fee(legs, now_ms) or fee:.6f}")


def _box_fee(legs: list[Leg], now_ms: int) -> float:
    """A box is a forward bought at one strike and sold at another."""
    amounts = {(listing.strike, listing.kind): amount for listing, amount, _ in legs}
    strikes, expiries = sorted({key[0] for key in amounts}), {leg[0].expiry_ms for leg in legs}
    if (len(legs), len(amounts), len(strikes), len(expiries)) != (4, 4, 2, 1):
        return 0.0
    low, high = strikes
    size = amounts[low, "C"]
    if (amounts[low, "P"], amounts[high, "C"], amounts[high, "P"]) != (-size, -size, size):
        return 0.0
    return BOX_FEE * abs(size) * (high - low) * ((expiries.pop() or 0) - now_ms) / 1000 / YEAR


@dataclass
class Protection:
    """One account's, in one currency."""

    settings: dict[str, Any]
    frozen_until_ms: float = 0
    _trades: list[tuple[int, float, float]] = field(default_factory=list)

    def is_tripped_by(self, amount: float, delta: float, now_ms: int) -> bool:
        since_ms = now_ms - self.settings["mmp_interval"]
        self._trades = [
            each for each in (*self._trades, (now_ms, amount, delta)) if each[0] > since_ms
        ]
        used = sum(each[1] for each in self._trades), abs(sum(each[2] for each in self._trades))
        limits = (float(self.settings[key]) for key in ("mmp_amount_limit", "mmp_delta_limit"))
        if not any(0 < limit < value for limit, value in zip(limits, used, strict=True)):
            return False
        self._trades, self.frozen_until_ms = (
            [],
            now_ms + (self.settings["mmp_frozen_time"] or math.inf),
        )
        return True

    def row(self, now_ms: int) -> dict[str, Any]:
        until_ms = self.frozen_until_ms
        ends_ms = until_ms if now_ms < until_ms < math.inf else 0
        return self.settings | {"is_frozen": now_ms < until_ms, "mmp_unfreeze_time": ends_ms}
