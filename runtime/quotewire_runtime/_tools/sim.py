"""Serves simulated venues on one loopback port: WebSockets with trio-websocket, HTTP with h11."""

import itertools
import math
import ssl
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from time import monotonic

import h11
import trio
import trio_websocket
from wsproto.utilities import ProtocolError

from quotewire import HttpReply, HttpRequest
from quotewire.testing import Venue
from quotewire.testing._host import Ping, server_of
from quotewire_runtime._base.clock import now
from quotewire_runtime._net.server import listen, port_of, serve_http
from quotewire_runtime._net.streams import Passthrough

MAX_UNSENT = 10_000  # a client this far behind is dropped
_GONE = (
    trio_websocket.ConnectionClosed,
    trio.BrokenResourceError,
    trio.ClosedResourceError,
    ProtocolError,
    h11.ProtocolError,
)


class _Rewound(Passthrough):
    """A stream with the bytes that we have already read put back in front."""

    def __init__(self, stream: trio.abc.Stream, read: bytes) -> None:
        super().__init__(stream)
        self._read = read

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        read, self._read = self._read, b""
        return read or await super().receive_some(max_bytes)


class SimServer:
    def __init__(self, venues: Sequence[Venue], tls: ssl.SSLContext | None = None) -> None:
        self._venues, self._tls = venues, tls
        self._sockets: dict[int, trio.MemorySendChannel[str | bytes]] = {}
        self._numbers = itertools.count(1)
        self._alarm = trio.CancelScope()

    async def serve(
        self, port: int = 0, task_status: trio.TaskStatus[int] = trio.TASK_STATUS_IGNORED
    ) -> None:
        """Reports the port once it is listening."""
        listeners = await listen("127.0.0.1", port)
        async with trio.open_nursery() as nursery:
            await nursery.start(trio.serve_listeners, self._accept, listeners)
            self.sync()
            task_status.started(port_of(listeners))
            while True:
                deadlines = [due for venue in self._venues if (due := venue.deadline) is not None]
                with trio.CancelScope() as self._alarm:
                    await trio.sleep(max(min(deadlines, default=math.inf) - monotonic(), 0))
                    self.sync()

    def sync(self) -> None:
        """Bring the venues up to the present and send what they have to say."""
        for venue in self._venues:
            venue.advance(now())
            outbox, venue.outbox = venue.outbox, []
            for number, message in outbox:
                if (socket := self._sockets.get(number)) is None:
                    continue
                if message is None or socket.statistics().current_buffer_used >= MAX_UNSENT:
                    self._sockets.pop(number).close()
                else:
                    socket.send_nowait(message)
        self._alarm.cancel()

    async def _accept(self, tcp: trio.SocketStream) -> None:
        stream: trio.abc.Stream = tcp
        if self._tls is not None:
            stream = trio.SSLStream(tcp, self._tls, server_side=True, https_compatible=True)
        await serve_http(stream, self._respond, "application/json", partial(self._upgrade, stream))

    def _respond(self, request: HttpRequest) -> HttpReply:
        if (venue := server_of(request.url, self._venues)) is None:
            return HttpReply(0, 404, b'{"error":"no such route"}')
        self.sync()
        reply = venue.http(request)
        self.sync()
        return reply

    async def _upgrade(self, stream: trio.abc.Stream, request: HttpRequest, read: bytes) -> None:
        path = request.url.partition("?")[0]
        venue = next((venue for venue in self._venues if venue.socket_path == path), None)
        self.sync()
        refusal = venue.refuse_handshake(request.url) if venue else HttpReply(0, 404)
        try:
            async with trio.open_nursery() as nursery:
                handshake = await trio_websocket.wrap_server_stream(nursery, _Rewound(stream, read))
                if refusal is not None:
                    wait = (
                        [(b"Retry-After", refusal.retry_after.encode())]
                        if refusal.retry_after
                        else []
                    )
                    await handshake.reject(refusal.status, extra_headers=wait)
                elif venue is not None:
                    await self._converse(nursery, venue, await handshake.accept())
                nursery.cancel_scope.cancel()
        except* _GONE:
            pass

    async def _converse(
        self, nursery: trio.Nursery, venue: Venue, socket: trio_websocket.WebSocketConnection
    ) -> None:
        async def write() -> None:
            async for message in unsent:
                if isinstance(message, Ping):
                    nursery.start_soon(_ping, socket, bytes(message))
                else:
                    await socket.send_message(message)
            await socket.aclose()

        number = next(self._numbers)
        self._sockets[number], unsent = trio.open_memory_channel[str | bytes](MAX_UNSENT)
        nursery.start_soon(write)
        try:
            venue.open(number)
            while True:
                self.sync()
                message = await socket.get_message()
                venue.advance(now())
                venue.receive(number, message)
        finally:
            self._sockets.pop(number, None)
            venue.close(number)
            self.sync()


async def _ping(socket: trio_websocket.WebSocketConnection, payload: bytes) -> None:
    with suppress(ValueError):  # the last one is still unanswered
        await socket.ping(payload)
