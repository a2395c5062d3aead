"""Reruns a recording offline, with any strategy and throwaway keys."""

import copy
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import IO, Any

import msgspec
import trio

from quotewire import (
    Action,
    Event,
    HttpReply,
    HttpRequest,
    Machine,
    Now,
    Send,
    Session,
    State,
    UsageError,
    events,
)
from quotewire._risk.maker import Maker
from quotewire.longshot import Quoted
from quotewire.options import OptionQuoted
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._config.file import VENUES, from_table
from quotewire_runtime._config.keys import throwaway_keys
from quotewire_runtime._observe.recording import Line, Reader, decision_of, route_of
from quotewire_runtime._strategy.host import AnyStrategy, is_async

# These name the quotes that the real key signed. Without them, acks match by RFQ.
_QUOTE_TOKENS = re.compile(r'"(quote_fingerprint|client_quote_id)"\s*:\s*"[^"]*"')
# Derive's ids name the method, and count the calls of it.
_ID_OF_A_READ = re.compile(r'"id"\s*:\s*"((?:get|poll|set)_\w+-\d+)"')
EARLY_REPLY_KEEPS = 10.0
_ARGUMENTS: dict[str, Any] = {
    "receive": tuple[str | None],
    "disconnected": tuple[str, int | None, str | None],
    "http_reply": tuple[int, str, int, str, str | None, str],
    "decision": tuple[str, str],
    **dict.fromkeys(("halt", "release"), tuple[str]),
    **dict.fromkeys(("start", "connected", "tick", "stop", "resume"), tuple[()]),
}

Decisions = dict[tuple[str, str], list[str]]  # by venue and RFQ


@dataclass
class Outcome:
    recorded: Decisions = field(default_factory=lambda: defaultdict(list))
    replayed: Decisions = field(default_factory=lambda: defaultdict(list))
    latencies: list[float] = field(default_factory=list)
    cut_at_line: int | None = None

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


def replay(file: IO[bytes], strategy: str | None = None, venue: str | None = None) -> Outcome:
    reader = Reader(file)
    header, outcome = reader.header, Outcome()
    table = copy.deepcopy(header.config)
    recorded = [name for name in VENUES if isinstance(table.get(name), dict)]
    if strategy is not None and recorded:
        if (venue := venue or recorded[0]) not in recorded:
            raise UsageError(f"--venue: the recording has only {', '.join(recorded)}")
        is_file = strategy.rpartition(":")[0].endswith(".py")
        table[venue]["strategy"] = str(Path(strategy).absolute()) if is_file else strategy
    config = from_table(table, Path(header.directory))
    plan = Plan(config, throwaway_keys(), True, header.live, header.seed, header.snapshots, _inline)
    players = {name: _Player(name, part.engine, outcome) for name, part in plan.build().items()}
    for number, line in reader:
        try:
            args = msgspec.convert(line.args, _ARGUMENTS[line.kind])
            if not (0 <= line.monotonic < 1e12 and 0 <= line.wall_ms < 2**60):
                raise KeyError("time")
        except (KeyError, msgspec.ValidationError):
            reader.cut_at = number
            break
        if line.engine in players:  # a new strategy may have no use for the price feed
            players[line.engine].play(line, args)
    outcome.cut_at_line = reader.cut_at
    return outcome


def _inline(venue: str, strategy: AnyStrategy) -> AnyStrategy:
    return (lambda rfq: trio.run(strategy, rfq)) if is_async(strategy) else strategy


