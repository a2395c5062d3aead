"""What every simulated venue shares: sockets by number, timers, and fault injection."""

import heapq
import itertools
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from random import Random
from typing import Any
from uuid import UUID

from msgspec import structs

from quotewire._core.actions import HttpReply, HttpRequest, Now
from quotewire.testing._world.habits import Habits

# What a handler raises when a client's JSON lacks a field, or holds the wrong kind of value.
BAD_INPUT = (ValueError, KeyError, TypeError, AttributeError, ArithmeticError, RecursionError)
MAX_INPUT = 16_384  # cut longer JSON, which makes it invalid, so that none can overflow the stack
_compact_json = json.JSONEncoder(separators=(",", ":")).encode
_GARBAGE: tuple[str | bytes, ...] = (
    "{not json",
    '{"type":"from_the_future","dt":999,"method":"news"}',
    "[" * 5000,
    b"\x00\xff",
    '{"type":"rfq","data":"AAAA"}',
)


@dataclass
class Faults:
    """The chance of each mishap, from 0 to 1. Change them at any time."""

    lose: float = 0  # an ack, a result, a push or a reply never arrives
    repeat: float = 0  # ...or arrives twice
    delay: float = 0  # ...or arrives up to 20 s late, and out of order
    garbage: float = 0  # a junk frame comes before a real one
    drop: float = 0  # the socket closes in place of a frame
    refuse: float = 0  # a handshake gets HTTP 429
    http_error: float = 0  # a request gets a 429 or a 5xx, and has no effect
    http_lost: float = 0  # a request takes effect, but a gateway's error page comes back
    partial: float = 0  # a Longshot listing leaves rows out, and says so
    error_frame: float = 0  # a Longshot ping is replaced by an error, such as a ban


class Ping(bytes):
    """In an outbox, a WebSocket ping with this payload."""


class Refusal(Exception):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code, self.message = code, message


class Venue:
    """A driver sets the time with `advance`, makes its calls, then empties `outbox`."""

    socket_path = ""
    http_prefixes: tuple[str, ...] = ()
    habits = Habits()

    def __init__(self, seed: int | None) -> None:
        self.rng = Random(seed)
        self.faults = Faults()
        self.now = Now(0.0, 0)
        self.outbox: list[tuple[int, str | bytes | None]] = []  # None closes the socket
        self.sockets: dict[int, Any] = {}
        self._timers: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self._started = False
        self._buckets: dict[str, tuple[float, float]] = {}

    @property
    def deadline(self) -> float | None:
        return self._timers[0][0] if self._timers else None

    def advance(self, now: Now) -> None:
        if not self._started:
            self._started, self.now = True, now
            self._on_start()
        while self._timers and self._timers[0][0] <= now.monotonic:
            due, _, callback = heapq.heappop(self._timers)
            self.now = Now(due, now.wall_ms - round((now.monotonic - due) * 1000))
            callback()
        self.now = now

    def refuse_handshake(self, target: str) -> HttpReply | None:
        return HttpReply(0, 429, retry_after="2") if self._chance(self.faults.refuse) else None

    def open(self, socket: int) -> None:
        raise NotImplementedError

    def receive(self, socket: int, message: str | bytes) -> None:
        if socket in self.sockets:
            self._on_message(socket, message[:MAX_INPUT])

    def close(self, socket: int) -> None:
        """End a connection, from either side."""
        if socket in self.sockets:
            state = self.sockets.pop(socket)
            self.outbox.append((socket, None))
            self._on_close(state)

    def http(self, request: HttpRequest) -> HttpReply:
        """`request.url` is the path and query; header names are in lower case."""
        if self._chance(self.faults.http_error):
            status = self.rng.choice((429, 500, 503))
            return HttpReply(request.id, status, b"", "1" if status == 429 else None)
        rate = getattr(self.habits, "http_rate", None)
        if rate and not self._take_token("http", *rate):
            return HttpReply(request.id, 429, b"", self.rng.choice(("1", None)))
        try:
            status, body = (
                200,
                self._on_http(structs.replace(request, body=request.body[:MAX_INPUT])),
            )
        except Refusal as refusal:
            status, body = refusal.code, {"error": refusal.message}
        except BAD_INPUT as error:
            status, body = 400, {"error": f"bad request: {error!r}"}
        if self._chance(self.faults.http_lost):
            return HttpReply(request.id, 504, b"<html><h1>504 Gateway Time-out</h1></html>")
        return HttpReply(request.id, status, json.dumps(body).encode())

    def after(self, seconds: float, callback: Callable[[], object]) -> None:
        heapq.heappush(self._timers, (self.now.monotonic + seconds, next(self._order), callback))

    def send(self, socket: int, frame: object) -> None:
        if socket not in self.sockets:
            return
        if self._chance(self.faults.drop):
            return self.close(socket)
        if self._chance(self.faults.garbage):
            self.outbox.append((socket, self.rng.choice(_GARBAGE)))
        return self._send_as_it_is(socket, frame)

    def _send_as_it_is(self, socket: int, frame: object) -> None:
        self.outbox.append((socket, frame if isinstance(frame, str) else _compact_json(frame)))

    def send_unreliably(self, socket: int, frame: object) -> None:
        if self._chance(self.faults.delay):
            self.after(self.rng.uniform(0, 20), lambda: self.send(socket, frame))
        elif not self._chance(self.faults.lose):
            self.send(socket, frame)
        if self._chance(self.faults.repeat):
            self.send(socket, frame)

    def new_uuid(self) -> str:
        return str(UUID(int=self.rng.getrandbits(128), version=4))

    def _chance(self, probability: float) -> bool:
        return probability > 0 and self.rng.random() < probability

    def _take_token(self, bucket: str, rate: float, burst: float) -> bool:
        tokens, counted_at = self._buckets.get(bucket, (burst, self.now.monotonic))
        tokens = min(tokens + (self.now.monotonic - counted_at) * rate, burst)
        if tokens >= 1:
            self._buckets[bucket] = (tokens - 1, self.now.monotonic)
        return tokens >= 1

    def _at_random(self, per_second: Callable[[], float], action: Callable[[], object]) -> None:
        """Repeat `action` as a Poisson process whose rate may change."""

        def fire() -> None:
            rate = per_second()
            self.after(self.rng.expovariate(rate) if rate else 1, fire)
            if rate:
                action()

        self.after(0, fire)

    def _on_start(self) -> None:
        """The first time is known."""

    def _on_message(self, socket: int, message: str | bytes) -> None:
        raise NotImplementedError

    def _on_close(self, state: Any) -> None:
        """A connection has ended."""

    def _on_http(self, request: HttpRequest) -> object:
        raise Refusal(404, "no such route")


def server_of(target: str, venues: Iterable[Venue]) -> Venue | None:
    """Of venues that share a host, the one with the longest prefix of this request's path."""
    fits = [
        (len(it), venue) for venue in venues for it in venue.http_prefixes if target.startswith(it)
    ]
    return max(fits, key=lambda fit: fit[0])[1] if fits else None
