"""Invented games, each with two markets whose chances wander until they resolve."""

import itertools
import math
from dataclasses import dataclass
from random import Random

GAMES = 12
LIFETIMES = (90, 600)  # seconds
_TEAMS = ("Otters", "Herons", "Lynxes", "Badgers", "Ravens", "Pikes", "Wolves", "Hares")


@dataclass(eq=False)
class Market:
    yes_id: int  # NO's is the next
    title: str
    event: int
    game: int
    book_ids: tuple[int, int]
    chance: float  # of YES
    ends_ms: int
    listed_ms: int  # before this it is pending
    depth: int  # shares at the best prices
    spread_cents: int
    pays: float | None = None  # for YES, once it has resolved

    def value(self, outcome: int) -> float:
        yes = self.chance if self.pays is None else self.pays
        return 1 - yes if outcome else yes

    def best_cents(self, outcome: int) -> tuple[int, int]:
        bid = min(max(math.floor(100 * self.value(outcome) - self.spread_cents / 2 + 0.5), 1), 88)
        return bid, bid + self.spread_cents


class Markets:
    def __init__(self, rng: Random) -> None:
        self.by_id: dict[int, Market] = {}
        self.open: list[Market] = []
        self._rng, self._numbers = rng, itertools.count(1000)

    def of(self, leg: int) -> Market:
        return self.by_id[leg - leg % 2]

    def value(self, legs: tuple[int, ...]) -> float:
        """Of a combo's YES share."""
        return math.prod(self.of(leg).value(leg % 2) for leg in legs)

    def resolved_ms(self, legs: tuple[int, ...]) -> int | None:
        ended = [(self.of(leg), leg % 2) for leg in legs if self.of(leg).pays is not None]
        if lost := [market.ends_ms for market, outcome in ended if market.value(outcome) == 0]:
            return min(lost)
        return max(market.ends_ms for market, _ in ended) if len(ended) == len(legs) else None

    def step(self, now_ms: int, half_rate: float) -> None:
        rng = self._rng
        for market in self.open:
            market.chance = min(max(market.chance + rng.gauss(0, 0.0005), 0.08), 0.85)
            if now_ms >= market.ends_ms:
                is_half = rng.random() < half_rate
                market.pays = 0.5 if is_half else float(rng.random() < market.chance)
        self.open = [market for market in self.open if market.pays is None]
        while len(self.open) < 2 * GAMES:
            self.add_game(now_ms, pending_ms=10_000 * (len(self.by_id) >= 2 * GAMES))

    def add_game(self, now_ms: int, pending_ms: int = 0) -> None:
        rng, game = self._rng, next(self._numbers)
        home, away = rng.sample(_TEAMS, 2)
        ends_ms = now_ms + 1000 * rng.randint(*LIFETIMES)
        for title in (f"Will the {home} beat the {away}?", f"{home} v {away}: over 2.5 goals?"):
            yes_id = (rng.choice((1, 2)) << 248) | (rng.getrandbits(240) << 8)
            is_old = rng.random() < 0.5  # then its books have ids of their own
            market = self.by_id[yes_id] = Market(
                yes_id,
                title,
                event=game if rng.random() < 0.8 else next(self._numbers),  # listed twice
                game=game,
                book_ids=(rng.getrandbits(250), rng.getrandbits(250))
                if is_old
                else (yes_id, yes_id + 1),
                chance=rng.uniform(0.2, 0.8),
                ends_ms=ends_ms,
                listed_ms=now_ms + pending_ms,
                depth=rng.choice((5, *[2000] * 15)),
                spread_cents=rng.choice((10, *[1] * 10, *[2] * 5)),
            )
            self.open.append(market)
