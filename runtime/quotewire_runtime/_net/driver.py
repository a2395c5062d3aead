"""The one driver: it moves bytes and sleeps for any engine.

Each task of the runtime has `enable_ki_protection`. In a user's program, Ctrl-C then goes to their
own task, and never lands in the middle of an engine's step.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

import trio
from trio.lowlevel import enable_ki_protection

from quotewire import Action, Close, Connect, HttpReply, HttpRequest, Machine, Now
from quotewire_runtime._net.direct import DirectLink
from quotewire_runtime._net.dispatch import Dispatcher, Guard
from quotewire_runtime._net.http import HttpClient
from quotewire_runtime._net.link import Link
from quotewire_runtime._net.network import Network


class Driver(Dispatcher):
    def __init__(
        self, engine: Machine, network: Network, api_url: str | None, guard: Guard
    ) -> None:
        super().__init__(engine, guard)
        self.running = False
        self._network = network
        network.tls  # noqa: B018 (a bad ca_file should fail now, and loading would stall the loop)
        self._http = HttpClient(network, api_url) if api_url else None
        self._link: tuple[Link, trio.CancelScope] | None = None
        self._alarm = trio.CancelScope()

    @enable_ki_protection
    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Drive the engine until it stops. After an internal error, it still gets to wind down."""
        try:
            await self._drive(self.engine.start, task_status)
        except Exception:
            self._link, self._send = None, None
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
                    due = self.engine.deadline
                    self._alarm_at = math.inf if due is None else due
                    with trio.CancelScope() as self._alarm:
                        await trio.sleep(max(self._alarm_at - monotonic(), 0))
                        self.call(self.engine.tick)
                self._nursery.cancel_scope.cancel()
        finally:
            self.running = False

    def _ring_alarm(self) -> None:
        self._alarm.cancel()

    def _start(self, command: Action) -> None:
        if not self.running:
            pass  # halted after a crash, say: there is nothing left to carry it out
        elif isinstance(command, HttpRequest):
            self._nursery.start_soon(self._request, command)
        elif isinstance(command, Connect):
            self._link = (self._new_link(command.url), trio.CancelScope())
            self._nursery.start_soon(self._serve, *self._link)
        elif isinstance(command, Close) and self._link is not None:
            (link, scope), self._link, self._send = self._link, None, None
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
                self._link, self._send = None, None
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
