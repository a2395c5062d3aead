"""One member's process on the virtual clock: a real engine and ledger, and a link that may fail."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

from fuzz import cast
from fuzz.board import Board
from quotewire import Action, Event, Now, events
from quotewire._host import ROUND_EVERY, Member, Place, View
from quotewire.testing import Venue, World
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._venues import VENUES

TIMEOUT = 3.0


class Process:
    """`settings` are its maker's. `on_quote` is called as it signs."""

    def __init__(
        self,
        world: World,
        board: Board,
        venue: tuple[str, Venue],
        *,
        name: str,
        ledger: Path,
        owner: str,
        split: bool = False,
        on_quote: Callable[["Process"], object] = lambda _: None,
        **settings: Any,
    ) -> None:
        self.name, self.seat, self._owner = name, ledger.name, owner
        self.is_alive = self.is_frozen = self.is_cut_off = False
        self.latency, self.every, self.skew_ms = (0.001, 0.004), ROUND_EVERY, 0
        self.events: list[Event] = []
        self._world, self._board, (self._kind, self._venue) = world, board, venue
        self._ledger, self._split, self._on_quote, self._settings = (
            ledger,
            split,
            on_quote,
            settings,
        )
        self._connection = object()
        self._since: int | None = None
        self.start()

    def start(self) -> None:
        if self.is_alive:
            return
        self.books = Bookkeeper(self._ledger)
        snapshot = self.books.database.snapshot(self._kind, self._world.now.wall_ms)
        rng = Random(self._world.rng.random())
        self.maker = cast.new_maker(self._venue, snapshot=snapshot, rng=rng, **self._settings)
        wallet = self._owner.partition(" ")[0]
        place = Place(self.maker, self._owner, wallet, must_split=VENUES[self._kind].quotes_rest)
        self.member = Member(self.seat, self.name, {self._kind: place}, split=self._split)
        self.client = self._world.add(self.maker, self._on_action, skew_ms=self.skew_ms)
        self._held: list[Callable[[], object]] = []
        self._is_halted_by_the_fleet, self.is_alive = False, True
        call = self.client.call
        self.client.call = lambda *a, **k: self._when_awake(partial(call, *a, **k))  # type: ignore[method-assign]
        self.reconnect()

    def kill(self) -> None:
        if self.is_frozen:
            self._world.clients.append(self.client)
        self.client.kill()
        self.books.close()
        self.is_alive = self.is_frozen = False
        self._connection = object()

    def leave(self) -> None:
        self.client.call(self.maker.stop)
        self._world.run(3, lambda: self.maker.stopped)
        self.books.commit_here()
        self._board.report(self._token, self.member.report(self._now, is_leaving=True))
        self.kill()

    def freeze(self) -> None:
        self.is_frozen = True
        self._world.clients.remove(self.client)

    def thaw(self) -> None:
        """What came meanwhile is handled before any timer."""
        if not self.is_frozen:
            return
        self.is_frozen, held, self._held = False, self._held, []
        self._world.clients.append(self.client)
        for step in held:
            step()

    def reconnect(self) -> None:
        self.member.lose_touch()
        self._connection, self._since = object(), None

        def take_seat() -> None:
            self._token = self._board.take_seat(self.seat, self.name)

        self._ask(take_seat, lambda _: self._read())

    @property
    def _now(self) -> Now:
        return Now(self._world.time, self._world.now.wall_ms + self.client.skew_ms)

    def _when_awake(self, step: Callable[[], object]) -> None:
        self._held.append(step) if self.is_frozen else step()

    def _on_action(self, action: Action) -> None:
        if isinstance(action, events.NewQuote | events.Confirmed):
            self.books.writer(self._kind)(action)
            if not action.commitment.quote_id:
                self._on_quote(self)
        if isinstance(action, Event):
            self.events.append(action)
            self.books.observe(self._kind, action)

    def _later(self, seconds: float, step: Callable[[], object]) -> None:
        connection = self._connection
        self._world.after(
            seconds, lambda: self._when_awake(lambda: connection is self._connection and step())
        )

    def _ask(self, statement: Callable[[], Any], then: Callable[[Any], object]) -> None:
        """If we are cut off, it is lost either way, or arrives after we have given up on it."""
        rng, connection, is_write = self._world.rng, self._connection, then == self._after_write

        def arrive() -> None:
            answer = False if self.is_cut_off else statement()
            if self.is_cut_off and is_write and rng.random() < 0.5:
                self._world.after(rng.choice((0, 2, 20)), statement)
            if connection is self._connection and answer is False:
                self._later(TIMEOUT, self.reconnect)
            elif connection is self._connection:
                self._later(rng.uniform(*self.latency), lambda: then(answer))

        self._world.after(rng.uniform(*self.latency), arrive)

    def _write(self) -> None:
        halt = None if self._is_halted_by_the_fleet else self.maker.halted
        report = self.member.report(self._now, halt=halt)
        self._ask(partial(self._board.report, self._token, report), self._after_write)

    def _after_write(self, _: object) -> None:
        self._read()

    def _read(self) -> None:
        since = self._since
        self._ask(lambda: self._board.view(self.name, since), self._hear)

    def _hear(self, answer: tuple[int, View]) -> None:
        self._since, view = answer
        maker, call = self.maker, self.client.call
        if view.halt.reason is not None:
            call(maker.halt, view.halt.reason)
        elif self._is_halted_by_the_fleet:
            call(maker.resume)
        self._is_halted_by_the_fleet = view.halt.reason is not None
        call(maker._take_share, self.member.hear(view, self._now)[self._kind])
        self._later(self.every, self._write)
