"""Derive's rules for a quote's fee and price. Both are in part inferred; see docs/derive.md."""

import math
from collections.abc import Sequence
from decimal import Decimal

from quotewire.options._black import YEAR_MS, black
from quotewire.options._markets import Tick
from quotewire.options._terms import Contract, Instrument

FEE_HEADROOM = 1.25  # for the index to rise while the quote rests
BOX_FEE = 0.005  # of the box's notional, for each year
BAND = 0.015


def box_fee(contracts: Sequence[Contract], sizes: Sequence[float], now_ms: int) -> float:
    """0 unless the legs are a call and a put at each of two strikes, in one expiry."""
    strikes, expiries = {c.strike for c in contracts}, {c.expiry_ms for c in contracts}
    kinds = {(contract.strike, contract.is_call) for contract in contracts}
    if (len(contracts), len(kinds), len(strikes), len(expiries)) != (4, 4, 2, 1):
        return 0.0
    years = max((expiries.pop() or 0) - now_ms, 0) / YEAR_MS
    return BOX_FEE * years * (max(strikes) - min(strikes)) * max(sizes)


def fee_cap(legs: Sequence[tuple[float, Instrument, Tick]], at_least: float) -> Decimal:
    """With no discount, and none for a cheap option, whose mark could soon be many times higher."""
    fee = sum(size * listing.fee_rate * tick.index for size, listing, tick in legs)
    base = max(listing.base_fee for _, listing, _ in legs)
    return Decimal(math.ceil(min(FEE_HEADROOM * max(fee, at_least) + base, 1e12)))


def price_band(legs: Sequence[tuple[float, Contract, Tick]], now_ms: int) -> tuple[float, float]:
    """What signed amounts of these legs are worth, at the least and the most, if spot moves."""

    def worth(move: float) -> float:
        total = 0.0
        for amount, contract, tick in legs:
            change = tick.forward * (move - 1)
            if contract.expiry_ms is not None:
                rest = contract.strike, (contract.expiry_ms - now_ms) / YEAR_MS, tick.volatility
                after, before = (
                    black(contract.is_call, tick.forward * each, *rest)[0] for each in (move, 1)
                )
                change = tick.discount * (after - before)
            total += amount * (float(tick.mark) + change)
        return total

    values = [worth(move) for move in (1 / (1 + BAND), 1, 1 + BAND)]
    return min(values), max(values)
