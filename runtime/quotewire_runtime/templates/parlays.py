"""A first strategy. It ignores correlation, so sharp takers beat it; try strategy = "model"."""

from quotewire.longshot import MarketKind, Quote, Rfq


def price(rfq: Rfq) -> Quote | None:
    if any(leg.market_kind != MarketKind.PRICE for leg in rfq.legs):
        return None  # stay silent
    if len({leg.market_id for leg in rfq.legs}) < rfq.leg_count:
        return None  # a market that is named twice is only one coin flip
    coin_flips = 10_000 * 2**rfq.leg_count  # odds are decimal odds times 10,000
    return Quote(odds=coin_flips * 97 // 100, max_fill_micros=rfq.wager_micros)
