"""What a bad day is at any venue.

Each seed turns on a different few faults. After the storm the faults stop, and the bot must
recover, and end with books that agree with the venue's.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import Any

from fuzz import cast
from fuzz.checker import Checker
from fuzz.source import require
from quotewire import DEFER, Action, Event, Now, State, events
from quotewire.testing import Faults, World
from quotewire.testing._world.world import EPOCH_MS
from quotewire_runtime._ledger.bookkeeper import Bookkeeper

STORM_SECONDS = 40
QUOTES_PER_SECOND = 2
HOUR_MS = 3_600_000
SKEWS_MS = (0, 0, 0, 300, -300, -4000, 5000, 3 * HOUR_MS, -3 * HOUR_MS)


class Day:
    resumes_within = 400  # the longest wait is a ban's, up to 330 s
    agrees_within = 200

    def __init__(self, kind: str, seed: int, ledger: Path) -> None:
        self.rng = rng = Random(seed)
        self.seed = seed
        self.name = kind.partition("-")[0]
        self.venue: Any = self._new_venue(kind, seed)
        self.venue.habits.draw(rng)
        self.world = World(self.venue, seed=seed, wall_ms=self._start_ms())
        self.ledger, self.halted, self.storming = ledger, False, False
        self.skew_ms = rng.choice(SKEWS_MS)
        self.settings: dict[str, Any] = {"strategy": self._strategy} | self._choose_settings()
        self._start()

    def _start_ms(self) -> int:
        before_midnight = self.rng.choice((20, 100, 400, 7200, 43_200)) + self.rng.randrange(60)
        return EPOCH_MS - 1000 * before_midnight

    def _start(self) -> None:
        self.books = Bookkeeper(self.ledger)
        self.checker = Checker(lambda: self.world.now, lambda: self.halted, QUOTES_PER_SECOND)
        snapshot = self.books.database.snapshot(self.name, self._our_clock().wall_ms)
        settings = self.settings | {"snapshot": snapshot, "rng": Random(self.rng.random())}
        self.maker: Any = cast.new_maker(self.venue, **settings | self._process_settings())
        self.client = self.world.add(self.maker, self._on_action, skew_ms=self.skew_ms)
        self.client.on_message = self._on_message
        self.client.on_http_reply = self.checker.on_http_reply
        if self.halted:
            self.client.call(self.maker.halt, "still")

    def _our_clock(self) -> Now:
        return Now(self.world.time, self.world.now.wall_ms + self.skew_ms)

    def _on_message(self, message: str | bytes) -> str | bytes:
        return self.checker.on_message(message)

    def _on_action(self, action: Action) -> None:
        self.checker.on_action(action)
        if isinstance(action, events.NewQuote):
            self.books.writer(self.name)(action)
        if isinstance(action, Event):
            self.books.observe(self.name, action)

    def _strategy(self, rfq: Any) -> object:
        answer, luck = self._price(rfq), self.rng.random()
        if not self.storming or luck > 0.3:
            return answer
        if luck < 0.05:
            raise RuntimeError("the strategy broke")
        if luck < 0.1:
            return self._misprice(rfq)
        client, late = self.client, self.rng.choice((0.05, 0.3, 0.6, 5))
        self.world.after(late, lambda: self._answer(client, rfq, answer))
        if luck > 0.28:
            self.world.after(late / 2, lambda: self._flip_switch() if self.storming else None)
        return DEFER

    def _answer(self, client: Any, rfq: Any, answer: object) -> None:
        client.call(client.engine.answer, rfq.request_id, answer, asked=rfq)

    # The storm.

    def storm(self) -> None:
        rng, world, self.storming = self.rng, self.world, True
        for field in dataclasses.fields(Faults):
            mild = 0.01 if field.name == "drop" else 0.1
            setattr(self.venue.faults, field.name, rng.choice((0, 0, mild, 4 * mild)))
        self.venue.faults.partial = rng.choice((0, 0.4, 1))
        world.latency = rng.choice(((0.001, 0.003), (0.001, 0.3)))
        mishaps = [mishap for mishap in self._mishaps() if rng.random() < 0.5]
        seconds_left = float(STORM_SECONDS)
        while seconds_left > 0:
            step = rng.choice((0.003, 0.02, 0.25, 1))  # short steps land in every state
            self._run(step)
            seconds_left -= step
            if mishaps and rng.random() < 0.08:
                before = world.time
                rng.choice(mishaps)()
                seconds_left -= min(world.time - before, STORM_SECONDS / 4)

    def _mishaps(self) -> list[Callable[[], object]]:
        return [
            lambda: self.client.cut(),
            lambda: self.client.stall(),
            self._step_clock,
            self._flip_switch,
            self._crash,
            self._outage,
        ]

    def _run(self, seconds: float) -> None:
        self.world.run(seconds)
        if self.rng.random() < 0.5:
            while self.maker.idle():
                pass
        if self.books.has_pending and self.rng.random() < 0.3:
            self.books.commit_here()
        require(self.books.failure is None, f"the ledger failed: {self.books.failure}")
        self.checker.check_pings()
        self._check_money()

    def _step_clock(self) -> None:
        self.client.skew_ms = self.skew_ms = self.rng.choice(SKEWS_MS)

    def _flip_switch(self) -> None:
        self.halted = not self.halted
        self.client.call(*((self.maker.halt, "drill") if self.halted else (self.maker.resume,)))

    def _outage(self) -> None:
        before, self.venue.faults.drop = self.venue.faults.drop, 1
        for _ in range(10):
            self._run(1)
        self.venue.faults.drop = before

    def _crash(self) -> None:
        """Whatever the bookkeeper had not yet committed is lost. The first reads may fail."""
        self.client.kill()
        self.books.close()
        rate = self.venue.rfqs_per_second
        self.world.run(1)
        self.venue.rfqs_per_second = 0  # nobody is there to quote them
        self.world.run(self.rng.choice((0, 4, 90, 1500)))
        self.venue.rfqs_per_second = rate
        self._start()
        if self.rng.random() < 0.4:
            before, self.venue.faults.http_error = self.venue.faults.http_error, 1
            for _ in range(3):
                self._run(1)
            self.venue.faults.http_error = before

    # The calm.

    def recover(self) -> None:
        world, venue = self.world, self.venue
        venue.faults, world.latency = Faults(), (0.001, 0.003)
        self.client.skew_ms = self.skew_ms = 0
        venue.rfqs_per_second, self.storming = 0.3, False
        calm_at = world.time + 21  # delayed frames have arrived
        while self.checker.last_priced_at < calm_at or not self._is_connected():
            require(world.time < calm_at + self.resumes_within, "quoting did not resume")
            if self.halted:
                self._flip_switch()
            self._run(5)
        require(self._is_subscribed(), "the subscriptions are not as wanted")

        venue.rfqs_per_second, deadline = 0, world.time + self.agrees_within
        self._wind_up()
        while True:
            self.books.commit_here()
            if not (problem := self._disagreement()):
                return
            require(world.time < deadline, problem)
            self._run(7)

    def _is_connected(self) -> bool:
        link = self.client._link  # an engine takes a while to notice a half-open one
        return self.maker.state is State.READY and link is not None and not link.stalled

    # What each kind of venue fills in.

    def _new_venue(self, kind: str, seed: int) -> Any:
        raise NotImplementedError

    def _choose_settings(self) -> dict[str, Any]:
        raise NotImplementedError

    def _process_settings(self) -> dict[str, Any]:
        """Arguments that each start makes afresh."""
        return {}

    def _price(self, rfq: Any) -> object:
        return cast.usual_strategy(self.venue)(rfq)

    def _misprice(self, rfq: Any) -> object:
        raise NotImplementedError

    def _check_money(self) -> None:
        """Runs after every step."""
        raise NotImplementedError

    def _wind_up(self) -> None:
        """No more takers come, and any that would wait for long leave."""

    def _is_subscribed(self) -> bool:
        raise NotImplementedError

    def _disagreement(self) -> str | None:
        raise NotImplementedError


def leftovers(tracker: object) -> str | None:
    tables = [(name, getattr(tracker, name)) for name in dir(tracker) if name[:2] != "__"]
    left = [name for name, table in tables if isinstance(table, dict | list) and table]
    return f"tables did not empty: {left}" if left else None
