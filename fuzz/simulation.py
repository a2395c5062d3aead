"""One bad day, from a seed: the real engine and ledger against a simulated venue.

Each seed turns on a different few faults. After the storm the faults stop, and the bot must
recover, and end with books that agree with the venue's.
"""

import dataclasses
import os
import tempfile
from decimal import Decimal
from pathlib import Path
from random import Random
from typing import Any

from msgspec import structs

from fuzz import cast
from fuzz.checker import Checker, check_longshot_books, true_fills, true_liability
from fuzz.source import require
from quotewire import DEFER, Action, Event, Now, State, longshot
from quotewire.signing import PresignedSigner
from quotewire.testing import Faults, LongshotVenue, World
from quotewire_runtime._bookkeeper import Bookkeeper

STORM_SECONDS = 40
RESUMES_WITHIN = 400  # the longest wait is a ban's, up to 330 s
AGREES_WITHIN = 200
QUOTES_PER_SECOND = 2
_MEMORY_DISK = "/dev/shm" if os.path.isdir("/dev/shm") else None


def simulate(seed: int) -> None:
    with tempfile.TemporaryDirectory(dir=_MEMORY_DISK) as directory:
        day = _Day(seed, Path(directory, "ledger.db"))
        try:
            day.storm()
            day.recover()
        finally:
            day.books.close()


