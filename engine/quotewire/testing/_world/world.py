"""Engines and simulated venues, joined in memory on a virtual clock."""

import heapq
import itertools
from collections.abc import Callable
from random import Random
from typing import Any, Generic, TypeVar
from urllib.parse import urlsplit

from msgspec import structs

from quotewire._core.actions import Action, Close, Connect, Event, HttpReply, HttpRequest, Now, Send
from quotewire._core.machine import Machine
from quotewire._core.session import Session
from quotewire.testing._world.venue import Ping, Venue, server_of

EPOCH_MS = 1_797_724_800_000
MAX_STEPS_AT_ONE_INSTANT = 100_000

M = TypeVar("M", bound=Machine, covariant=True)
A = TypeVar("A", bound=Machine)
E = TypeVar("E", bound=Event)


class World:
    """Replayable from its seed. Any host reaches the venues: they are told apart by path."""

    def __init__(self, *venues: Venue, seed: int = 0, wall_ms: int = EPOCH_MS) -> None:
        self.venues = venues
        self.rng = Random(seed)
        self.latency = (0.001, 0.003)  # one way, in seconds
        self.time = 0.0
        self.clients: list[Client[Machine]] = []
        self._epoch_ms = wall_ms
        self._links: dict[int, _Link] = {}
        self._queue: list[tuple[float, int, Callable[[], object]]] = []
        self._numbers = itertools.count(1)
        for venue in venues:
            venue.advance(self.now)

    @property
    def now(self) -> Now:
        return Now(self.time, self._epoch_ms + round(self.time * 1000))

    def add(
        self, engine: A, observe: Callable[[Action], object] | None = None, *, skew_ms: int = 0
    ) -> "Client[A]":
        """Start an engine. The client keeps its events, unless `observe` takes its actions."""
        client = Client(self, engine, observe)
        client.skew_ms = skew_ms
        self.clients.append(client)
        client.call(engine.start)
        return client

    def after(self, seconds: float, callback: Callable[[], object]) -> None:
        heapq.heappush(self._queue, (self.time + seconds, next(self._numbers), callback))

    def run(self, seconds: float, until: Callable[[], object] = lambda: False) -> bool:
        """Jump from deadline to deadline for `seconds`. True if `until` came true first."""
        end, steps = self.time + seconds, 0
        while not until():
            self._carry_outboxes()
            due = self._queue[0][0] if self._queue else end + 1
            for venue in self.venues:
                if (deadline := venue.deadline) is not None and deadline < due:
                    due = deadline
            for client in self.clients:
                if (deadline := client.engine.deadline) is not None and deadline < due:
                    due = deadline
            steps = steps + 1 if due <= self.time else 0
            if steps > MAX_STEPS_AT_ONE_INSTANT:
                raise RuntimeError(f"the world does not settle at {self.time:.3f} s")
            self.time = max(self.time, min(due, end))
            now = self.now
            for venue in self.venues:
                venue.advance(now)
            if due > end:
                return False
            if self._queue and self._queue[0][0] <= self.time:
                heapq.heappop(self._queue)[2]()
            for client in list(self.clients):
                if (deadline := client.engine.deadline) is not None and deadline <= self.time:
                    client.call(client.engine.tick)
        return True

    def _delay(self) -> float:
        return self.rng.uniform(*self.latency)

    def _carry_outboxes(self) -> None:
        for venue in self.venues:
            if not venue.outbox:
                continue
            outbox, venue.outbox = venue.outbox, []
            for number, message in outbox:
                if link := self._links.get(number):
                    link.to_client(message)
                if message is None:
                    self._links.pop(number, None)


