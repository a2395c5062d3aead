"""A strategy that leans against its inventory, with a feed task and parameters of its own.

The feed is a file, which some other program of yours keeps up to date. The legs are priced as if
they were independent, so against real takers keep `max_legs` at 1.
"""

import json
from collections import Counter

import trio

from quotewire import Decline, Event, events
from quotewire.longshot import Direction, MarketKind, Quote, Rfq
from quotewire_runtime import Context

_CHANGES_THE_BOOK = (events.Filled, events.FillAmended, events.FillReleased, events.Settled)


class Skew:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.margin: float = context.params["margin"]
        self.skew_per_micro: float = context.params["skew_per_100_usdc"] / 100e6
        self.max_legs: int = context.params["max_legs"]
        self.max_age_ms: float = 1000 * context.params["max_age_seconds"]
        self.feed = trio.Path(__file__).parent / context.params["feed"]
        self.chance_of_up: dict[str, float] = {}
        self.read_at_ms = 0
        self.count_inventory()  # there may be fills from before a restart

    def count_inventory(self) -> None:
        """What we lose if each market goes each way. A leg reads like "61619:up"."""
        self.at_risk: Counter[str] = Counter()
        for fill in self.context.fills:
            self.at_risk.update(dict.fromkeys(fill.legs, fill.liability_micros))

    def on_event(self, event: Event) -> None:
        if isinstance(event, _CHANGES_THE_BOOK):
            self.count_inventory()

    async def run(self) -> None:
        while True:
            try:
                chances = json.loads(await self.feed.read_text())
                self.chance_of_up = {asset: float(chance) for asset, chance in chances.items()}
                self.read_at_ms = self.context.now_ms
            except (OSError, ValueError) as error:  # anything else ends the task, and the quoting
                self.context.log.warning("cannot read the feed: %s", error)
            await trio.sleep(1)

    def price(self, rfq: Rfq) -> Quote | Decline:
        if self.context.now_ms - self.read_at_ms > self.max_age_ms:
            return Decline("the feed is stale")
        if rfq.leg_count > self.max_legs:
            return Decline("too many legs")
        if len({leg.market_id for leg in rfq.legs}) < rfq.leg_count:
            return Decline("a market is named twice")
        chance, margin = 1.0, self.margin
        for leg in rfq.legs:
            up = self.chance_of_up.get(leg.price_asset.name, 0)
            if leg.market_kind != MarketKind.PRICE or not 0 < up < 1:
                return Decline("the feed has no chance for this market")
            if leg.start_at_ms < self.context.now_ms:
                return Decline("the window has begun, and the feed does not know how it stands")
            lean = self.at_risk[f"{leg.market_id}:up"] - self.at_risk[f"{leg.market_id}:down"]
            if leg.direction == Direction.DOWN:
                up, lean = 1 - up, -lean
            chance *= up
            margin += self.skew_per_micro * lean
        # The side that reduces our risk gets better odds, but never better than fair ones.
        odds = min(int(10_000 * (1 - max(margin, 0)) / chance), 10_000_000)
        if odds < 10_100:
            return Decline("we hold enough of this")
        stake = min(rfq.wager_micros, self.context.room_for(rfq) * 10_000 // (odds - 10_000))
        return Quote(odds, stake) if stake >= 10_000 else Decline("the limits leave no room")
