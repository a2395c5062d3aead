from uuid import UUID

from quotewire.longshot import Asset, Direction, Leg, MarketKind, OrderType, Rfq
from quotewire.parlay import Model, Prices
from tests.support import EPOCH_MS

BTC, ETH, SOL = Asset.BTC, Asset.ETH, Asset.SOL
YEAR_MS = 365 * 86_400_000
NOW = EPOCH_MS + 20_000
VOLATILITY = dict(zip(Asset, (0.5, 0.65, 0.8, 0.8, 1.1), strict=True))


def leg(asset=BTC, up=True, seconds=300, ahead=1, now=NOW):
    start = (now // (1000 * seconds) + ahead) * 1000 * seconds
    market = hash((asset, start, seconds)) % 2**60
    return Leg(market, start, MarketKind.PRICE, Direction(not up), 0, asset, seconds)


def rfq(*legs):
    return Rfq(UUID(int=1), 10**6, NOW + 500, None, OrderType.IOC, legs)


def market(spot=100.0, now=NOW, **options):
    prices = Prices()
    for asset in Asset:
        prices.update(asset, 100, EPOCH_MS)
        prices.update(asset, spot, now)
    return Model(prices, lambda: now, **{"volatility": VOLATILITY} | options), prices
