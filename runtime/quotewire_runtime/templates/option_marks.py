"""A first option strategy: a spread around the venue's own marks, with its fee on top."""

from decimal import Decimal

from quotewire import Decline
from quotewire.options import OptionRfq, Price

EDGE = Decimal("0.02")  # of an option's mark
PERPETUAL_EDGE = Decimal("0.001")


def price(rfq: OptionRfq) -> list[Price] | Decline:
    prices = []
    for leg, market in zip(rfq.legs, rfq.markets, strict=True):
        if market is None:
            return Decline("no market data")
        spread = market.mark * (EDGE if leg.strike else PERPETUAL_EDGE) + Decimal(market.fee)
        bid = market.mark - spread
        prices.append(Price(bid=bid if bid >= market.tick else None, offer=market.mark + spread))
    return prices
