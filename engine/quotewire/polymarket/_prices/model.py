"""Prices a combo of independent legs from their order books."""

from math import prod

from quotewire._core.answers import Decline
from quotewire._core.errors import UsageError
from quotewire.polymarket._terms import MAX_BUY_PRICE, UNIT, Direction, Leg, Quote, Rfq

BPS = 10_000


class Model:
    """A strategy. It takes each leg at its ask if the taker buys, and at its bid if not.

    The margin is `margin_bps` of the price, and `leg_margin_bps` more for each leg.
    """

    def __init__(
        self,
        *,
        margin_bps: int = 100,
        leg_margin_bps: int = 100,
        min_depth_e6: int = 100 * UNIT,
        max_spread_e6: int = 50_000,
        max_age_seconds: float = 20,
        max_legs: int = 10,
        tick_e6: int = 1000,
    ) -> None:
        wholes = (margin_bps, leg_margin_bps, min_depth_e6, max_spread_e6, max_legs, tick_e6)
        if any(type(each) is not int or each < 0 for each in wholes) or not tick_e6:
            raise UsageError("the model's settings are whole numbers from 0, and its tick from 1")
        if not max_age_seconds > 0:
            raise UsageError("max_age_seconds must be above 0")
        self._margin_bps, self._leg_margin_bps = margin_bps, leg_margin_bps
        self._min_depth, self._max_spread = min_depth_e6, max_spread_e6
        self._max_age, self._max_legs, self._tick = max_age_seconds, max_legs, tick_e6

    def __call__(self, rfq: Rfq) -> Quote | Decline:
        legs, tick = rfq.legs, self._tick
        if len(legs) > self._max_legs:
            return Decline("too many legs")
        for leg in legs:
            if flaw := self._flaw_in(leg):
                return Decline(flaw)
        games = [leg.game for leg in legs if leg.game]
        events = [event for leg in legs for event in (leg.event, *leg.other_events)]
        if len(set(events)) < len(events) or len(set(games)) < len(games):
            return Decline("legs share an event")
        margin = self._margin_bps + self._leg_margin_bps * len(legs)
        per_tick = BPS * UNIT ** (len(legs) - 1) * tick
        if rfq.direction is Direction.BUY:
            price = -(-prod([leg.ask_e6 or 0 for leg in legs]) * (BPS + margin) // per_tick) * tick
            return Quote(price) if price <= MAX_BUY_PRICE else Decline("the odds are too short")
        price = prod([leg.bid_e6 or 0 for leg in legs]) * (BPS - margin) // per_tick * tick
        return Quote(price) if price > 0 else Decline("it is worth less than a tick")

    def _flaw_in(self, leg: Leg) -> str | None:
        if leg.event is None:
            return "a leg is not in the catalogue"
        if leg.age is None:
            return "a leg has no book"
        if leg.age > self._max_age:
            return "a leg's book is stale"
        if not (leg.bid_e6 and leg.ask_e6) or (
            min(leg.bid_depth_e6, leg.ask_depth_e6) < max(self._min_depth, 1)
        ):
            return "a leg's book is thin"
        if not 0 < leg.ask_e6 - leg.bid_e6 <= self._max_spread:
            return "a leg's book is wide, or crossed"
        return None