class Client(Generic[M]):
    """The driver of one engine."""

    def __init__(self, world: World, engine: M, observe: Callable[[Action], object] | None) -> None:
        self.engine = engine
        self.events: list[Event] = []
        self.skew_ms = 0  # of this client's wall clock
        # These see what is about to reach the engine, and return what will.
        self.on_message: Callable[[str | bytes], str | bytes] = lambda message: message
        self.on_http_reply: Callable[[HttpRequest, HttpReply], HttpReply] = lambda _, reply: reply
        self._world = world
        self._observe = observe
        self._link: _Link | None = None
        self._alive = True

    def of(self, kind: type[E]) -> list[E]:
        return [event for event in self.events if isinstance(event, kind)]

    def call(self, method: Callable[..., list[Action]], *args: Any, **options: Any) -> None:
        """Call one of the engine's inputs, adding the time, and perform its actions."""
        if not self._alive:
            return
        now = self._world.now
        for action in method(*args, Now(now.monotonic, now.wall_ms + self.skew_ms), **options):
            if self._observe is not None:
                self._observe(action)
            elif isinstance(action, Event):
                self.events.append(action)
            if isinstance(action, Send) and self._link:
                self._link.to_venue(action.text)
            elif isinstance(action, Connect):
                self._link = _Link(self._world, self, action.url)
            elif isinstance(action, Close):
                self._hang_up()
            elif isinstance(action, HttpRequest):
                self._request(action)

    def cut(self) -> None:
        """Break the connection. Both ends notice, and what was on its way is lost."""
        if (link := self._link) is not None:
            link.stalled = True
            link.venue.close(link.number)
            self._ended(link)

    def stall(self) -> None:
        """Leave the connection half open: nothing gets through, and neither end is told."""
        if self._link is not None:
            self._link.stalled = True

    def kill(self) -> None:
        """End the process without warning. What it had already sent still arrives."""
        self._hang_up()
        self._alive = False
        self._world.clients.remove(self)

    def _hang_up(self) -> None:
        if self._link is not None:
            self._link.to_venue(None)
            self._link = None

    def _heard(self, link: "_Link", message: str | bytes | None) -> None:
        if message is None:
            self._ended(link)
        elif link is self._link and isinstance(self.engine, Session):
            if isinstance(message, Ping):
                self.call(self.engine.pinged)
            else:
                self.call(self.engine.receive, self.on_message(message))

    def _opened(self, link: "_Link") -> None:
        if link is self._link and isinstance(self.engine, Session):
            self.call(self.engine.connected)

    def _ended(self, link: "_Link", refusal: HttpReply | None = None) -> None:
        if link is self._link and isinstance(self.engine, Session):
            self._link = None
            why = {"status": refusal.status, "retry_after": refusal.retry_after} if refusal else {}
            self.call(self.engine.disconnected, **why)

    def _request(self, request: HttpRequest) -> None:
        world, target = self._world, _target_of(request.url)
        headers = {name.lower(): value for name, value in request.headers.items()}

        def arrive() -> None:
            venue = server_of(target, world.venues)
            reply = HttpReply(request.id, 404)
            if venue is not None:
                reply = venue.http(structs.replace(request, url=target, headers=headers))
            reply = self.on_http_reply(request, reply)
            world.after(world._delay(), lambda: self.call(self.engine.http_reply, reply))

        world.after(world._delay(), arrive)


class _Link:
    """One connection. Each direction keeps its order."""

    def __init__(self, world: World, client: Client[Machine], url: str) -> None:
        target = _target_of(url)
        self.venue = next(v for v in world.venues if v.socket_path == urlsplit(url).path)
        self.number = next(world._numbers)
        self.stalled = False
        self._world, self._client = world, client
        self._arrives_at = {"venue": 0.0, "client": 0.0}
        self._carry("venue", lambda: self._handshake(target))

    def to_venue(self, text: str | None) -> None:
        if text is None:
            self._carry("venue", lambda: self.venue.close(self.number))
        else:
            self._carry("venue", lambda: self.venue.receive(self.number, text))

    def to_client(self, message: str | bytes | None) -> None:
        self._carry("client", lambda: self._client._heard(self, message))

    def _handshake(self, target: str) -> None:
        if refusal := self.venue.refuse_handshake(target):
            return self._carry("client", lambda: self._client._ended(self, refusal))
        self._world._links[self.number] = self
        self._carry("client", lambda: self._client._opened(self))
        return self.venue.open(self.number)

    def _carry(self, end: str, arrive: Callable[[], object]) -> None:
        world = self._world
        due = self._arrives_at[end] = max(self._arrives_at[end] + 1e-9, world.time + world._delay())
        world.after(due - world.time, lambda: None if self.stalled else arrive())


def _target_of(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.path}?{parts.query}" if parts.query else parts.path
