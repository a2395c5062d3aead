"""An option maker at a simulator where nothing happens but what the test does."""

import json
from decimal import Decimal as D

from msgspec import structs

from fuzz import cast
from fuzz.option_judge import account_of
from quotewire import Snapshot, events
from quotewire.options import MarketData, Model
from quotewire.testing import World
from tests.support import EPOCH_MS

CALL, PUT = "BTC-100000-C", "BTC-100000-P"
LOW, HIGH = "BTC-80000-C", "BTC-81000-C"
SPREAD = {LOW: 5, HIGH: -5}  # a move of 1% is worth about 4,700 on each leg, and 50 on both


class Floor:
    """`held` is by kind, like {"BTC-100000-C": -5}. It starts `at` so many seconds after midnight.

    Other options are limits or the maker's own.
    """

    def __init__(self, name, held=None, prepare=lambda floor: None, *, at=0, **options):
        self.venue = venue = cast.new_venue(name, rfqs_per_second=0)
        self.world = World(venue, wall_ms=EPOCH_MS + 1000 * at)
        venue.market.pace = 0
        for kind, quantity in (held or {}).items():
            self.trade_elsewhere(kind, quantity)
        limits = {key: options.pop(key) for key in [*options] if hasattr(cast.ROOMY, key)}
        self.options = {
            "limits": structs.replace(cast.ROOMY, **limits),
            "strategy": Model(),
            "market_data": MarketData(required=True),
        } | options
        prepare(self)
        self.start()

    def start(self, **options):
        self.maker = cast.new_maker(self.venue, **self.options | options)
        self.client = self.world.add(self.maker)
        self.run(6)

    def run(self, seconds, until=lambda: False):
        return self.world.run(seconds, until)

    def named(self, kind):
        if kind.endswith("PERP"):
            return kind
        base, strike, way = kind.split("-")
        return self.venue.list_option(base, 30, int(strike), way)

    def trade_elsewhere(self, kind, quantity):
        name = self.named(kind)
        at_ms = self.world.now.wall_ms
        account_of(self.venue).trade(name, D(quantity), self.venue.mark_of(name), at_ms)

    def ask(self, *legs, wait=2, **options):
        """Each leg is a kind, or a kind and a signed size."""
        sized = [(leg, 1) if isinstance(leg, str) else leg for leg in legs or [CALL]]
        named = [(self.named(k), "buy" if D(n) > 0 else "sell", abs(D(n))) for k, n in sized]
        rfq = self.venue.open_rfq(sorted(named), **{"lifetime_ms": 3_600_000} | options)
        self.run(wait)
        return rfq

    def quotes(self, rfq):
        return {quote.side: quote for quote in self.venue.open_quotes() if quote.rfq is rfq}

    def fill(self, rfq, side):
        self.venue._trade(quote := self.quotes(rfq)[side])
        self.run(6)
        return quote

    def skips(self, rfq):
        skips = self.client.of(events.Skipped)
        return {f"{skip.reason} {skip.detail}" for skip in skips if skip.request_id == rfq.id}

    def positions(self):
        return {each.instrument: each.quantity for each in self.maker.portfolio.positions}


def spoil_marks(floor, mark):
    def spoilt(text):
        keys = {"M", "m", "mp", "mark_price", "markPrice"}
        spoil = lambda item: item | dict.fromkeys(keys & item.keys(), mark)  # noqa: E731
        return json.dumps(json.loads(text, object_hook=spoil))

    floor.client.on_message = spoilt
    floor.client.on_http_reply = lambda _, it: structs.replace(it, body=spoilt(it.body).encode())
    floor.run(70)


def profit(floor):
    portfolio = floor.maker.portfolio
    return (portfolio.realised_micros + portfolio.unrealised_micros) / 1e6


def mute(floor, kind):
    name = floor.named(kind)
    is_its = lambda text: name in str(text) and "position" not in str(text)  # noqa: E731
    floor.client.on_message = lambda text: "{}" if is_its(text) else text


def unmute(floor):
    floor.client.on_message = lambda text: text


def today(floor):
    return floor.maker.portfolio.today_micros / 1e6


def restart(floor, *, muting=None):
    start, floor.run = floor.run, lambda _: muting and mute(floor, muting)
    floor.start(snapshot=Snapshot(portfolio=floor.maker.portfolio))
    floor.run = start
