"""Raw socket bytes in and out, as a thin layer over the `websockets` sans-IO protocol."""

import logging
from collections.abc import Iterator

from msgspec import Struct
from websockets.client import ClientProtocol
from websockets.exceptions import InvalidURI, PayloadTooBig
from websockets.frames import Frame, Opcode
from websockets.http11 import Response
from websockets.protocol import State
from websockets.uri import parse_uri

from quotewire._actions import Action, Now
from quotewire._errors import UsageError
from quotewire._session import Session

MAX_MESSAGE_BYTES = 1 << 20

# Not registered with `logging`, so nothing can turn on the debug output, which prints secrets.
_SILENT = logging.Logger("quotewire.framing", logging.CRITICAL + 1)
_TEXT, _BINARY, _CONTINUATION, _OPEN = Opcode.TEXT, Opcode.BINARY, Opcode.CONT, State.OPEN


class Opened:
    """The handshake succeeded."""


class Ended(Struct, frozen=True):
    """The connection is over. A refused handshake has a `status`."""

    reason: str
    status: int | None = None
    retry_after: str | None = None


def deliver(engine: Session, item: str | bytes | Opened | Ended, now: Now) -> list[Action]:
    """Pass one item from `Framing.feed` to the engine input that it belongs to."""
    if isinstance(item, Opened):
        return engine.connected(now)
    if isinstance(item, Ended):
        return engine.disconnected(
            now, item.reason, status=item.status, retry_after=item.retry_after
        )
    return engine.receive(item, now)


class Framing:
    """The client side of one WebSocket. After any call, write what `outgoing` returns."""

    def __init__(self, url: str) -> None:
        try:
            uri = parse_uri(url)
        except (InvalidURI, ValueError):
            raise UsageError("not a ws:// or wss:// URL") from None
        self.host, self.port, self.secure = uri.host, uri.port, uri.secure
        self._protocol = ClientProtocol(uri, max_size=MAX_MESSAGE_BYTES, logger=_SILENT)
        self._protocol.send_request(self._protocol.connect())
        self._fragments = bytearray()
        self._fragments_are_text = False
        self._ended = False

    def outgoing(self) -> bytes:
        return b"".join(self._protocol.data_to_send())

    def send(self, text: str) -> bytes:
        """Frame a message, and return all that is now to be written."""
        protocol = self._protocol
        if protocol.state is _OPEN:
            protocol.send_text(text.encode())
        return b"".join(protocol.data_to_send())

    def close(self) -> None:
        self._ended = True
        if self._protocol.state is _OPEN:
            self._protocol.send_close(1000)

    def feed(self, data: bytes) -> Iterator[str | bytes | Opened | Ended]:
        """Take bytes from the socket (`b""` at its end) and yield what they complete."""
        if self._ended:
            return
        protocol = self._protocol
        if data:
            protocol.receive_data(data)
        else:
            protocol.receive_eof()
        response = None
        for event in protocol.events_received():
            if self._ended:  # closed by the caller, part way through
                return
            if isinstance(event, Frame):
                if event.opcode is _TEXT and event.fin:
                    yield _as_text(event.data)
                elif (message := self._assemble(event)) is not None:
                    yield message
            elif isinstance(event, Response):
                response = event
                if protocol.handshake_exc is None:
                    yield Opened()
        if protocol.state is not _OPEN and not self._ended and (ended := self._end(response)):
            self._ended = True
            yield ended
        elif not data and not self._ended:
            self._ended = True
            yield Ended("connection lost")

    def _assemble(self, frame: Frame) -> str | bytes | None:
        if frame.opcode is _TEXT or frame.opcode is _BINARY:
            self._fragments_are_text = frame.opcode is _TEXT
        elif frame.opcode is not _CONTINUATION:
            return None
        self._fragments += frame.data
        if not frame.fin:
            return None
        whole, self._fragments = self._fragments, bytearray()
        return _as_text(whole) if self._fragments_are_text else bytes(whole)

    def _end(self, response: Response | None) -> Ended | None:
        protocol = self._protocol
        if response is not None and response.status_code != 101:
            waits = response.headers.get_all("Retry-After")
            status = response.status_code
            return Ended(f"handshake refused: HTTP {status}", status, waits[0] if waits else None)
        if protocol.handshake_exc is not None:
            return Ended(f"handshake failed: {protocol.handshake_exc}")
        if isinstance(protocol.parser_exc, PayloadTooBig):
            return Ended(f"a message is larger than {MAX_MESSAGE_BYTES} bytes")
        if protocol.close_rcvd is not None:
            return Ended(f"closed by the venue: {protocol.close_rcvd}")
        if protocol.state is State.CONNECTING:
            return None
        return Ended(f"connection lost: {protocol.parser_exc}")


def _as_text(data: bytes | bytearray | memoryview) -> str | bytes:
    try:
        return str(data, "utf-8")
    except UnicodeDecodeError:
        return bytes(data)  # the engine drops it as it would a binary message