class _Day:
    def __init__(self, seed: int, ledger: Path) -> None:
        self.rng = rng = Random(seed)
        kind = cast.VENUES[seed % len(cast.VENUES)]
        self.name = kind.partition("-")[0]
        self.venue: Any = cast.new_venue(kind, seed=seed)
        self.is_longshot = isinstance(self.venue, LongshotVenue)
        self.venue.rfqs_per_second = rng.choice((1, 4)) if self.is_longshot else 0.5
        self.world = World(self.venue, seed=seed)
        self.ledger, self.halted, self.storming = ledger, False, True
        self.settings: dict[str, Any] = {"strategy": self._strategy}
        if self.is_longshot:
            self.venue.quotes_per_second = rng.choice((QUOTES_PER_SECOND, 0.7))
            self.total = rng.choice((200, 2000, 10**5)) * 10**6
            finer = {name: rng.choice((None, 10**8)) for name in ("per_market", "per_asset")}
            self.settings["limits"] = longshot.Limits(total=self.total, **finer)
            self.settings["quotes_per_second"] = QUOTES_PER_SECOND
            self.settings["subscribe"] = rng.choice((["all"], ["BTC", "ETH", "mention"]))
        else:
            self.total = rng.choice((30_000, 10**7)) * 10**6
            self.settings["limits"] = structs.replace(
                cast.ROOMY, premium_total=Decimal(self.total) / 10**6
            )
            self.settings["quote_lifetime"] = rng.choice((2, 30))
        self._start()

    def _start(self) -> None:
        self.books = Bookkeeper(self.ledger)
        self.checker = Checker(self._clock, lambda: self.halted, QUOTES_PER_SECOND)
        snapshot = self.books.ledger.snapshot(self.name, self.world.now.wall_ms)
        settings = self.settings | {"snapshot": snapshot, "rng": Random(self.rng.random())}
        if self.is_longshot:
            settings["signer"] = PresignedSigner(cast.MAKER_KEY, pool_size=2)
        self.maker: Any = cast.new_maker(self.venue, **settings)
        self.client = self.world.add(self.maker, self._on_action)
        self.client.on_message = self.checker.on_message
        if self.halted:
            self.client.call(self.maker.halt, "still")

    def _clock(self) -> Now:
        now, skew_ms = self.world.now, self.client.skew_ms if hasattr(self, "client") else 0
        return Now(now.monotonic, now.wall_ms + skew_ms)

    def _on_action(self, action: Action) -> None:
        self.checker.on_action(action)
        if isinstance(action, longshot.Quoted):
            self.books.write_ahead(action)
        if isinstance(action, Event):
            self.books.observe(self.name, action)

    def _strategy(self, rfq: Any) -> object:
        answer, luck = cast.usual_strategy(self.venue)(rfq), self.rng.random()
        if not self.storming or luck > 0.3:
            return answer
        if luck < 0.05:
            raise RuntimeError("the strategy broke")
        if luck < 0.1:
            if not self.is_longshot:
                return []
            return longshot.Quote(
                *self.rng.choice(((20_000, rfq.wager_micros + 1), (10_001, 9999)))
            )
        client, maker = self.client, self.maker
        late = self.rng.choice((0.05, 0.3, 0.6, 5))
        self.world.after(late, lambda: client.call(maker.answer, rfq.request_id, answer))
        if luck > 0.28:
            self.world.after(late / 2, lambda: self._flip_switch() if self.storming else None)
        return DEFER

    # The storm.

    def storm(self) -> None:
        rng, world = self.rng, self.world
        for field in dataclasses.fields(Faults):
            mild = 0.01 if field.name == "drop" else 0.1
            setattr(self.venue.faults, field.name, rng.choice((0, 0, mild, 4 * mild)))
        self.venue.faults.partial = rng.choice((0, 0.4, 1))
        world.latency = rng.choice(((0.001, 0.003), (0.001, 0.3)))
        every = (
            self._cut,
            self._stall,
            self._step_clock,
            self._flip_switch,
            self._crash,
            self._outage,
        )
        mishaps = [mishap for mishap in every if rng.random() < 0.5]
        while world.time < STORM_SECONDS:
            self._run(rng.choice((0.003, 0.02, 0.25, 1)))  # short steps land in every state
            if mishaps and rng.random() < 0.08:
                rng.choice(mishaps)()

    def _run(self, seconds: float) -> None:
        self.world.run(seconds)
        if self.rng.random() < 0.5:
            while self.maker.idle():
                pass
        if self.books.has_pending and self.rng.random() < 0.3:
            self.books.commit_here()
        self.checker.check_pings()
        liability = true_liability(self.venue)
        require(liability <= self.total, "the venue holds more liability than the limit")
        if self.is_longshot:
            require(self.maker.liability_micros >= liability, "less is counted than is at risk")
            limits = self.settings["limits"]
            check_longshot_books(self.venue, limits.per_market, limits.per_asset)

    def _cut(self) -> None:
        self.client.cut()

    def _stall(self) -> None:
        self.client.stall()

    def _step_clock(self) -> None:
        if self.maker.state is State.READY:  # Coincall rightly gives up on a bad clock at start-up
            self.client.skew_ms = self.rng.choice((0, 0, 300, -300, -4000, 3_600_000))

    def _flip_switch(self) -> None:
        self.halted = not self.halted
        self.client.call(*((self.maker.halt, "drill") if self.halted else (self.maker.resume,)))

    def _outage(self) -> None:
        before, self.venue.faults.drop = self.venue.faults.drop, 1
        for _ in range(10):
            self._run(1)
        self.venue.faults.drop = before

    def _crash(self) -> None:
        """Whatever the bookkeeper had not yet committed is lost."""
        self.client.kill()
        self.books.close()
        self.world.run(self.rng.choice((1, 5, 90)))
        self._start()

    # The calm.

    def recover(self) -> None:
        world, venue = self.world, self.venue
        venue.faults, world.latency, self.client.skew_ms = Faults(), (0.001, 0.003), 0
        venue.rfqs_per_second, self.storming = 0.3, False
        if self.halted:
            self._flip_switch()
        calm_at = world.time + 21  # delayed frames have arrived
        while self.checker.last_priced_at < calm_at or not self._is_connected():
            require(world.time < calm_at + RESUMES_WITHIN, "quoting did not resume")
            self._run(5)
        self._check_subscriptions()

        venue.rfqs_per_second, deadline = 0, world.time + AGREES_WITHIN
        while problem := self._disagreement():
            require(world.time < deadline, problem)
            self._run(7)

    def _is_connected(self) -> bool:
        link = self.client._link  # an engine takes a while to notice a half-open one
        return self.maker.state is State.READY and link is not None and not link.stalled

    def _check_subscriptions(self) -> None:
        peer = self.venue.sockets[max(self.venue.sockets)]
        if self.is_longshot:
            wanted = {topic.replace("mention", "event") for topic in self.settings["subscribe"]}
            require(peer.topics == wanted, "the subscriptions are not as wanted")
        else:
            count = len(peer.topics) - 2 if self.name == "coincall" else len(peer.channels)
            require(count == 2, "the subscriptions are not as wanted")

    def _disagreement(self) -> str | None:
        self.books.commit_here()
        ledger, maker = self.books.ledger, self.maker
        fills = list(ledger.fills(self.name))
        stored = ledger.snapshot(self.name, 0)
        if {fill.id for fill, _, _ in fills} != true_fills(self.venue):
            return "the ledger's fills are not the venue's"
        counted = {maker.liability_micros, sum(f.liability_micros for f in stored.fills)}
        if counted != {true_liability(self.venue)} or stored.quotes or ledger.journalled():
            return "counted liability is not the venue's"
        if self.is_longshot:
            profit = sum(p.maker_profit for p in self.venue.exchange.positions.values())
            if profit != sum(amount or 0 for _, _, amount in fills):
                return "realised profit is not the venue's"
        tracker = maker._quotes if self.is_longshot else maker._desk
        tables = {
            name: table for name, table in vars(tracker).items() if isinstance(table, dict | list)
        }
        left = [name for name, table in tables.items() if table]
        return f"tables did not empty: {left}" if left else None
