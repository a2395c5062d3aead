"""Gives one engine the inputs that a recording holds for it."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from quotewire import (
    Action,
    Event,
    HttpReply,
    HttpRequest,
    Machine,
    Maker,
    Now,
    Send,
    Session,
    State,
    events,
)
from quotewire_runtime._observe.recording import Line, decision_of, route_of
from quotewire_runtime._tools.replay_profit import Profit
from quotewire_runtime._venues import VENUES
from quotewire_runtime._venues.venue import Venue

EARLY_REPLY_KEEPS = 10.0
_TO_A_MAKER = ("halt", "resume", "release", "suspend", "_take_share")

Decisions = dict[tuple[str, str], list[str]]  # by venue and RFQ


@dataclass
class Outcome:
    recorded: Decisions = field(default_factory=lambda: defaultdict(list))
    replayed: Decisions = field(default_factory=lambda: defaultdict(list))
    latencies: list[float] = field(default_factory=list)
    cut_at_line: int | None = None
    profit: Profit = field(default_factory=Profit)

    @property
    def differences(self) -> list[dict[str, str]]:
        # After a cut, the last inputs have no recorded decision to compare with.
        keys = self.recorded if self.cut_at_line else self.recorded | self.replayed
        return [
            {"venue": key[0], "request_id": key[1], "recorded": before, "replayed": after}
            for key in keys
            if (before := "; ".join(self.recorded.get(key, ["nothing"])))
            != (after := "; ".join(self.replayed.get(key, ["nothing"])))
        ]


class Player:
    """The recording decides when the connection is up, whatever this engine would prefer.

    An engine that `strays` from it makes requests to which it holds no reply.
    """

    def __init__(self, name: str, engine: Machine, outcome: Outcome, *, strays: bool) -> None:
        self._strays = strays
        self._name, self._engine, self._outcome = name, engine, outcome
        self._venue = VENUES.get(name, Venue())  # a feed has no venue's peculiarities
        self.listeners: list[Callable[[Event], object]] = []
        self._requests: dict[str, list[int]] = defaultdict(list)
        self._handshake: list[str | bytes] = []
        self._started = self._was_ready = False
        self._unanswered: dict[str, int] = {}  # quotes of ours alone: when their RFQs expire
        # The release that made the recording may have read sooner, or in another order.
        self._early: dict[str, tuple[float, Any]] = {}  # by route or id: when it came, and what
        self._calls: set[str] = set()
        self._heard_at: float | None = None  # the latest line, if it is a message still unanswered

    def play(self, line: Line, args: tuple[Any, ...]) -> None:
        engine, now = self._engine, Now(line.monotonic, line.wall_ms)
        self._heard_at = None
        if not self._started:
            self._started = True
            self.take(engine.start(now))
        if line.kind == "decision":
            self._outcome.recorded[self._name, args[0]].append(args[1])
            if args[1].startswith("quote"):
                self._unanswered.pop(args[0], None)
        elif line.kind == "http_reply":
            request_id, route, status, body, *rest = args
            route = self._venue.for_other_key(route)
            self._play_reply(request_id, route, (status, body.encode(), *rest), now)
        elif line.kind in ("tick", "stop"):
            self.take(getattr(engine, line.kind)(now))
        elif line.kind in _TO_A_MAKER and isinstance(engine, Maker):
            self.take(getattr(engine, line.kind)(*args, now))
        elif isinstance(engine, Session):
            self._play_socket(engine, line.kind, args, now)
        # The venue never saw a quote that only this strategy makes, so it cannot have filled.
        while isinstance(engine, Maker) and self._unanswered:
            request_id, expires_at_ms = next(iter(self._unanswered.items()))
            if now.wall_ms <= expires_at_ms:
                break
            del self._unanswered[request_id]
            self.take(engine.release(request_id, now))

    def _play_reply(self, request_id: int, route: str, reply: tuple[Any, ...], now: Now) -> None:
        waiting, is_read = self._requests[route], route.startswith("GET")
        if is_read and not waiting:
            self._keep_early(route, reply, now)
        # Other decisions may have shifted the ids. One read then answers all that are alike.
        for each in [request_id] if request_id in waiting else waiting[: None if is_read else 1]:
            self._requests[route] = [other for other in self._requests[route] if other != each]
            self.take(self._engine.http_reply(HttpReply(each, *reply), now))

    def _play_socket(self, engine: Session, kind: str, args: tuple[Any, ...], now: Now) -> None:
        if kind == "disconnected":
            self.take(engine.disconnected(now, args[0], status=args[1], retry_after=args[2]))
            self._was_ready = False
        elif kind == "pinged":
            self.take(engine.pinged(now))
        elif kind == "connected":
            self._handshake, self._was_ready = [], False
            self._connect(engine, now)
        elif kind == "receive":
            message = b"" if args[0] is None else self._venue.for_other_key(args[0])
            if engine.state is State.CONNECTING:  # it renewed its login sooner than the original
                self._connect(engine, now)
                for earlier in self._handshake:
                    self.take(engine.receive(earlier, now))
            if not self._was_ready and len(self._handshake) < 100:
                self._handshake.append(message)
            if isinstance(message, str) and (call := self._venue.read_id(message)):
                if call not in self._calls:
                    self._keep_early(call, message, now)
                    return
                self._calls.remove(call)
            self._heard_at = perf_counter()
            self.take(engine.receive(message, now))
            for _ in range(3):  # enough to file a quote and replace its presignature
                engine.idle()

    def _connect(self, engine: Session, now: Now) -> None:
        if engine.state is not State.CONNECTING:
            actions = engine.disconnected(now)
            self.take(actions)
            while engine.state is State.WAITING and (due := engine.deadline) is not None:
                self.take(engine.tick(Now(max(due, now.monotonic), now.wall_ms)))
        self.take(engine.connected(now))

    def _keep_early(self, key: str, reply: object, now: Now) -> None:
        oldest = now.monotonic - EARLY_REPLY_KEEPS
        self._early = {name: each for name, each in self._early.items() if each[0] >= oldest}
        self._early[key] = now.monotonic, reply

    def _take_early(self, key: str) -> Any:
        came_at, reply = self._early.pop(key, (-math.inf, None))
        return reply if self._engine.now.monotonic - came_at <= EARLY_REPLY_KEEPS else None

    def take(self, actions: list[Action]) -> None:
        engine, taken_at = self._engine, perf_counter()
        for action in actions:  # it grows, as early replies are given
            if isinstance(action, Event):
                self._note(action, taken_at)
            elif self._strays and (confirmed := self._confirm(action)) is not None:
                actions += confirmed
            elif isinstance(action, HttpRequest):
                if reply := self._take_early(route := self._venue.for_other_key(route_of(action))):
                    actions += engine.http_reply(HttpReply(action.id, *reply), engine.now)
                else:
                    self._requests[route] = [*self._requests[route][-63:], action.id]
            elif isinstance(action, Send) and (call := self._venue.read_id(action.text)):
                if (reply := self._take_early(call)) and isinstance(engine, Session):
                    actions += engine.receive(reply, engine.now)
                else:
                    self._calls.add(call)

    def _confirm(self, action: Action) -> list[Action] | None:
        engine = self._engine
        if isinstance(action, HttpRequest) and (yes := self._venue.confirmation_of(action)):
            return engine.http_reply(HttpReply(action.id, 200, yes.encode()), engine.now)
        if isinstance(action, Send) and (yes := self._venue.confirmation_of(action)):
            return engine.receive(yes, engine.now) if isinstance(engine, Session) else None
        return None

    def _note(self, event: Event, taken_at: float) -> None:
        self._was_ready |= isinstance(event, events.Ready)
        if self._name in VENUES and not self._venue.quotes_rest:
            self._outcome.profit.on_event(self._venue, event)
        if decision := decision_of(self._name, event):
            self._outcome.replayed[self._name, decision[0]].append(decision[1])
            if isinstance(event, events.NewQuote):
                if self._heard_at is not None:
                    self._outcome.latencies.append(taken_at - self._heard_at)
                    self._heard_at = None
                if not self._venue.quotes_rest:
                    self._unanswered[decision[0]] = event.commitment.expires_at_ms
        for listener in self.listeners:
            listener(event)
