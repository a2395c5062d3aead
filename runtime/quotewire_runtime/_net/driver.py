"""The one driver: it moves bytes and sleeps for any engine.

Each task of the runtime has `enable_ki_protection`. In a user's program, Ctrl-C then goes to their
own task, and never lands in the middle of an engine's step.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic, time_ns
from typing import Any, Protocol, cast

import trio
from trio.lowlevel import enable_ki_protection

from quotewire import (
    Action,
    Close,
    Connect,
    Event,
    HttpReply,
    HttpRequest,
    Machine,
    Now,
    Send,
    Session,
)
from quotewire.events import NewQuote, Stopped
from quotewire_runtime._base.clock import now
from quotewire_runtime._base.log import log
from quotewire_runtime._net.direct import DirectLink
from quotewire_runtime._net.http import HttpClient
from quotewire_runtime._net.link import Link
from quotewire_runtime._net.network import Network

CHECK_IN_EVERY = 0.02  # within one long batch of messages, this often

Observer = Callable[[Event], object]
Input = tuple["Driver", str, Now, tuple[Any, ...]]  # a method's name, its time, its arguments


class Switch(Protocol):
    trusted_until: float  # after this monotonic time, `check_in` comes before any input


@dataclass(frozen=True)
class Guard:
    """What stands between an engine and the wire."""

    write_ahead: Callable[[NewQuote], bool]  # stores a quote; if False, the quote is not sent
    switch: Switch
    check_in: Callable[[], object]  # looks at the kill switch


class _NoSwitch:
    trusted_until = math.inf


NO_QUOTES = Guard(lambda _: False, _NoSwitch(), lambda: None)
"""For an engine with no ledger, such as a feed or a taker. It lets no quote through."""


class Driver:
    """Commands are carried out at once. Events wait for `flush`, so they never delay a write."""

    def __init__(
        self, engine: Machine, network: Network, api_url: str | None, guard: Guard
    ) -> None:
        self.engine = engine
        self.observers: list[Observer] = []
        self.check_in = guard.check_in
        self._write_ahead = guard.write_ahead
        self._switch = guard.switch
        self.on_latency: Callable[[float], object] = lambda _: None
        self.inputs: list[Input] | None = None  # a recorder's, to be emptied by it
        self.input_at = 0.0
        self.error: str | None = None
        self.running = False
        self._network = network
        network.tls  # noqa: B018 (a bad ca_file should fail now, and loading would stall the loop)
        self._http = HttpClient(network, api_url) if api_url else None
        self._session = cast(Session, engine)  # only a session asks to connect
        self._unstored = False
        self._send: Callable[[str], None] = _discard
        self._link: tuple[Link, trio.CancelScope] | None = None
        self._events: list[Event] = []
        self._latencies: list[float] = []
        self._follow_ups: list[Callable[[], object]] = []
        self._check_in_at = 0.0
        self._alarm = trio.CancelScope()
        self._alarm_at: float | None = None
        self._failed_observers: set[int] = set()

    @enable_ki_protection
    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Drive the engine until it stops. After an internal error, it still gets to wind down."""
        try:
            await self._drive(self.engine.start, task_status)
        except Exception:
            self._link, self._send = None, _discard
            with suppress(Exception):
                await self._drive(self.engine.stop, trio.TASK_STATUS_IGNORED)
            raise
        finally:
            if self._http is not None:
                await self._http.aclose()

    async def _drive(
        self, first: Callable[[Now], list[Action]], task_status: trio.TaskStatus[None]
    ) -> None:
        try:
            async with trio.open_nursery() as self._nursery:
                self.running = True
                self.call(first)
                task_status.started()
                while not self.engine.stopped:
                    due = self._alarm_at = self.engine.deadline
                    wait = math.inf if due is None else max(due - monotonic(), 0)
                    with trio.CancelScope() as self._alarm:
                        await trio.sleep(wait)
                        self.call(self.engine.tick)
                self._nursery.cancel_scope.cancel()
        finally:
            self.running = False

    def call(self, method: Callable[..., list[Action]], *args: Any, **options: Any) -> None:
        """Call one of the engine's inputs, adding the time."""
        if monotonic() >= self._switch.trusted_until:
            self.check_in()
        at = now()
        self.input_at = at.monotonic
        if self.inputs is not None:
            self.inputs.append((self, method.__name__, at, (*args, *options.values())))
        self._perform(method(*args, at, **options))
        if self._follow_ups:
            self._catch_up()
        self.flush()

    def follow_up(self, callback: Callable[[], object]) -> None:
        """Run `callback` once the current input is done and the kill switch has been checked."""
        self._follow_ups.append(callback)
        self._check_in_at = 0.0

    # What a transport calls.

    def opened(self, send: Callable[[str], None]) -> None:
        self._send = send
        self.call(self._session.connected)

    def receive(self, message: str | bytes) -> None:
        if (started := monotonic()) >= self._switch.trusted_until:  # something held the process
            self.check_in()
            started = monotonic()
        self.input_at = started
        at = Now(started, time_ns() // 1_000_000)
        self._perform(self._session.receive(message, at))
        if self.inputs is not None:
            self.inputs.append((self, "receive", at, (message,)))
        if started >= self._check_in_at:
            self._catch_up()

    def flush(self) -> None:
        events, self._events = self._events, []
        for event in events:
            for observer in self.observers:
                try:
                    observer(event)
                except Exception:
                    self._note_failure(observer)
        while self._latencies:
            self.on_latency(self._latencies.pop())
        due = self.engine.deadline
        if self.engine.stopped or (due is not None and due < (self._alarm_at or math.inf)):
            self._alarm.cancel()

    def idle(self) -> bool:
        return self.engine.idle()

    # Carrying out actions.

    def _perform(self, actions: list[Action]) -> None:
        write_ahead = self._write_ahead
        for action in actions:
            if type(action) is Send:
                if self._unstored:
                    self._unstored = False  # this is the quote that could not be stored
                else:
                    self._send(action.text)
            elif isinstance(action, NewQuote):
                self._unstored = not write_ahead(action)
                self._events.append(action)
                self._latencies.append(monotonic() - self.input_at)
            else:
                self._perform_other(action)

    def _perform_other(self, action: Action) -> None:
        if isinstance(action, Event):
            self._events.append(action)
            if type(action) is Stopped:
                self.error = action.error
        elif self._unstored and isinstance(action, HttpRequest):
            self._unstored = False
        elif not self.running:
            pass  # halted after a crash, say: there is nothing left to carry it out
        elif isinstance(action, HttpRequest):
            self._nursery.start_soon(self._request, action)
        elif isinstance(action, Connect):
            self._link = (self._new_link(action.url), trio.CancelScope())
            self._nursery.start_soon(self._serve, *self._link)
        elif isinstance(action, Close) and self._link is not None:
            (link, scope), self._link, self._send = self._link, None, _discard
            link.abandon()
            scope.cancel()

    def _new_link(self, url: str) -> Link:
        if self._network.transport == "direct":
            return DirectLink(url, self._network, self)
        from quotewire_runtime._net.trio_websocket import TrioWebSocketLink

        return TrioWebSocketLink(url, self._network, self)

    @enable_ki_protection
    async def _serve(self, link: Link, scope: trio.CancelScope) -> None:
        with scope:
            ended = await link.run()
            if not scope.cancel_called:
                self._link, self._send = None, _discard
                why = {
                    "reason": ended.reason,
                    "status": ended.status,
                    "retry_after": ended.retry_after,
                }
                self.call(self._session.disconnected, **why)

    @enable_ki_protection
    async def _request(self, request: HttpRequest) -> None:
        if self._http is not None:
            self.call(self.http_reply, await self._http.send(request), request)

    def http_reply(self, reply: HttpReply, request: HttpRequest, at: Now) -> list[Action]:
        """Takes the request too, so that a recording can say what the reply answers."""
        return self.engine.http_reply(reply, at)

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


def _discard(text: str) -> None:
    """There is no connection."""
