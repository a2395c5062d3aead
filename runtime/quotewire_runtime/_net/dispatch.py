"""The half of the driver that never waits: inputs go to the engine, and its actions come back."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic, time_ns
from typing import Any, Protocol, cast

from quotewire import Action, Event, HttpRequest, Machine, Now, Send, Session, State
from quotewire.events import Confirmed, NewQuote, Stopped
from quotewire_runtime._base.log import log
from quotewire_runtime._base.observers import Observer, observers_of
from quotewire_runtime._net.link import Sender

CHECK_IN_EVERY = 0.02  # within one long batch of messages, this often
WAITING_SLICE = 0.001  # messages that can wait get this long before the socket is read again
MAX_WAITING = 50_000

Input = tuple[Any, ...]  # the dispatcher, a method's name, its time, and then its arguments


class Switch(Protocol):
    trusted_until: float  # after this monotonic time, `check_in` comes before any input


@dataclass(frozen=True)
class Guard:
    """What stands between an engine and the wire."""

    write_ahead: Callable[[Any], bool]  # stores a quote; if False, the quote is not sent
    switch: Switch
    check_in: Callable[[], object]  # looks at the kill switch


class _NoSwitch:
    trusted_until = math.inf


NO_QUOTES = Guard(lambda _: False, _NoSwitch(), lambda: None)
"""For an engine with no ledger, such as a feed or a taker. It lets no quote through."""


_READY = State.READY
_ROLES: dict[type, type] = {}  # `isinstance` is slow on msgspec's classes


def _role_of(kind: type) -> type:
    role = _ROLES[kind] = next(
        filter(kind.__mro__.__contains__, (NewQuote, Confirmed, Event)), kind
    )
    return role


class Dispatcher:
    """Commands are carried out at once. Events wait for `flush`, so they never delay a write."""

    def __init__(self, engine: Machine, guard: Guard) -> None:
        self.engine = engine
        self.observers: list[Observer] = []
        self.check_in = guard.check_in
        self.on_latency: Callable[[float], object] = lambda _: None
        self.inputs: list[Input] | None = None  # a recorder's, to be emptied by it
        self.input_at = 0.0
        self.error: str | None = None
        self._write_ahead = guard.write_ahead
        self._switch = guard.switch
        self._session = cast(Session, engine)  # only a session asks to connect
        self.needs_pings: bool = getattr(engine, "needs_pings", False)
        self._mark: str | None = getattr(engine, "can_wait_if_it_has", None)
        self._waiting: deque[str] = deque()
        self._quote_is_next = self._unstored = False
        self._send: Sender | None = None
        self._send_quote: Sender | None = None
        self._events: list[Event] = []
        self._routed: list[Observer] = []  # the observers that the routes were made from
        self._routes: dict[type, list[Observer]] = {}
        self._latencies: list[float] = []
        self._follow_ups: list[Callable[[], object]] = []
        self._check_in_at = 0.0
        self._alarm_at = math.inf
        self._failed_observers: set[int] = set()

    def call(self, method: Callable[..., list[Action]], *args: Any, **options: Any) -> None:
        """Call one of the engine's inputs, adding the time."""
        at = self._begin_input()
        if self.inputs is not None:
            self.inputs.append((self, method.__name__, at, *args, *options.values()))
        self._perform(method(*args, at, **options))
        if self._follow_ups:
            self._catch_up()
        self._tell_observers()

    def follow_up(self, callback: Callable[[], object]) -> None:
        """Run `callback` once the current input is done and the kill switch has been checked."""
        self._follow_ups.append(callback)
        self._check_in_at = 0.0

    # What a transport calls.

    def opened(self, send: Sender, send_quote: Sender | None = None) -> None:
        self._send, self._send_quote = send, send_quote
        self._waiting.clear()
        self.call(self._session.connected)

    def is_halted(self) -> bool:
        if monotonic() >= self._switch.trusted_until:
            self.check_in()
        return getattr(self.engine, "halted", None) is not None

    def pinged(self) -> None:
        if self.needs_pings and not self._waiting:
            self.call(self._session.pinged)

    def receive(self, message: str | bytes) -> None:
        if self._mark is not None and isinstance(message, str) and self._mark in message:
            self._waiting.append(message)
        else:
            self._deliver(message)

    def flush(self) -> None:
        if self._mark is not None:
            self.serve_waiting()
        self._tell_observers()

    def idle(self) -> bool:
        if self._mark is not None and self._waiting:
            self.flush()
            return True
        return self.engine.idle()

    def idle_can_wait(self) -> bool:
        return self.engine.idle_can_wait

    def serve_waiting(self) -> None:
        waiting, until = self._waiting, monotonic() + WAITING_SLICE
        while waiting and self._session.state is _READY:
            self._deliver(waiting.popleft())
            if monotonic() >= until and len(waiting) < MAX_WAITING:
                return
        waiting.clear()

    def _deliver(self, message: str | bytes) -> None:
        at = self._begin_input()
        self._perform(self._session.receive(message, at))
        if self.inputs is not None:
            self.inputs.append((self, "receive", at, message))
        if self.input_at >= self._check_in_at:
            self._catch_up()

    def _tell_observers(self) -> None:
        events, latencies = self._events, self._latencies
        self._events, self._latencies = [], []
        if self.observers != self._routed:
            self._routed, self._routes = self.observers.copy(), {}
        for event in events:
            if (route := self._routes.get(type(event))) is None:
                route = self._routes[type(event)] = observers_of(type(event), self._routed)
            for observer in route:
                try:
                    observer(event)
                except Exception:
                    self._note_failure(observer)
        for seconds in latencies:
            self.on_latency(seconds)
        due = self.engine.deadline
        if self.engine.stopped or (due is not None and due < self._alarm_at):
            self._ring_alarm()

    # Carrying out actions.

    def _begin_input(self) -> Now:
        if (started := monotonic()) >= self._switch.trusted_until:  # something held the process
            self.check_in()
            started = monotonic()
        self.input_at = started
        return Now(started, time_ns() // 1_000_000)

    def _perform(self, actions: list[Any]) -> None:
        for action in actions:
            role = _ROLES.get(type(action)) or _role_of(type(action))
            if self._unstored and (role is Send or role is HttpRequest):
                self._unstored = False  # it carries the quote that could not be stored
            elif role is Send:
                is_quote, self._quote_is_next = self._quote_is_next, False
                if is_quote and self._send is not None and self._send_quote is not None:
                    self._send_quote(action.text)
                elif self._send is not None:
                    self._send(action.text)
            elif role is NewQuote:
                self._quote_is_next = self._write_ahead(action)
                self._unstored = not self._quote_is_next
                self._events.append(action)
                self._latencies.append(monotonic() - self.input_at)
            elif role is Event:
                self._events.append(action)
                if type(action) is Stopped:
                    self.error = action.error
            elif role is Confirmed:
                self._unstored = not self._write_ahead(action)
                self._events.append(action)
            else:
                self._start(action)

    def _catch_up(self) -> None:
        self._check_in_at = monotonic() + CHECK_IN_EVERY
        self.check_in()
        while self._follow_ups:
            self._follow_ups.pop(0)()

    def _note_failure(self, observer: Observer) -> None:
        if id(observer) not in self._failed_observers:
            self._failed_observers.add(id(observer))
            with suppress(Exception):  # logging may be what is broken
                log.exception("an observer failed; further failures of it are not shown")

    def _start(self, command: Action) -> None:
        """Carry out a command that takes a task."""
        raise NotImplementedError

    def _ring_alarm(self) -> None:
        """The engine has stopped, or its deadline is now before `_alarm_at`."""
        raise NotImplementedError
