"""The parlays that `check` puts to a strategy."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import product
from random import Random
from uuid import UUID

from msgspec.structs import replace

from quotewire._host import from_micros, plain
from quotewire.longshot import (
    Asset,
    Direction,
    Leg,
    MarketKind,
    OrderType,
    Quoted,
    Rfq,
    TakerMetadata,
    Tier,
    encode_rfq,
)
from quotewire.longshot._host import LAYOUTS, MIN_WAGER_MICROS, WINDOWS, odds_as_decimal
from quotewire.testing import FeedVenue, LongshotVenue
from quotewire_runtime._venues.longshot.settings import Settings
from quotewire_runtime._venues.longshot.words import leg_text
from quotewire_runtime._venues.simulated import Examiner, Table, towards

# The venue publishes no largest wager. This one is a billion, and its payout fits at any odds.
WAGERS = (MIN_WAGER_MICROS, 500_001, 999_999, 10**6, 16_900_001, 2**31, 2**32 + 1, 10**15)
EVENT_IDS = (900_001, 900_002, 2**63, 2**64 - 1)
MAX_HEDGED_LEGS = 4
UNLIMITED_RATE = 10**6

_TAKER = TakerMetadata(Tier.STANDARD, "0x" + "11" * 20)


class ParlayExaminer(Examiner[Rfq]):
    pause = 0.01

    def __init__(self, version: int, section: Settings, settings: Table) -> None:
        self.label = f"longshot v{version}"
        self._venue = venue = LongshotVenue(
            version, rfqs_per_second=0, rivals=0, quotes_per_second=UNLIMITED_RATE
        )
        self.simulators = [venue, FeedVenue(venue)]
        limits = {**(settings.get("limits") or {}), "daily_loss": None}
        limits |= {"total": 10**12} if section.limits.total is None else {}
        self.settings = settings | {
            "limits": limits,
            "quotes_per_second": UNLIMITED_RATE,
            "subscribe": None,
        }
        if (section.strategy or "").lower() == "model" or section.price_feed:
            self.warm_up = (section.model.warm_up_seconds or 300) + 10
        self._version, self._max_legs = version, LAYOUTS[version].max_legs
        self._event_kind = MarketKind.MENTION if version == 1 else MarketKind.BINARY_EVENT

    def rfqs(self, rng: Random) -> Iterator[Rfq]:
        first, event = self._price_leg(), self._event_leg()
        plainest = _rfq(first)
        yield plainest
        yield replace(plainest, taker_metadata=None)
        yield replace(plainest, order_type=OrderType.IOC)
        yield from (_rfq(event), _rfq(first, event), _rfq(first, first), _rfq(first, _flip(first)))
        yield from (replace(plainest, wager_micros=wager) for wager in reversed(WAGERS))
        for count in range(self._max_legs, 1, -1):
            yield _rfq(*self._distinct_legs(count))
        for tier in Tier:
            yield replace(plainest, taker_metadata=replace(_TAKER, tier=tier))
        for asset, seconds, ahead in product(Asset, WINDOWS.values(), (0, 1)):
            yield _rfq(self._price_leg(asset, seconds, ahead))
        while True:
            yield self._random_rfq(rng)

    def send(self, rfq: Rfq) -> str:
        venue = self._venue
        request_id, expires_at_ms = venue.new_uuid(), venue.now.wall_ms + venue.habits.rfq_window_ms
        rfq = replace(rfq, request_id=UUID(request_id), expires_at_ms=expires_at_ms)
        for socket in list(venue.sockets):
            venue.send(socket, {"type": "rfq", "data": encode_rfq(rfq, self._version)})
        return request_id

    def admit_takers(self) -> float:
        self._venue.rfqs_per_second = 1
        return 1.5

    def simpler(self, rfq: Rfq) -> Iterator[Rfq]:
        legs, plainest = rfq.legs, self._distinct_legs(len(rfq.legs))
        choices = [[leg] for leg in legs] + [plainest]
        for at, leg in enumerate(legs):
            before, after = legs[:at], legs[at + 1 :]
            choices += [[*before, *after], [*before, plainest[at], *after]]
            choices += [[*before, replace(leg, direction=Direction.UP), *after]]
        steps = [replace(rfq, legs=_numbered(*each)) for each in choices if each]
        steps += replace(rfq, taker_metadata=_TAKER), replace(rfq, order_type=OrderType.FOK)
        steps += (replace(rfq, wager_micros=w) for w in towards(MIN_WAGER_MICROS, rfq.wager_micros))
        return (step for step in steps if self._weight(step) < self._weight(rfq))

    def describe(self, rfq: Rfq) -> str:
        legs = " + ".join(
            leg_text(leg) + f" (market {leg.market_id})" * (leg.market_kind is MarketKind.PRICE)
            for leg in rfq.legs
        )
        wager = plain(from_micros(rfq.wager_micros))
        return f"{wager} USDC on {legs}, {rfq.order_type.name}, from {_who(rfq)}"

    def hedges(self, rng: Random) -> Iterator[list[Rfq]]:
        """Every way that a parlay's markets can end, so that exactly one bet wins."""
        for rfq in self._to_hedge(rng):
            markets = list(dict.fromkeys(leg.market_id for leg in rfq.legs))
            ways = product(Direction, repeat=len(markets))
            yield [_betting(rfq, dict(zip(markets, way, strict=True))) for way in ways]

    def _to_hedge(self, rng: Random) -> Iterator[Rfq]:
        now_ms, positions = self._venue.now.wall_ms, self._venue.exchange.positions.values()
        held = {
            m: None for each in positions for m, _ in each.legs if m.asset and m.end_ms > now_ms
        }
        for market in list(held)[-4:]:
            asset, seconds = Asset[str(market.asset)], market.duration_secs
            yield _rfq(
                replace(
                    self._price_leg(asset, seconds),
                    market_id=market.id,
                    start_at_ms=market.start_ms,
                )
            )
        plainest = _rfq(self._price_leg())
        yield from (_rfq(self._price_leg(asset)) for asset in Asset)
        yield _rfq(*plainest.legs * 2)
        yield _rfq(self._event_leg())
        for taker in (None, replace(_TAKER, tier=Tier.VIP)):
            yield replace(plainest, taker_metadata=taker)
        yield from (replace(plainest, wager_micros=usdc * 10**6) for usdc in (10, 1000))
        yield from (_rfq(*self._distinct_legs(count)) for count in range(2, MAX_HEDGED_LEGS + 1))
        while True:
            rfq = self._random_rfq(rng)
            yield replace(rfq, legs=rfq.legs[: rng.choice((1, 1, 2, 3))])

    def sure_win(self, rfqs: list[Rfq], quotes: list[list[Quoted]]) -> str | None:
        if not all(quotes):
            return None
        odds = [odds_as_decimal(quoted.odds) for [quoted] in quotes]
        if (cost := sum(1 / Fraction(each) for each in odds)) >= 1:
            return None
        markets = " + ".join(leg_text(leg).removesuffix(" up") for leg in rfqs[0].legs)
        sides = "both sides" if len(rfqs) == 2 else f"all {len(rfqs)} outcomes"
        if len(rfqs) < 2 ** len(rfqs[0].legs):
            markets += " (a market that is named twice is still one bet)"
        prices = " to ".join(f"{plain(each)}x" for each in sorted({min(odds), max(odds)}))
        gain = f"{float(1 / cost - 1):.2%}"
        return f"buying {sides} of {markets}, at {prices}, gains {gain} for {_who(rfqs[0])}"

    def _random_rfq(self, rng: Random) -> Rfq:
        legs: list[Leg] = []
        for _ in range(rng.choice((1, 2, 3, rng.randint(1, self._max_legs)))):
            luck, asset, seconds = (
                rng.random(),
                rng.choice(list(Asset)),
                rng.choice([*WINDOWS.values()]),
            )
            if legs and luck < 0.1:
                leg = rng.choice(legs)
            elif luck < 0.2:
                leg = self._event_leg(rng.choice(EVENT_IDS), rng.choice((0, 1, 1000)))
            else:
                leg = self._price_leg(asset, seconds, rng.choice((0, 0, 1, 1, 2, 30)))
            legs.append(replace(leg, direction=rng.choice(list(Direction))))
        wager = rng.choice((*WAGERS, *[round(10 ** rng.uniform(6, 9))] * len(WAGERS)))
        taker = TakerMetadata(rng.choice(list(Tier)), "0x" + rng.randbytes(20).hex())
        return replace(
            _rfq(*legs),
            wager_micros=wager,
            taker_metadata=rng.choice((taker, taker, None)),
            order_type=rng.choice(list(OrderType)),
        )

    def _price_leg(self, asset: Asset = Asset.BTC, seconds: int = 300, ahead: int = 1) -> Leg:
        at_ms = self._venue.now.wall_ms + 1000 * seconds * ahead
        market = self._venue.markets.window(asset.name, seconds, at_ms)
        return Leg(market.id, market.start_ms, MarketKind.PRICE, Direction.UP, 0, asset, seconds)

    def _event_leg(self, market_id: int = EVENT_IDS[0], hours_ahead: int = 1) -> Leg:
        start_ms = (self._venue.now.wall_ms // 3_600_000 + hours_ahead) * 3_600_000
        return Leg(market_id, start_ms, self._event_kind, Direction.UP, 0, Asset(0), 0)

    def _distinct_legs(self, count: int) -> list[Leg]:
        return [
            self._price_leg(Asset(n % len(Asset)), 300, 1 + n // len(Asset)) for n in range(count)
        ]

    def _weight(self, rfq: Rfq) -> tuple[int, ...]:
        """Each step must lower it, so that simplifying ends."""
        plainest = _numbered(*self._distinct_legs(len(rfq.legs)))
        odd_legs = sum(leg != usual for leg, usual in zip(rfq.legs, plainest, strict=True))
        rest = (rfq.taker_metadata != _TAKER) + (rfq.order_type is not OrderType.FOK)
        downs = sum(leg.direction for leg in rfq.legs)
        return len(rfq.legs), odd_legs, downs, rest, rfq.wager_micros


def _rfq(*legs: Leg) -> Rfq:
    return Rfq(UUID(int=0), 10**6, 0, _TAKER, OrderType.FOK, _numbered(*legs))


def _betting(rfq: Rfq, directions: dict[int, Direction]) -> Rfq:
    legs = tuple(replace(leg, direction=directions[leg.market_id]) for leg in rfq.legs)
    return replace(rfq, legs=legs, order_type=OrderType.IOC)


def _who(rfq: Rfq) -> str:
    taker = rfq.taker_metadata
    return f"a {Tier(taker.tier).name.lower()} taker" if taker else "a hidden taker"


def _numbered(*legs: Leg) -> tuple[Leg, ...]:
    return tuple(replace(leg, leg_index=index) for index, leg in enumerate(legs))


def _flip(leg: Leg) -> Leg:
    return replace(leg, direction=Direction(1 - leg.direction))
