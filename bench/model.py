"""The parlay model's time, against one plain coincurve signature."""

from random import Random
from typing import Any
from uuid import UUID

from bench import peers
from bench.measure import Progress, Result, Samples, Target, time_each
from quotewire import Commitment
from quotewire.longshot import Asset, Direction, Leg, MarketKind, OrderType, Quote, Rfq
from quotewire.parlay import Inventory, Model, Prices
from quotewire.testing._host import InventedPath

DAY_START_MS = 1_797_724_800_000
NOW_MS = DAY_START_MS + 5000
SIGNATURE = "one coincurve signature"
# Each leg is an asset, a length, and how many windows ahead it lies. All of them overlap.
SHAPES = {
    "3 legs: three assets, open": [(asset, 300, 0) for asset in range(3)],
    "3 legs: three assets, upcoming": [(asset, 300, 1) for asset in range(3)],
    "3 legs: one asset, nested": [(0, length, 0) for length in (60, 300, 900)],
    "3 legs: a window and two parts": [(0, 900, 0), (0, 300, 1), (1, 300, 1)],
    "9 legs: five assets, two lengths": [(n % 5, 300 if n < 5 else 900, 0) for n in range(9)],
    "9 legs: two groups": [(n % 5, 300, n // 5) for n in range(9)],
    "9 legs: nested, singular": [(n % 2, 60, n // 2) for n in range(7)]
    + [(0, 300, 0), (1, 300, 0)],
}


def _rfq(shape: list[tuple[int, int, int]], direction: Direction) -> Rfq:
    legs = [
        Leg(
            n,
            DAY_START_MS + 1000 * length * ahead,
            MarketKind.PRICE,
            direction,
            n,
            Asset(asset),
            length,
        )
        for n, (asset, length, ahead) in enumerate(shape)
    ]
    return Rfq(UUID(int=0), 10**6, NOW_MS + 500, None, OrderType.IOC, tuple(legs))


def _warmed_up(rng: Random) -> Model:
    """With its default settings, so that it estimates, and with a fill to lean against."""
    prices, path = Prices(), InventedPath(rng)
    for at_ms in range(NOW_MS - 600_000, NOW_MS + 1, 1000):
        for name, price in path.step().items():
            prices.update(Asset[name], price, at_ms)
    fill = Commitment(id="1", at_ms=0, liability_micros=1, legs=("1:up",), windows=("BTC 60 0",))
    return Model(prices, lambda: NOW_MS, inventory=Inventory(100, [fill]))


def run(scale: float, progress: Progress) -> Result:
    rng, sign = Random(0), peers.coincurve_signer()
    samples = {name: Samples() for name in (SIGNATURE, *SHAPES)}
    for number in range(rounds := max(round(20 * scale), 1)):
        model = _warmed_up(rng)
        samples[SIGNATURE].rounds.append(
            time_each(sign, [rng.randbytes(32) for _ in range(100)])[0]
        )
        for name, shape in SHAPES.items():
            times, quotes = time_each(
                model, [_rfq(shape, rng.choice(list(Direction))) for _ in range(100)]
            )
            if not all(isinstance(quote, Quote) for quote in quotes):
                raise RuntimeError(f"the model declined {name}")
            samples[name].rounds.append(times)
        progress((number + 1) / rounds)
    ratios = {name: each.p50 / samples[SIGNATURE].p50 for name, each in samples.items()}
    table: dict[str, dict[str, Any]] = {
        name: each.row() | {"signatures": ratios[name]} for name, each in samples.items()
    }
    worst = {size: max(ratios[name] for name in SHAPES if name[0] == size) for size in "39"}
    targets = [
        Target("slowest 3-leg parlay, in signatures", worst["3"], 1),
        Target("slowest 9-leg parlay, in signatures", worst["9"], 20),
    ]
    return Result({"Parlay model": table}, targets)
