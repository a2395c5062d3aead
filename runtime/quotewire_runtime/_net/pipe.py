"""The half of the `direct` transport that never awaits: socket to listener, and back."""

import math
import select
import socket
import ssl
from collections.abc import Callable
from time import monotonic

from quotewire import Ended, Framing, Opened
from quotewire_runtime._net.link import Listener
from quotewire_runtime._net.network import MAX_BACKLOG_BYTES, STOPPED_READING, describe
from quotewire_runtime._net.trio_wait import TrioWait

READ_SIZE = 65_536
TLS_RECORD_SIZE = 16_384  # the most that one holds
TIME_SLICE = 0.001  # the longest that we read or refill while other tasks may be waiting
LONGEST_SLEEP = 60.0
IDLE_EVERY = 0.02  # where it can wait: from cold caches, each piece costs twice as much
# In a burst, quotes close behind a write share the next one, which gets them all out sooner.
GATHER_FOR = 0.0001
GATHER_SHARE = 0.25  # or this share of the time that the read has taken so far, if that is more
# They wait for the strategy's next answer too. If it is this slow, stop gathering for a time.
HELD_UP, NO_GATHERING_FOR = 0.005, 60.0


class Pipe:
    """`on_backlog` is called when the socket takes less than was written, and `on_end` once."""

    def __init__(
        self,
        connection: socket.socket,
        framing: Framing,
        listener: Listener,
        on_backlog: Callable[[], object],
        on_end: Callable[[], object],
        *,
        gathers: bool = False,
    ) -> None:
        self.ended: Ended | None = None
        self.backlog = bytearray()
        self.has_idle_work = True
        self._socket = connection
        self._framing = framing
        self._listener = listener
        self._on_backlog = on_backlog
        self._on_end = on_end
        self._tls: ssl.SSLObject | None = None
        self._tls_in, self._tls_out = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._gathered = b""  # quotes, and any pong that was framed with one
        self._gathers_from = 0.0 if gathers else math.inf
        self._gather_until = 0.0  # 0 except during a read
        self._read_at = 0.0  # likewise
        self._idle_at = 0.0
        self._descriptor = connection.fileno()
        self._poller = select.poll()
        self._poller.register(connection, select.POLLIN)

    def end(self, ended: Ended) -> None:
        self.ended = self.ended or ended
        self._framing.close()
        self._on_end()

    def start_tls(self, context: ssl.SSLContext) -> None:
        tls = self._tls_owner = context.wrap_bio(
            self._tls_in, self._tls_out, False, self._framing.host
        )
        self._tls = getattr(tls, "_sslobj", tls)  # the same methods, less a call of Python each

    def shake_hands(self, data: bytes) -> bool:
        """Take the peer's next bytes of the TLS handshake. True once it is done."""
        self._tls_in.write(data)
        try:
            if self._tls is not None:
                self._tls.do_handshake()
        except ssl.SSLWantReadError:
            self.write(b"")
            return False
        return True

    def serve_briefly(self) -> None:
        """Read what has come and do idle work, for one slice of time at most."""
        until = monotonic() + TIME_SLICE
        self._read()
        while self.has_idle_work and self.ended is None and monotonic() < until:
            if self._poller.poll(0):
                self._read()
            else:
                self._do_idle_work()

    def serve_alone(self, loop: TrioWait, spin: bool) -> None:
        """Read, do idle work and wait, for as long as trio has no use for the loop."""
        poller = select.poll()
        poller.register(self._descriptor, select.POLLIN)
        poller.register(loop.descriptor, select.POLLIN)
        loop.begin()
        while self.ended is None and (free := loop.next_deadline() - (now := monotonic())) > 0:
            is_due = self.has_idle_work and now >= self._idle_at
            ready = poller.poll(0 if spin or is_due else int(1000 * min(free, LONGEST_SLEEP)) + 1)
            if len(ready) == 1 and ready[0][0] == self._descriptor:
                self._read()
            elif ready:
                return self._read() if len(ready) == 2 else None
            elif is_due:
                self._do_idle_work()
        return None

    def _do_idle_work(self) -> None:
        self.has_idle_work = self._listener.idle()
        if not self.has_idle_work and self._listener.idle_can_wait():
            self._idle_at = monotonic() + IDLE_EVERY

    def _read(self) -> None:
        try:
            data = self._socket.recv(READ_SIZE)
        except BlockingIOError:
            return
        self._read_at = monotonic()
        if (tls := self._tls) is None or not data:
            self._take(data)
        else:
            self._tls_in.write(data)
            try:
                while self._tls_in.pending and self.ended is None:
                    self._take(tls.read(TLS_RECORD_SIZE))
            except ssl.SSLWantReadError:
                pass  # the rest of a record is still on its way
        if (pongs := self._framing.outgoing()) or self._gathered or self._tls_out.pending:
            self.write(pongs)
        self._read_at = self._gather_until = 0.0
        self._listener.flush()
        if pongs and self.ended is None:
            self._listener.pinged()
        self.has_idle_work = True

    def _take(self, data: bytes) -> None:
        for item in self._framing.feed(data):
            if isinstance(item, (str, bytes)):
                self._listener.receive(item)
                if self._gathered and monotonic() >= self._gather_until:
                    self._write_now(b"")
            elif isinstance(item, Opened):
                gathers = self._gathers_from < math.inf
                self._listener.opened(self._send, self._send_quote if gathers else None)
            else:
                self.end(item)
        if not data:
            self.end(Ended("connection lost"))

    def _send(self, text: str) -> None:
        self.write(self._framing.send(text))

    def _send_quote(self, text: str) -> None:
        if self._gather_until and monotonic() < self._gather_until:
            self._gathered += self._framing.send(text)
        else:
            self._write_now(self._framing.send(text))

    def _write_now(self, data: bytes) -> None:
        self.write(data)
        now = monotonic()
        if self._read_at and now >= self._gathers_from:
            self._gather_until = now + max(GATHER_FOR, GATHER_SHARE * (now - self._read_at))

    def _take_gathered(self) -> bytes:
        quotes, self._gathered = self._gathered, b""
        if (now := monotonic()) < self._gather_until + HELD_UP:
            return quotes
        self._gathers_from = now + NO_GATHERING_FOR
        return b"" if self._listener.is_halted() else quotes

    def write(self, data: bytes) -> None:
        if self._gathered:
            data = self._take_gathered() + data
        try:
            if self._tls is not None:
                if data:
                    self._tls.write(data)
                data = self._tls_out.read()
            if data and not self.backlog:
                data = data[self._socket.send(data) :]
        except BlockingIOError:
            pass
        except OSError as error:
            return self.end(Ended(describe(error)))
        if data:
            self.backlog += data
            self._on_backlog()
            if len(self.backlog) > MAX_BACKLOG_BYTES:
                self.end(Ended(STOPPED_READING))
        return None
