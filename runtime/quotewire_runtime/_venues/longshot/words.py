"""Parlays, as people read them. Times are UTC."""

from functools import lru_cache

from quotewire import Commitment
from quotewire.longshot import Leg, MarketKind, OrderLeg, Window
from quotewire.longshot._host import WINDOWS, windows_of
from quotewire_runtime._base.amounts import cents, utc

_WINDOW_NAMES = {seconds: name for name, seconds in WINDOWS.items()}


@lru_cache(maxsize=1024)  # few windows are open at a time
def window_text(asset: str, seconds: int, start_ms: int | None) -> str:
    name = f"{asset} {_WINDOW_NAMES.get(seconds, f'{seconds}s')}"
    return name if start_ms is None else f"{name} {utc(start_ms):%H:%M}"


def leg_text(leg: Leg) -> str:
    market = f"market {leg.market_id}"
    if leg.market_kind is MarketKind.PRICE:
        market = window_text(leg.price_asset.name, leg.price_duration_secs, leg.start_at_ms)
    return f"{market} {leg.direction.name.lower()}"


def order_leg_text(leg: OrderLeg) -> str:
    market = f"market {leg.market}"
    if isinstance(leg.market, Window):
        market = window_text(leg.market.asset.name, leg.market.duration_secs, None)
    return f"{market} {leg.direction.name.lower()}"


def legs_text(parlay: Commitment) -> str:
    """An event has no window, and nor has any leg of a fill that ledger format 1 stored."""
    texts = []
    for leg, window in zip(parlay.legs, windows_of(parlay), strict=True):
        market, _, direction = leg.rpartition(":")
        if window:
            texts.append(
                f"{window_text(window.asset, window.seconds, window.start_ms)} {direction}"
            )
        else:
            texts.append(f"market {market} {direction}" if market else leg)
    return " + ".join(texts)


def terms_text(parlay: Commitment) -> str:
    terms = f"{cents(parlay.size)} at {cents(parlay.price)}x" if parlay.size else "unknown terms"
    return f"{terms}, risking {cents(parlay.liability_micros)}"
