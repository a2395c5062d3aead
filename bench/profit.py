"""The model against the product of its own leg probabilities, over many simulated hours.

Both get the same prices, takers, rivals and margin. They differ only in pricing legs jointly.
"""

import math
import statistics
from collections.abc import Callable

from bench.measure import Progress, Result
from bench.workload import KEY
from quotewire import Decline
from quotewire.longshot import Asset, Limits, Maker, Quote, Rfq
from quotewire.parlay import Model, PriceFeed, Prices
from quotewire.signing import Signer
from quotewire.testing import FeedVenue, LongshotVenue, World
from quotewire.testing._longshot.exchange import SHARP_TAKER
from quotewire.testing._longshot.markets import CORRELATION, VOLATILITY

MARGIN_BPS = 200
RFQS_PER_SECOND = 0.5


def _naive(model: Model) -> Callable[[Rfq], Quote | Decline]:
    def price(rfq: Rfq) -> Quote | Decline:
        product = 1.0
        for leg in rfq.legs:
            if isinstance(chance := model.probability([leg]), Decline):
                return chance
            product *= chance
        return Quote(int((10_000 - MARGIN_BPS) / product), rfq.wager_micros)

    return price


def _one_hour(seed: int, jointly: bool) -> tuple[float, float, float]:
    """Profit, profit from sharp takers, and stake taken, in USDC, once everything has settled."""
    venue = LongshotVenue(seed=seed, rfqs_per_second=RFQS_PER_SECOND)
    world, prices = World(venue, FeedVenue(venue), seed=seed), Prices()
    model = Model(
        prices,
        lambda: world.now.wall_ms,
        margin_bps=MARGIN_BPS,
        late_margin_bps=0,
        correlation=CORRELATION,
        volatility={asset: VOLATILITY[asset.name] for asset in Asset},
    )
    limits = Limits(total=10**12, per_quote=200 * 10**6)
    maker = Maker("ws://sim/ws", Signer(KEY), model if jointly else _naive(model), limits=limits)
    clients = [
        world.add(each, lambda _: None) for each in (PriceFeed("ws://sim/feed", prices), maker)
    ]
    world.run(3600)
    venue.rfqs_per_second = 0
    for client in clients:
        client.kill()
    world.run(1500)
    positions = venue.exchange.positions.values()
    return (
        sum(p.maker_profit for p in positions) / 1e6,
        sum(p.maker_profit for p in positions if p.taker == SHARP_TAKER) / 1e6,
        sum(p.stake for p in positions) / 1e6,
    )


def _mean_and_interval(values: list[float]) -> str:
    half_width = 1.96 * statistics.stdev(values) / math.sqrt(len(values))
    return f"{statistics.mean(values):+,.0f} +/- {half_width:,.0f}"


def run(scale: float, progress: Progress) -> Result:
    hours: dict[str, list[tuple[float, float, float]]] = {"model": [], "naive product": []}
    for seed in range(count := max(round(100 * scale), 2)):
        for name, results in hours.items():
            results.append(_one_hour(seed, jointly=name == "model"))
        progress((seed + 1) / count)
    pairs = zip(*hours.values(), strict=True)
    hours["model less naive"] = [(a[0] - b[0], a[1] - b[1], a[2] - b[2]) for a, b in pairs]
    columns = ("profit", "of which from sharp takers", "stake taken")
    table = {
        name: dict(
            zip(columns, map(_mean_and_interval, map(list, zip(*rows, strict=True))), strict=True)
        )
        for name, rows in hours.items()
    }
    hourly = {name: [row[0] for row in hours[name]] for name in ("model", "naive product")}
    return Result(
        {f"USDC per hour over {count} simulated hours, 95% intervals": table}, hourly_profit=hourly
    )
