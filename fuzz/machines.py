"""Targets for the state machines. Real traffic from a simulator is tampered with on its way in.

Whatever a peer sends, the engine must not raise, and its events must be printable and storable.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

from msgspec import structs

from fuzz import cast, naive
from fuzz.codecs import rfq_bytes
from fuzz.source import Source, require
from quotewire import (
    DEFER,
    Action,
    Close,
    Event,
    HttpReply,
    HttpRequest,
    Machine,
    Maker,
    Session,
    State,
    UsageError,
    derive,
    longshot,
    parlay,
    polymarket,
)
from quotewire._core.commitment import MAX_STORED
from quotewire.events import Skipped, Stopped
from quotewire.options import OptionLeg, Side
from quotewire.testing import (
    Client,
    DeriveVenue,
    FeedVenue,
    LongshotVenue,
    PolymarketFeed,
    PolymarketVenue,
    World,
)
from quotewire_runtime._base.text import jsonable
from quotewire_runtime._ledger.database import Database

_NOWHERE = Path("/nonexistent/fuzz.db")  # opened read-only, this gives a ledger in memory


class _Audience:
    def __init__(self) -> None:
        self.events: list[Event] = []

    def __call__(self, action: Action) -> None:
        if self.events and isinstance(self.events[-1], Stopped):
            require(isinstance(action, Close), "an action after Stopped")
        if isinstance(action, Event):
            json.dumps(jsonable(action), allow_nan=False)
            self.events.append(action)

    def store(self) -> None:
        with Database(_NOWHERE) as ledger:
            ledger.commit(("venue", event) for event in self.events)
            ledger.snapshot("venue", 0)


def _tamper(client: Client[Machine], source: Source, one_in: int) -> None:
    def on_message(message: str | bytes) -> str | bytes:
        if not (isinstance(message, str) and source.rarely(one_in)):
            return message
        if message.startswith('{"type":"rfq"') and source.rarely(2):
            return json.dumps({"type": "rfq", "data": naive.to_text(rfq_bytes(source))})
        return source.mutate_json(message)

    def on_http_reply(_: HttpRequest, reply: HttpReply) -> HttpReply:
        if not source.rarely(one_in):
            return reply
        if source.rarely(3):
            status = source.pick((0, 204, 302, 400, 401, 403, 404, 429, 500))
            wait = source.pick(
                (None, "1", "nan", "-1", "1e999", "Sun, 20 Dec 2026 00:00:09 GMT", "x")
            )
            return structs.replace(reply, status=status, retry_after=wait)
        return structs.replace(reply, body=source.mutate_json(reply.body.decode()).encode())

    client.on_message, client.on_http_reply = on_message, on_http_reply


def envelopes(name: str, source: Source) -> None:
    venue, audience = cast.new_venue(name, seed=source.below(4), rfqs_per_second=3), _Audience()
    world, maker = World(venue), cast.new_maker(venue)
    client = world.add(maker, audience)
    world.run(source.pick((0, 0.1, 1)))
    _tamper(client, source, source.pick((2, 4, 8)))
    world.run(1.5)
    venue.rfqs_per_second = 0
    client.cut()  # so that what is in flight has to be read back
    world.run(source.pick((1, 1, 25, 130)))
    require(maker.liability_micros >= 0, "negative liability")
    audience.store()


def _shake(
    world: World, client: Client[Machine], source: Source, extra: list[Callable[[], object]]
) -> None:
    """Arbitrary inputs in arbitrary order. Only a caller's own mistake may raise."""
    engine = client.engine

    def step_clock() -> None:
        client.skew_ms = source.pick((0, -5000, 5000, 10**9, -(10**9)))

    steps: list[Callable[[], object]] = [
        *[lambda: world.run(source.pick((0.004, 0.02, 0.3, 0.6, 3)))] * 6,
        lambda: client.call(engine.tick),
        lambda: client.call(engine.http_reply, HttpReply(source.below(20), 200, b"{}")),
        lambda: client.call(engine.stop) if source.rarely() else None,
        *(engine.idle, step_clock, client.cut, client.stall, *extra),
    ]
    if isinstance(engine, Session):
        steps.append(lambda: client.call(engine.disconnected, status=source.pick((None, 403, 429))))
        steps.append(
            lambda: (
                None
                if engine.state is State.CONNECTING
                else _allowing_misuse(client, engine.connected)
            )
        )
        steps.append(lambda: _allowing_misuse(client, engine.receive, source.take(3)))
    _tamper(client, source, 16)
    for _ in range(40):
        if source:
            source.pick(steps)()
    client.call(engine.stop)
    require(world.run(2, until=lambda: engine.stopped), "it did not stop within two seconds")


def _allowing_misuse(
    client: Client[Machine], method: Callable[..., list[Action]], *args: Any
) -> None:
    with suppress(UsageError):
        client.call(method, *args)


