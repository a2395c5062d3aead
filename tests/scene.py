"""A Longshot maker and a simulator in which the test places the bets and picks the winners."""

import re
from pathlib import Path

from msgspec import structs

from fuzz import cast
from quotewire import Event, HttpReply, HttpRequest, events
from quotewire.longshot import Limits, Quote
from quotewire.testing import LongshotVenue, World
from quotewire.testing._longshot.auction import Position
from quotewire.testing._longshot.markets import Market
from tests.support import EPOCH_MS, USDC

WALLET = cast.MAKER.address.lower()
ALICE, BOB = "0x" + "a1" * 20, "0x" + "b0" * 20
NOON_MS = EPOCH_MS + 43_200_000


def documented_snapshot(log):
    """What the store in docs/embedding.md would have kept."""
    manual = (Path(__file__).parents[1] / "docs" / "embedding.md").read_text()
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[-1], names := {})
    store = names["Store"]()
    for event in log:
        store.apply(event)
    return store.snapshot()


class Scene:
    """Every quote is at 2.5x, so a bet of 10 risks 15. Every market goes up, unless `rule`d."""

    def __init__(self, version=2, *, limits=None, at_ms=NOON_MS, skew_ms=0, **habits):
        self.venue = venue = LongshotVenue(version, rfqs_per_second=0, rivals=0)
        for name, value in habits.items():
            assert hasattr(venue.habits, name)
            setattr(venue.habits, name, value)
        self._results = {}
        venue.markets.result = lambda market, _: self._results.get(market.id, "up")
        self.world, self.log, self.requests = World(venue, wall_ms=at_ms), [], []
        self.limits = {"total": 10**6} | (limits or {})
        self.loses_results, self.broken = False, {}  # part of a URL: a status, or a whole reply
        self.start(skew_ms=skew_ms)

    def start(self, skew_ms=0, **options):
        limits = Limits(**{name: amount * USDC for name, amount in self.limits.items()})
        price = lambda rfq: Quote(25_000, rfq.wager_micros)  # noqa: E731
        self.maker = cast.new_maker(self.venue, strategy=price, limits=limits, **options)
        self.client = self.world.add(self.maker, self._observe, skew_ms=skew_ms)
        self.client.on_message, self.client.on_http_reply = self._on_message, self._on_reply
        self.run(0.5)

    def restart(self, **options):
        if self.client in self.world.clients:
            self.client.kill()
        self.start(snapshot=documented_snapshot(self.log), **options)

    def _observe(self, action):
        if isinstance(action, Event):
            self.log.append(action)
        elif isinstance(action, HttpRequest):
            self.requests.append(action.url)

    def _on_message(self, text):
        return (
            '{"type":"market_fair_values"}'
            if self.loses_results and "_result" in text and "quote" in text
            else text
        )

    def _on_reply(self, request, reply):
        for part, answer in self.broken.items():
            if part in request.url:
                whole = HttpReply(0, answer) if isinstance(answer, int) else answer
                return structs.replace(whole, id=reply.id)
        return reply

    def run(self, seconds, until=lambda: False):
        return self.world.run(seconds, until)

    def market(self, asset="BTC", seconds=300, ahead=0):
        return self.venue.markets.window(
            asset, seconds, self.world.now.wall_ms + 1000 * seconds * ahead
        )

    def event(self, number=900_001):
        return Market(number, self.world.now.wall_ms)

    def rule(self, market, result="up", late=0):
        """`late` is in seconds after the market's end."""
        self._results[market.id] = result
        self.venue.markets.fates[market.id] = (market.end_ms + 1000 * late, result == "voided")

    def ask(self, *legs, wager=10, taker=ALICE, min_odds=10_001):
        legs = list(legs or [(self.market(), "up")])
        return self.venue.exchange.open_auction(taker, wager * USDC, min_odds, legs)

    def bet(self, *legs, **terms):
        """True if we took it."""
        auction = self.ask(*legs, **terms)
        self.run(0.6)
        return auction.status == "completed"

    def plant(self, count, *legs, stake=10, payout=25):
        """Positions that the maker has never heard of."""
        positions, now_ms = self.venue.exchange.positions, self.world.now.wall_ms
        for _ in range(count):
            terms = (WALLET, ALICE, stake * USDC, payout * USDC, list(legs), now_ms)
            self.venue.exchange.add_position(Position(f"planted-{len(positions)}", *terms))

    def of(self, kind):
        return [event for event in self.log if isinstance(event, kind)]

    @property
    def counted(self):
        return self.maker.liability_micros / USDC

    @property
    def at_risk(self):
        return self.venue.exchange.liability_of(WALLET) / USDC

    @property
    def settled(self):
        return [(s.profit_micros / USDC, s.estimated) for s in self.of(events.Settled)]

    @property
    def profit(self):
        return sum(profit for profit, _ in self.settled)

    @property
    def last_skip(self):
        skip = self.of(events.Skipped)[-1]
        return f"{skip.reason} {skip.detail}".strip()
