"""A maker at a quiet simulated Polymarket, where the test makes every auction."""

import json

from msgspec import structs

from fuzz import cast
from fuzz.combo_day import WALLET, catalogued
from quotewire import events
from quotewire.polymarket import BookFeed, Limits, Quote
from quotewire.testing import PolymarketFeed, PolymarketVenue, World
from quotewire.testing._polymarket.auctions import Auction, Bid, Trade
from tests.support import USDC


class Parlour:
    """Limits are in whole pUSD. By default a BUY of 10 is quoted at 0.25, and so risks 30."""

    def __init__(self, strategy=lambda _: Quote(250_000), *, rivals=0, books=False, **settings):
        self.venue = venue = PolymarketVenue(rfqs_per_second=0, rivals=rivals)
        self.feed = PolymarketFeed(venue)
        self.world = World(venue, self.feed)
        for market in venue.markets.open:
            market.ends_ms += 10**8
            market.depth, market.spread_cents = 2000, 2
        for name in [name for name in settings if hasattr(venue.habits, name)]:
            setattr(venue.habits, name, settings.pop(name))
        limits = {key: settings.pop(key) * USDC for key in [*settings] if hasattr(Limits(), key)}
        self.legs = catalogued(self.world)
        if books:
            self.feed_client = self.world.add(BookFeed("ws://sim/ws/market", self.legs))
        self._settings = settings | {"strategy": strategy, "legs": self.legs}
        self._settings["limits"] = Limits(**{"total": 1000 * USDC} | limits)
        self.start()

    def start(self, snapshot=None):
        self.maker = cast.new_maker(self.venue, snapshot=snapshot, **self._settings)
        self.client = self.world.add(self.maker)
        self.of = self.client.of
        self.world.run(2)

    def leg(self, place, outcome=0):
        """Places 0 and 1 are one game's markets, 2 and 3 the next one's."""
        return self.venue.markets.open[place].yes_id + outcome

    def ask(self, *legs, direction="BUY", value=10, wait=0.1, **options):
        legs = legs or (self.leg(0), self.leg(2))
        rfq_id = self.venue.request(legs, direction, round(value * USDC), **options)
        self.world.run(wait)
        return rfq_id

    def resolve(self, *payouts):
        for place, pays in enumerate(payouts):
            market = self.venue.markets.open[2 * place]
            market.pays, market.ends_ms = pays, self.world.now.wall_ms + 10**8 * (pays is None)
        self.venue.markets.open[:] = [it for it in self.venue.markets.open if it.pays is None]

    def miss(self, *words):
        """From now on, frames with any of these words do not arrive."""
        self.client.on_message = lambda text: "{}" if any(w in str(text) for w in words) else text

    def run(self, seconds):
        self.world.run(seconds)
        return self.counted

    @property
    def counted(self):
        return self.maker.liability_micros / USDC

    @property
    def at_risk(self):
        return sum(cost for *_, cost in self.venue.auctions.at_risk(WALLET)) / USDC

    @property
    def skips(self):
        return [f"{skip.reason} {skip.detail}".strip() for skip in self.of(events.Skipped)]

    def notices(self, kind):
        return [notice.detail for notice in self.of(events.Notice) if notice.kind == kind]


def steadily(p, seconds):
    """RFQs that we cannot quote show that the connection is alive."""
    for _ in range(seconds):
        p.ask(p.leg(0), direction="SELL", value=10**-6, accepts=False, wait=1)
    return int(p.counted)


def rewrite(p, route, change):
    def on_reply(request, reply):
        if route not in request.url or reply.status != 200:
            return reply
        change(body := json.loads(reply.body))
        return structs.replace(reply, body=json.dumps(body).encode())

    p.client.on_http_reply = on_reply


def tell(p, rfq_id, status, tx_hash=None):
    frame = {"type": "RFQ_EXECUTION_UPDATE", "rfq_id": rfq_id, "status": status, "tx_hash": tx_hash}
    p.client.call(p.maker.receive, json.dumps(frame))


def old_trade(p, *legs, hours=48):
    auction = Auction("old", "someone", legs, "BUY", 0, 0, True)
    at_ms, tx_hash = p.world.now.wall_ms - 3_600_000 * hours, p.venue.auctions._new_hash()
    bid = Bid("", WALLET, 250_000, 4 * USDC)
    p.venue.auctions.trades.append(
        Trade(auction, bid, auction.token, 4 * USDC, 3 * USDC, tx_hash, at_ms)
    )