def makers(source: Source) -> None:
    venue, audience = cast.new_venue(source.pick(cast.VENUES), rfqs_per_second=2), _Audience()
    usual, deferred = cast.usual_strategy(venue), list[Any]()

    def strategy(rfq: Any) -> object:
        if source.rarely(3):
            deferred.append(rfq)
            return source.pick(
                (DEFER, DEFER, None, 7, [], longshot.Quote(0, 0), [None] * len(rfq.legs))
            )
        return usual(rfq)

    def answer() -> None:
        if deferred:
            rfq = deferred.pop()
            client.call(maker.answer, rfq.request_id, usual(rfq))

    world = World(venue)
    maker: Maker = cast.new_maker(venue, strategy=strategy)
    client = world.add(maker, audience)
    operator: list[Callable[[], object]] = [
        partial(client.call, maker.halt, "fuzz"),
        partial(client.call, maker.resume),
        lambda: client.call(maker.release, next(iter(maker._book.quotes | maker._book.fills), "")),
    ]
    _shake(world, client, source, [answer, *operator])
    book = maker._book
    held = sum(item.liability_micros for item in (*book.quotes.values(), *book.fills.values()))
    if maker.portfolio is None:
        is_whole = maker.liability_micros == held + book.unexplained
    else:  # option fills net each other, so only the quotes are sure to count
        quoted = sum(quote.liability_micros for quote in book.quotes.values())
        is_whole = maker.liability_micros >= min(quoted, MAX_STORED)
    require(is_whole, "the total is not the sum of its parts")
    audience.store()


def takers(source: Source) -> None:
    venue = cast.new_venue(source.pick(("longshot-v1", "longshot-v2", "derive")), rfqs_per_second=0)
    world = World(venue)
    jobs: list[tuple[Any, ...]]
    taker: derive.Taker | longshot.Taker
    if isinstance(venue, DeriveVenue):
        taker = derive.Taker("ws://sim/v3/ws", cast.TAKER, cast.DERIVE_TAKER, rng=Random(0))
        legs = (OptionLeg(next(iter(venue.marks)), Side.BUY, Decimal(1)),)
        package = derive.Order(legs, source.pick(list(Side)), Decimal(12_000), Decimal(5))
        jobs = [
            (taker.take, package),
            (taker.send_rfq, package),
            (taker.execute, "x"),
            (taker.cancel_rfq, "x"),
        ]
    else:
        taker = longshot.Taker(cast.API, cast.TAKER, rng=Random(0))
        order = longshot.Order(10**6, 10_001, (longshot.OrderLeg.parse("BTC:5m:up"),))
        jobs = [
            (taker.submit, order),
            (taker.estimate, order),
            (taker.list_markets,),
            (taker.cancel, "x"),
            (taker.follow, "x"),
        ]
    client: Client[Machine] = world.add(taker, _Audience())
    client.call(*jobs[0])
    _shake(world, client, source, [lambda: _allowing_misuse(client, *source.pick(jobs))] * 2)


def pricing(source: Source) -> None:
    """The feed and the strikes under tampering, and then the model on any RFQ that decodes."""
    venue, prices = LongshotVenue(2, rfqs_per_second=0), parlay.Prices()
    world = World(venue, FeedVenue(venue))
    engines: list[Machine] = [parlay.PriceFeed("ws://sim/feed", prices, rng=Random(0))]
    engines += [parlay.StrikeFetcher(cast.API, prices)] if source.rarely(3) else []
    for engine in engines:
        _tamper(world.add(engine, _Audience()), source, 8)
    world.run(1.1)
    model = parlay.Model(
        prices,
        lambda: world.now.wall_ms,
        correlation=source.pick((0.8, 0, 1, -0.25)),
        volatility=dict.fromkeys(longshot.Asset, source.pick((0.5, 0.001, 10))),
    )
    if naive.rfq(data := rfq_bytes(source)) is None:
        return
    rfq = longshot.decode_rfq(naive.to_text(data))
    starts = [world.now.wall_ms - 1100 + 60_000 * source.below(6) for _ in rfq.legs]
    near = tuple(
        structs.replace(
            leg,
            start_at_ms=at,
            market_id=n,
            market_kind=longshot.MarketKind.PRICE,
            price_duration_secs=source.pick((60, 300)),
        )
        for n, (leg, at) in enumerate(zip(rfq.legs, starts, strict=True))
    )
    for candidate in (rfq, structs.replace(rfq, legs=near)):
        if isinstance(answer := model(candidate), longshot.Quote):
            require(10_001 <= answer.odds <= 10_000_000, "odds out of range")
            singles = [model.probability([leg]) for leg in candidate.legs]
            least = min(chance for chance in singles if isinstance(chance, float))
            require(
                answer.odds * least >= 9000 * 0.97 - 1, "a parlay is likelier than one of its legs"
            )


def combos(source: Source) -> None:
    """The catalogue, the books, last looks and the lists under tampering, with the model."""
    venue, legs = PolymarketVenue(seed=source.below(4), rivals=0), polymarket.Legs()
    venue.habits.last_look, venue.habits.accept_seconds = source.rarely(2), 0.2
    world, audience = World(venue, PolymarketFeed(venue)), _Audience()
    engines = (
        polymarket.Catalogue(cast.API, cast.API, legs),
        polymarket.BookFeed("ws://sim/ws/market", legs, max_books=12, rng=Random(0)),
        cast.new_maker(venue, strategy=polymarket.Model(), legs=legs),
    )
    victim = source.pick(engines)
    for engine in engines:
        client = world.add(engine, audience if isinstance(engine, Maker) else _Audience())
        if engine is victim:
            _tamper(client, source, source.pick((2, 6)))
    world.run(4)
    venue.rfqs_per_second = 0
    for market in venue.markets.open if source.rarely(2) else ():
        market.ends_ms = world.now.wall_ms + 4000
    world.run(14)
    skips = (event for event in audience.events if isinstance(event, Skipped))
    require(all(it.reason not in ("strategy_error", "invalid_quote") for it in skips), "mispriced")
    audience.store()
