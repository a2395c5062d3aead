"""A first option strategy: Black-Scholes on the simulator's fixed market. Bring your own data."""

import math
from decimal import Decimal
from statistics import NormalDist

from quotewire.options import OptionLeg, OptionRfq, Price

SPOT = {"BTC": 100_000, "ETH": 3000}
VOLATILITY = 0.5
EDGE = Decimal("0.02")


def value(leg: OptionLeg, now_ms: int) -> Decimal | None:
    if leg.underlying not in SPOT or not leg.strike or not leg.expiry_ms:
        return None
    years = (leg.expiry_ms - now_ms) / (365 * 86_400_000)
    if years <= 0:
        return None
    spot, strike, cdf = SPOT[leg.underlying], float(leg.strike), NormalDist().cdf
    deviation = VOLATILITY * math.sqrt(years)
    d1 = math.log(spot / strike) / deviation + deviation / 2
    call = spot * cdf(d1) - strike * cdf(d1 - deviation)
    return Decimal(f"{call if leg.is_call else call - spot + strike:.2f}")


def price(rfq: OptionRfq) -> list[Price] | None:
    prices = []
    for leg in rfq.legs:
        if not (fair := value(leg, rfq.now_ms)):
            return None  # stay silent
        prices.append(Price(bid=fair * (1 - EDGE), offer=fair * (1 + EDGE)))
    return prices
