"""The `trio-websocket` transport: slower than `direct`, and built on another WebSocket library."""

import re
from contextlib import suppress
from functools import partial
from urllib.parse import urlsplit

import h11
import trio
import trio_websocket
from wsproto.utilities import ProtocolError

from quotewire import Ended
from quotewire._host import MAX_MESSAGE_BYTES, refusal
from quotewire_runtime._base import forks
from quotewire_runtime._base.errors import first_error
from quotewire_runtime._net.link import Listener
from quotewire_runtime._net.network import (
    MAX_BACKLOG_BYTES,
    STOPPED_READING,
    WRITE_PATIENCE,
    Network,
    describe,
)
from quotewire_runtime._net.streams import Passthrough

PING_EVERY = 15.0
_FAILURES = (
    OSError,
    ProtocolError,
    h11.ProtocolError,
    trio.BrokenResourceError,
    trio.ClosedResourceError,
    trio_websocket.HandshakeError,
)


class _Refused(OSError):
    def __init__(self, ended: Ended) -> None:
        self.ended = ended


class _Handshake(Passthrough):
    """Reads the handshake's status itself: the library hangs if a refusal ends with the stream."""

    _head: bytes | None = b""

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        data = await super().receive_some(max_bytes)
        if self._head is None:
            return data
        head, complete, _ = (self._head + data).partition(b"\r\n\r\n")
        self._head = None if complete else head
        if complete or not data:
            status = re.match(rb"HTTP/1\.[01] ([0-9]{3})", head)
            if not (status and complete):
                raise _Refused(Ended("handshake failed: no valid HTTP response"))
            if (code := int(status[1])) != 101:
                advice = (_header(head, name) for name in (b"retry-after", b"location"))
                raise _Refused(refusal(code, *advice))
        return data


def _header(head: bytes, name: bytes) -> str | None:
    found = re.search(rb"(?im)^%s: *([ -~]*)" % name, head)
    return found[1].decode() if found else None


class TrioWebSocketLink:
    def __init__(self, url: str, network: Network, listener: Listener) -> None:
        self._url = urlsplit(url)
        self._network = network
        self._listener = listener
        self._outbox, self._unsent = trio.open_memory_channel[tuple[str, bool]](
            MAX_BACKLOG_BYTES // 128
        )
        self._scope = trio.CancelScope()
        self._ended: Ended | None = None
        self._abandoned = False
        self._heard = trio.Event()

    def abandon(self) -> None:
        self._abandoned = True

    async def run(self) -> Ended:
        secure, host = self._url.scheme == "wss", self._url.hostname or ""
        try:
            tcp = await self._network.dial(host, self._url.port or (443 if secure else 80))
        except OSError as error:
            return Ended(f"cannot connect: {describe(error)}")
        stream = trio.SSLStream(tcp, self._network.tls, server_hostname=host) if secure else tcp
        try:
            with forks.kept_from_children(tcp.socket.fileno()), self._scope:
                async with trio.open_nursery() as nursery:
                    await self._serve(nursery, stream)
        except* _FAILURES as group:
            cause = first_error(group)
            self._end(cause.ended if isinstance(cause, _Refused) else Ended(describe(cause)))
        finally:
            tcp.socket.close()
        return self._ended or Ended("connection lost")

    async def _serve(
        self, nursery: trio.Nursery, stream: "trio.SocketStream | trio.SSLStream[trio.SocketStream]"
    ) -> None:
        if isinstance(stream, trio.SSLStream):
            await stream.do_handshake()  # here, or the library would hide why it failed
        resource = (self._url.path or "/") + (f"?{self._url.query}" if self._url.query else "")
        try:
            socket = await trio_websocket.wrap_client_stream(
                nursery,
                _Handshake(stream),  # type: ignore[arg-type]
                self._url.netloc,
                resource,
                max_message_size=MAX_MESSAGE_BYTES,
                receive_buffer_size=65_536,
            )
            if self._abandoned:
                return
            nursery.start_soon(self._write, socket)
            nursery.start_soon(self._use_idle_time)
            if self._listener.needs_pings:
                nursery.start_soon(self._ping, socket)
            send_quote = partial(self._send, is_quote=True) if self._network.is_urgent else None
            self._listener.opened(self._send, send_quote)
            while True:
                self._listener.flush()
                self._heard.set()
                message = await socket.get_message()
                if not self._abandoned:
                    self._listener.receive(message)
        except trio_websocket.ConnectionClosed as closed:
            self._end(_closed(closed))

    def _end(self, ended: Ended) -> None:
        self._ended = self._ended or ended
        self._abandoned = True
        self._scope.cancel()

    def _send(self, text: str, is_quote: bool = False) -> None:
        try:
            self._outbox.send_nowait((text, is_quote))
        except trio.WouldBlock:
            self._end(Ended(STOPPED_READING))

    @trio.lowlevel.enable_ki_protection
    async def _write(self, socket: trio_websocket.WebSocketConnection) -> None:
        try:
            async for text, is_quote in self._unsent:
                if is_quote and self._listener.is_halted():
                    continue
                with trio.fail_after(WRITE_PATIENCE):
                    await socket.send_message(text)
        except trio.TooSlowError:
            self._end(Ended(STOPPED_READING))
        except trio_websocket.ConnectionClosed:
            pass  # the reader still has messages to deliver, and will then say why

    @trio.lowlevel.enable_ki_protection
    async def _ping(self, socket: trio_websocket.WebSocketConnection) -> None:
        """The library answers the venue's pings without telling us, so we send our own."""
        with suppress(trio_websocket.ConnectionClosed):
            while True:
                await trio.sleep(PING_EVERY)
                await socket.ping()
                if not self._abandoned:
                    self._listener.pinged()

    @trio.lowlevel.enable_ki_protection
    async def _use_idle_time(self) -> None:
        while True:
            await self._heard.wait()
            await trio.sleep(0.002)  # let the answer go out first
            self._heard = trio.Event()
            while not self._heard.is_set() and self._listener.idle():
                await trio.lowlevel.checkpoint()


def _closed(closed: trio_websocket.ConnectionClosed) -> Ended:
    reason = closed.reason
    if reason is None or reason.code == 1006:
        return Ended("connection lost")
    if reason.code == 1009:
        return Ended(f"a message is larger than {MAX_MESSAGE_BYTES} bytes")
    return Ended(f"closed by the venue: {reason.code} {reason.reason or ''}".strip())
