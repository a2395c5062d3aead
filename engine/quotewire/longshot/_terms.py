"""From the terms of a quote to what they risk, and until when."""

from decimal import Decimal
from functools import lru_cache

from msgspec import Struct, to_builtins

from quotewire._core.commitment import MAX_STORED, Commitment
from quotewire._core.money import EXACT, from_micros, plain
from quotewire.longshot._model import EVEN_ODDS, Asset, MarketKind, Rfq

_DIRECTIONS = ("up", "down")
_PRICE = MarketKind.PRICE
_ASSETS = tuple(Asset.__members__)


class PriceWindow(Struct, frozen=True, gc=False):
    asset: str
    seconds: int
    start_ms: int

    @property
    def end_ms(self) -> int:
        return self.start_ms + 1000 * self.seconds

    def __str__(self) -> str:
        """As `Commitment.windows` holds it."""
        return f"{self.asset} {self.seconds} {self.start_ms}"


def odds_as_decimal(odds: int) -> Decimal:
    return Decimal(odds).scaleb(-4, EXACT)


def sums_of(rfq: Rfq) -> tuple[tuple[str, ...], tuple[str, ...], str]:
    """The markets, assets and taker that a quote on this RFQ counts against."""
    markets, assets = [], {}
    for leg in rfq.legs:
        markets.append(f"{leg.market_id}:{_DIRECTIONS[leg.direction]}")
        if leg.market_kind is _PRICE:
            assets[_ASSETS[leg.price_asset]] = True
    return tuple(markets), tuple(assets), rfq.taker_metadata.address if rfq.taker_metadata else ""


def commitment_of(rfq: Rfq, odds: int, fill_micros: int, at_ms: int) -> Commitment:
    request_id, (legs, assets, taker) = to_builtins(rfq.request_id), sums_of(rfq)
    windows = [
        PriceWindow(_ASSETS[leg.price_asset], leg.price_duration_secs, leg.start_at_ms)
        if leg.market_kind is _PRICE
        else None
        for leg in rfq.legs
    ]
    return Commitment(
        id=request_id,
        request_id=request_id,
        at_ms=at_ms,
        liability_micros=fill_micros * odds // EVEN_ODDS - fill_micros,
        size=from_micros(fill_micros),
        price=odds_as_decimal(odds),
        legs=legs,
        assets=assets,
        taker=taker,
        expires_at_ms=min(rfq.expires_at_ms, MAX_STORED),
        ends_at_ms=last_end_ms(windows),
        windows=tuple(str(window or "") for window in windows),
    )


def describe_terms(odds: int, fill_micros: int) -> str:
    return f"{plain(from_micros(fill_micros))} at {plain(odds_as_decimal(odds))}x"


def last_end_ms(windows: list[PriceWindow | None]) -> int | None:
    """None unless every leg has a window."""
    ends_ms = [window.end_ms for window in windows if window]
    return min(max(ends_ms), MAX_STORED) if 0 < len(ends_ms) == len(windows) else None


def markets_of(parlay: Commitment) -> list[str]:
    return [leg.partition(":")[0] for leg in parlay.legs]


def windows_of(parlay: Commitment) -> list[PriceWindow | None]:
    """One for each leg. None for an event, or where the window was not kept."""
    if len(parlay.windows) != len(parlay.legs):
        return [None] * len(parlay.legs)
    return list(map(_read_window, parlay.windows))


@lru_cache(maxsize=4096)
def _read_window(text: str) -> PriceWindow | None:
    match text.split():
        case [asset, seconds, start_ms] if seconds.isdecimal() and start_ms.isdecimal():
            return PriceWindow(asset, int(seconds), int(start_ms))
    return None


def began_ms(parlay: Commitment) -> int:
    """`at_ms` may be by a clock of ours that ran fast. The expiry is by the venue's."""
    return min(parlay.at_ms, parlay.expires_at_ms or parlay.at_ms)


def has_ended(parlay: Commitment, now_ms: int) -> bool:
    """Whether every leg with a known end has reached it."""
    ends_ms = (window.end_ms for window in windows_of(parlay) if window)
    return max(ends_ms, default=parlay.ends_at_ms or 0) <= now_ms


def may_have_settled(parlay: Commitment, now_ms: int) -> bool:
    """A parlay may settle at its first lost leg, and an event may be decided at any time."""
    if not parlay.windows:  # then we know the first end only of a parlay with one leg
        return len(parlay.legs) != 1 or (parlay.ends_at_ms or 0) <= now_ms
    return any(window is None or window.end_ms <= now_ms for window in windows_of(parlay))


def taker_may_have_won(parlay: Commitment, now_ms: int) -> bool:
    """One leg must have ended. The others need only have begun, as they may have been voided."""
    begun = all(window.start_ms <= now_ms for window in windows_of(parlay) if window)
    return begun and may_have_settled(parlay, now_ms)
