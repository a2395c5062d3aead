"""A first strategy: each leg at the costly side of its book. "model" also shuns bad books."""

from quotewire.polymarket import Direction, Quote, Rfq


def price(rfq: Rfq) -> Quote | None:
    """At a last look it is called again, and the quote stands unless the price has moved."""
    if len({leg.game or leg.event for leg in rfq.legs}) < len(rfq.legs):
        return None  # stay silent: legs of one game are correlated
    taker_buys = rfq.direction is Direction.BUY
    price_e6 = 1_050_000 if taker_buys else 950_000  # a margin of 5%
    for leg in rfq.legs:
        leg_price = leg.ask_e6 if taker_buys else leg.bid_e6
        if leg_price is None or leg.age is None or leg.age > 20:
            return None
        price_e6 = price_e6 * leg_price // 1_000_000
    return Quote(price_e6) if 1000 <= price_e6 <= 909_090 else None
