"""From the terms of a quote to what they risk."""

from decimal import Decimal

from msgspec import to_builtins

from quotewire._commitment import MAX_STORED, Commitment
from quotewire._money import EXACT, from_micros, plain
from quotewire.longshot._model import EVEN_ODDS, Asset, MarketKind, Rfq

_DIRECTIONS = ("up", "down")
_PRICE = MarketKind.PRICE
_ASSETS = tuple(Asset.__members__)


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
    ends = [
        leg.start_at_ms + 1000 * leg.price_duration_secs
        for leg in rfq.legs
        if leg.market_kind is _PRICE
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
        ends_at_ms=min(max(ends), MAX_STORED) if len(ends) == len(rfq.legs) else None,
    )


def describe_terms(odds: int, fill_micros: int) -> str:
    return f"{plain(from_micros(fill_micros))} at {plain(odds_as_decimal(odds))}x"
