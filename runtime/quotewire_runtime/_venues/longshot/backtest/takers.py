"""Who comes to a backtest's auctions, what they ask for, and the least odds that they accept."""

from collections.abc import Callable
from random import Random
from typing import NamedTuple

from quotewire.testing._host import Leg
from quotewire_runtime._venues.longshot.backtest.markets import RecordedMarkets

LENGTHS = (60, 60, 300, 300, 900)
LEAST_LEFT_MS = 10_000
ANY_ODDS, EDGE = 1.0001, 1.02
LONGEST_CASUAL, LONGEST_FAST = 25, 5  # odds
_WAYS = ("up", "down")


class Order(NamedTuple):
    legs: list[Leg]
    chance: float  # as the taker sees it
    least_odds: float


class Takers:
    def __init__(self, markets: RecordedMarkets, rng: Random, last_ms: int) -> None:
        self._markets, self._rng, self._last_ms = markets, rng, last_ms
        self._now_ms = 0

    def order(self, kind: str, now_ms: int) -> Order | None:
        self._now_ms = now_ms
        assets = self._markets.priced_assets(now_ms)
        return KINDS[kind](self, assets, self._rng.choice(LENGTHS)) if assets else None

    def casual(self, assets: list[str], length: int) -> Order | None:
        """Picks at random, and takes the best odds on offer."""
        rng, slots = self._rng, [(asset, ahead) for asset in assets for ahead in range(3)]
        picks = rng.sample(slots, min(rng.choice((1, 1, 1, 2, 2, 3, 4)), len(slots)))
        legs = self._legs(length, [(asset, ahead, rng.choice(_WAYS)) for asset, ahead in picks])
        chance = self._markets.chance_and_error(legs, self._now_ms)[0] if legs else 0
        return Order(legs, chance, ANY_ODDS) if chance > 1 / LONGEST_CASUAL else None

    def selective(self, assets: list[str], length: int) -> Order | None:
        """Tries the kinds of bet that makers misprice, and trades only when sure of an edge."""
        rng, way, ahead = self._rng, self._rng.choice(_WAYS), self._rng.randrange(2)
        some = rng.sample(assets, min(rng.randint(2, 4), len(assets)))
        shapes = (
            [(some[0], 0, way)],  # a long shot or a favourite
            [(asset, ahead, way) for asset in some],  # together
            [(asset, ahead, side) for asset, side in zip(some, _WAYS, strict=False)],  # apart
            [(some[0], step, "down") for step in (1, 2, 3)],  # ties
        )
        return self._with_an_edge(self._legs(length, rng.choice(shapes)), sees_ahead=False)

    def fast(self, assets: list[str], length: int) -> Order | None:
        """Sees each price a second before the maker, and backs the largest move."""
        coming, deviation = self._markets.coming(self._now_ms), self._markets.history.deviation
        asset = max(assets, key=lambda name: abs(coming.get(name, 0)) / deviation(name))
        if not coming.get(asset):
            return None
        legs = self._legs(length, [(asset, 0, _WAYS[coming[asset] < 0])])
        order = self._with_an_edge(legs, sees_ahead=True)
        return order if order and order.least_odds <= LONGEST_FAST else None

    def _with_an_edge(self, legs: list[Leg], *, sees_ahead: bool) -> Order | None:
        if not legs:
            return None
        chance, error = self._markets.chance_and_error(legs, self._now_ms, sees_ahead=sees_ahead)
        return Order(legs, chance, EDGE / (chance - error)) if chance > 2 * error else None

    def _legs(self, length: int, picks: list[tuple[str, int, str]]) -> list[Leg]:
        """None at all, unless each can be played out on the prices that there are."""
        markets, now_ms = self._markets, self._now_ms
        legs = [
            (markets.window(asset, length, now_ms + 1000 * length * ahead), way)
            for asset, ahead, way in picks
        ]
        are_sound = all(
            now_ms + LEAST_LEFT_MS < market.end_ms <= self._last_ms
            and markets.is_playable(market, now_ms)
            for market, _ in legs
        )
        return legs if are_sound else []


KINDS: dict[str, Callable[[Takers, list[str], int], Order | None]] = {
    "casual": Takers.casual,
    "selective": Takers.selective,
    "fast": Takers.fast,
}