class _Player:
    """The recording decides when the connection is up, whatever this engine would prefer."""

    def __init__(self, name: str, engine: Machine, outcome: Outcome) -> None:
        self._name, self._engine, self._outcome = name, engine, outcome
        self._requests: dict[str, list[int]] = defaultdict(list)
        self._handshake: list[str | bytes] = []
        self._started = self._was_ready = False
        self._unanswered: dict[str, int] = {}  # quotes of ours alone: when their RFQs expire
        # The release that made the recording may have read sooner, or in another order.
        self._early: dict[str, tuple[float, Any]] = {}  # by route or id: when it came, and what
        self._calls: set[str] = set()

    def play(self, line: Line, args: tuple[Any, ...]) -> None:
        engine, now = self._engine, Now(line.monotonic, line.wall_ms)
        if not self._started:
            self._started = True
            self._take(engine.start(now))
        if line.kind == "decision":
            self._outcome.recorded[self._name, args[0]].append(args[1])
            if args[1].startswith("quote"):
                self._unanswered.pop(args[0], None)
        elif line.kind == "http_reply":
            request_id, route, status, body, *rest = args
            self._play_reply(request_id, route, (status, body.encode(), *rest), now)
        elif line.kind in ("tick", "stop"):
            self._take(getattr(engine, line.kind)(now))
        elif line.kind in ("halt", "resume", "release") and isinstance(engine, Maker):
            self._take(getattr(engine, line.kind)(*args, now))
        elif isinstance(engine, Session):
            self._play_socket(engine, line.kind, args, now)
        # The venue never saw a quote that only this strategy makes, so it cannot have filled.
        while isinstance(engine, Maker) and self._unanswered:
            request_id, expires_at_ms = next(iter(self._unanswered.items()))
            if now.wall_ms <= expires_at_ms:
                break
            del self._unanswered[request_id]
            self._take(engine.release(request_id, now))

    def _play_reply(self, request_id: int, route: str, reply: tuple[Any, ...], now: Now) -> None:
        waiting, is_read = self._requests[route], route.startswith("GET")
        if is_read and not waiting:
            self._keep_early(route, reply, now)
        # Other decisions may have shifted the ids. One read then answers all that are alike.
        for each in [request_id] if request_id in waiting else waiting[: None if is_read else 1]:
            self._requests[route] = [other for other in self._requests[route] if other != each]
            self._take(self._engine.http_reply(HttpReply(each, *reply), now))

    def _play_socket(self, engine: Session, kind: str, args: tuple[Any, ...], now: Now) -> None:
        if kind == "disconnected":
            self._take(engine.disconnected(now, args[0], status=args[1], retry_after=args[2]))
            self._was_ready = False
        elif kind == "connected":
            self._handshake, self._was_ready = [], False
            self._connect(engine, now)
        elif kind == "receive":
            message = b"" if args[0] is None else _QUOTE_TOKENS.sub(r'"\1":null', args[0])
            if engine.state is State.CONNECTING:  # it renewed its login sooner than the original
                self._connect(engine, now)
                for earlier in self._handshake:
                    self._take(engine.receive(earlier, now))
            if not self._was_ready and len(self._handshake) < 100:
                self._handshake.append(message)
            if isinstance(message, str) and (call := self._call_in(message)):
                if call not in self._calls:
                    self._keep_early(call, message, now)
                    return
                self._calls.remove(call)
            started = perf_counter()
            actions = engine.receive(message, now)
            elapsed = perf_counter() - started
            if any(isinstance(action, Quoted | OptionQuoted) for action in actions):
                self._outcome.latencies.append(elapsed)
            self._take(actions)
            for _ in range(3):  # enough to file a quote and replace its presignature
                engine.idle()

    def _connect(self, engine: Session, now: Now) -> None:
        if engine.state is not State.CONNECTING:
            actions = engine.disconnected(now)
            self._take(actions)
            while engine.state is State.WAITING and (due := engine.deadline) is not None:
                self._take(engine.tick(Now(max(due, now.monotonic), now.wall_ms)))
        self._take(engine.connected(now))

    def _call_in(self, message: str) -> str | None:
        found = self._name == "derive" and _ID_OF_A_READ.search(message)
        return found[1] if found else None

    def _keep_early(self, key: str, reply: object, now: Now) -> None:
        oldest = now.monotonic - EARLY_REPLY_KEEPS
        self._early = {name: each for name, each in self._early.items() if each[0] >= oldest}
        self._early[key] = now.monotonic, reply

    def _take_early(self, key: str) -> Any:
        came_at, reply = self._early.pop(key, (-math.inf, None))
        return reply if self._engine.now.monotonic - came_at <= EARLY_REPLY_KEEPS else None

    def _take(self, actions: list[Action]) -> None:
        engine = self._engine
        for action in actions:  # it grows, as early replies are given
            if isinstance(action, HttpRequest):
                if reply := self._take_early(route := route_of(action)):
                    actions += engine.http_reply(HttpReply(action.id, *reply), engine.now)
                else:
                    self._requests[route] = [*self._requests[route][-63:], action.id]
            elif isinstance(action, Send) and (call := self._call_in(action.text)):
                if (reply := self._take_early(call)) and isinstance(engine, Session):
                    actions += engine.receive(reply, engine.now)
                else:
                    self._calls.add(call)
            elif isinstance(action, events.Ready):
                self._was_ready = True
            elif isinstance(action, Event) and (decision := decision_of(action)):
                self._outcome.replayed[self._name, decision[0]].append(decision[1])
                if isinstance(action, Quoted):
                    self._unanswered[decision[0]] = action.rfq.expires_at_ms
