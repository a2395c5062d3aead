"""Raw socket bytes in and out, over the `websockets` package's sans-IO protocol.

That package does the handshake, control frames, fragments, size limits and every error. Only the
plainest frame, a whole text message under 64 KiB, is cut out and put together here: it is nearly
all of the traffic, and the general parser costs more than pricing and signing do.
"""

import logging
import os
import re
import struct
from collections.abc import Iterator

from msgspec import Struct
from websockets.client import ClientProtocol
from websockets.exceptions import InvalidURI, PayloadTooBig
from websockets.frames import Frame, Opcode
from websockets.http11 import Response
from websockets.protocol import State
from websockets.uri import parse_uri

from quotewire._core import masking
from quotewire._core.actions import Action, Now
from quotewire._core.errors import UsageError
from quotewire._core.refusal import describe_status
from quotewire._core.session import Session

MAX_MESSAGE_BYTES = 1 << 20

# Not registered with `logging`, so nothing can turn on the debug output, which prints secrets.
_SILENT = logging.Logger("quotewire.framing", logging.CRITICAL + 1)
_OPEN = State.OPEN
_OLD_REFUSAL = re.compile(rb"HTTP/1\.0 [2-5]")


class Opened:
    """The handshake succeeded."""


class Ended(Struct, frozen=True):
    """The connection is over. A refused handshake has a `status`."""

    reason: str
    status: int | None = None
    retry_after: str | None = None


def refusal(status: int, retry_after: str | None, location: str | None) -> Ended:
    reason = f"handshake refused: {describe_status(status, retry_after, location)}"
    return Ended(reason, status, retry_after)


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
        self._is_plain = False  # open, and not within a fragmented message
        self._held = b""  # the start of a frame's header
        self._owed = 0  # bytes left of the frame that the library is reading
        self._masks: list[bytes] = []
        self._fragments: bytearray | None = None
        self._fragments_are_text = False
        self._ended = False

    def outgoing(self) -> bytes:
        protocol = self._protocol
        return b"".join(protocol.data_to_send()) if protocol.writes else b""

    def send(self, text: str) -> bytes:
        """Frame a message, and return all that is now to be written."""
        if self._is_plain and not self._protocol.writes:
            mask = self._masks.pop() if self._masks else self._draw_masks()
            if frame := masking.text_frame(text, mask):
                return frame
        if self._protocol.state is _OPEN:
            self._protocol.send_text(text.encode())
        return self.outgoing()

    def close(self) -> None:
        self._ended, self._is_plain = True, False
        if self._protocol.state is _OPEN:
            self._protocol.send_close(1000)

    def feed(self, data: bytes) -> Iterator[str | bytes | Opened | Ended]:
        """Take bytes from the socket (`b""` at its end) and yield what they complete."""
        if not data:
            yield from self._parse(b"")
        elif self._held or type(data) is not bytes:
            data, self._held = self._held + bytes(data), b""
        at, size = 0, len(data)
        while at < size and not self._ended:
            if self._is_plain and not self._owed and (end := _end_of_plain_text(data, at)):
                yield _as_text(data, at + (4 if data[at + 1] == 126 else 2), end)
                at = end
                continue
            # Anything else goes to the library, one frame at a time, so we know where each ends.
            self._owed = self._owed or self._size_of_next(data, at)
            if not self._owed:
                self._held = data[at:]
                return
            piece = data[at : at + self._owed]
            at, self._owed = at + len(piece), self._owed - len(piece)
            yield from self._parse(piece)

    def _size_of_next(self, data: bytes, at: int) -> int:
        """How many bytes the library may take from here. 0 if we cannot tell yet."""
        if self._protocol.state is State.CONNECTING:  # a line of the handshake
            return (data.find(b"\n", at) + 1 or len(data)) - at
        if len(data) - at < 2:
            return 0
        length = data[at + 1] & 127
        extra = {126: 2, 127: 8}.get(length, 0)
        if len(data) - at < 2 + extra:
            return 0
        return 2 + extra + (int.from_bytes(data[at + 2 : at + 2 + extra]) if extra else length)

    def _draw_masks(self) -> bytes:
        self._masks = [mask for (mask,) in struct.iter_unpack("4s", os.urandom(256))]
        return self._masks.pop()

    def _parse(self, data: bytes) -> Iterator[str | bytes | Opened | Ended]:
        if self._ended:
            return
        protocol, response = self._protocol, None
        if protocol.state is State.CONNECTING and _OLD_REFUSAL.match(data):
            data = data.replace(b"HTTP/1.0", b"HTTP/1.1", 1)  # the library would hide its status
        if data:
            protocol.receive_data(data)
        else:
            protocol.receive_eof()
        for event in protocol.events_received():
            if isinstance(event, Response):
                response = event
                if protocol.handshake_exc is None:
                    yield Opened()
            elif isinstance(event, Frame) and (message := self._assemble(event)) is not None:
                yield message
        self._is_plain = protocol.state is _OPEN and self._fragments is None
        if protocol.state is not _OPEN and not self._ended:
            ended = self._end(response) or (None if data else Ended("connection lost"))
            if ended:
                self._ended = True
                yield ended

    def _assemble(self, frame: Frame) -> str | bytes | None:
        if frame.opcode in (Opcode.TEXT, Opcode.BINARY):
            self._fragments, self._fragments_are_text = bytearray(), frame.opcode is Opcode.TEXT
        elif frame.opcode is not Opcode.CONT or self._fragments is None:
            return None
        self._fragments += frame.data
        if not frame.fin:
            return None
        whole, self._fragments = bytes(self._fragments), None
        return _as_text(whole, 0, len(whole)) if self._fragments_are_text else whole

    def _end(self, response: Response | None) -> Ended | None:
        protocol = self._protocol
        if response is not None and response.status_code != 101:
            advice = (response.headers.get_all(name) for name in ("Retry-After", "Location"))
            return refusal(response.status_code, *(next(iter(each), None) for each in advice))
        if protocol.handshake_exc is not None:
            return Ended(f"handshake failed: {protocol.handshake_exc}")
        if isinstance(protocol.parser_exc, PayloadTooBig):
            return Ended(f"a message is larger than {MAX_MESSAGE_BYTES} bytes")
        if protocol.close_rcvd is not None:
            return Ended(f"closed by the venue: {protocol.close_rcvd}")
        if protocol.state is State.CONNECTING:
            return None
        return Ended(f"connection lost: {protocol.parser_exc}")


def _end_of_plain_text(data: bytes, at: int) -> int:
    """0 unless all of an unmasked text message under 64 KiB, in one frame, starts here."""
    size = len(data)
    if size - at < 4 or data[at] != 0x81 or (length := data[at + 1]) > 126:
        return 0
    end = at + 2 + length if length < 126 else at + 4 + (data[at + 2] << 8 | data[at + 3])
    return end if end <= size else 0


def _as_text(data: bytes, start: int, end: int) -> str | bytes:
    try:
        return data[start:end].decode("utf-8")
    except UnicodeDecodeError:
        return data[start:end]  # the engine drops it as it would a binary message
