"""The `direct` transport: no task switch, channel or lock between a read and its answer."""

import select
import socket
import ssl
from contextlib import suppress
from time import monotonic

import trio

from quotewire import Ended, Framing, Opened
from quotewire_runtime._base import forks
from quotewire_runtime._net.link import Listener
from quotewire_runtime._net.network import (
    MAX_BACKLOG_BYTES,
    STOPPED_READING,
    WRITE_PATIENCE,
    Network,
    describe,
)

READ_SIZE = 65_536
TLS_RECORD_SIZE = 16_384  # the most that one holds
# The longest that we poll or refill before timers, signals and other venues get a turn.
TIME_SLICE = 0.001
# While messages flow, wait for the next one in the kernel ourselves, as waking up through trio
# takes longer than answering does. Stop whenever another task has work in hand.
LINGER_FOR, LINGER_MS, POLITE_FOR = 0.02, 2, 0.01
# In a burst, answers this close behind a write share the next one, which gets them all out sooner.
GATHER_FOR = 0.0001
WARM_FOR = 0.00005  # between rehearsals, while busy polling


class DirectLink:
    _socket: socket.socket

    def __init__(self, url: str, network: Network, listener: Listener) -> None:
        self._network = network
        self._listener = listener
        self._framing = Framing(url)
        self._tls: ssl.SSLObject | None = None
        self._tls_in, self._tls_out = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._backlog = bytearray()
        self._has_backlog = trio.Event()
        self._gathered = b""
        self._gather_until = 0.0  # stays in the past except during a read
        self._reading = False
        self._has_idle_work = True
        self._read_at = self._polite_until = self._warm_until = 0.0
        self._scope = trio.CancelScope()
        self._ended: Ended | None = None

    def abandon(self) -> None:
        self._framing.close()

    async def run(self) -> Ended:
        try:
            self._socket = await self._network.dial_raw(self._framing.host, self._framing.port)
        except OSError as error:
            return Ended(f"cannot connect: {describe(error)}")
        with self._socket, forks.kept_from_children(self._socket.fileno()), self._scope:
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._drain_backlog)
                    await self._read_until_ended()
            finally:
                self._framing.close()
                self._write(self._framing.outgoing())
        return self._ended or Ended("connection lost")

    def _end(self, ended: Ended) -> None:
        self._ended = self._ended or ended
        self._framing.close()
        self._scope.cancel()

    async def _read_until_ended(self) -> None:
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        try:
            if self._framing.secure:
                await self._start_tls()
            self._write(self._framing.outgoing())
            while True:
                await self._serve_one_slice(poller)
        except OSError as error:
            self._end(Ended(describe(error)))

    async def _serve_one_slice(self, poller: "select.poll") -> None:
        """Read, do idle work and wait, until it is the turn of trio's other tasks."""
        idle, readable, spin = self._listener.idle, poller.poll, self._network.busy_poll
        now = monotonic()
        if trio.lowlevel.current_statistics().tasks_runnable:
            self._polite_until = now + POLITE_FOR
        polite = now < self._polite_until
        linger = not (polite or spin) and self._network.linger and now < self._read_at + LINGER_FOR
        patience, until = LINGER_MS if linger else 0, now + TIME_SLICE
        while self._ended is None and monotonic() < until:
            if (spin or readable(0 if self._has_idle_work else patience)) and self._read():
                continue
            if self._has_idle_work:
                self._has_idle_work = idle()
            elif linger or (spin and polite):
                break
            elif spin:
                if self._network.keep_warm and monotonic() > self._warm_until:
                    self._network.keep_warm()
                    self._warm_until = monotonic() + WARM_FOR
            else:
                await trio.lowlevel.wait_readable(self._socket)
                self._read()
                return
        await trio.lowlevel.checkpoint()

    def _read(self) -> bool:
        try:
            data = self._socket.recv(READ_SIZE)
        except BlockingIOError:
            return False
        self._reading = True
        if (tls := self._tls) is None or not data:
            self._take(data)
        else:
            self._tls_in.write(data)
            try:
                while self._tls_in.pending and self._ended is None:
                    self._take(tls.read(TLS_RECORD_SIZE))
            except ssl.SSLWantReadError:
                pass  # the rest of a record is still on its way
        self._reading, self._gather_until = False, 0.0
        self._write(self._framing.outgoing())  # pongs, and whatever TLS itself has to say
        self._listener.flush()
        self._read_at, self._has_idle_work = monotonic(), True
        return True

    def _take(self, data: bytes) -> None:
        for item in self._framing.feed(data):
            if type(item) is str or isinstance(item, bytes):
                self._listener.receive(item)
                if self._gathered and monotonic() >= self._gather_until:
                    self._write_now(b"")
            elif isinstance(item, Opened):
                self._listener.opened(self._send)
            elif isinstance(item, Ended):
                self._end(item)
        if not data:
            self._end(Ended("connection lost"))

    def _send(self, text: str) -> None:
        if self._gather_until and monotonic() < self._gather_until:
            self._gathered += self._framing.send(text)
        else:
            self._write_now(self._framing.send(text))

    def _write_now(self, data: bytes) -> None:
        self._write(data)
        if self._reading:
            self._gather_until = monotonic() + GATHER_FOR

    def _write(self, data: bytes) -> None:
        if self._gathered:
            data, self._gathered = self._gathered + data, b""
        try:
            if self._tls is not None:
                if data:
                    self._tls.write(data)
                data = self._tls_out.read()
            if data and not self._backlog:
                data = data[self._socket.send(data) :]
        except BlockingIOError:
            pass
        except OSError as error:
            return self._end(Ended(describe(error)))
        if data:
            self._backlog += data
            self._has_backlog.set()
            if len(self._backlog) > MAX_BACKLOG_BYTES:
                self._end(Ended(STOPPED_READING))
        return None

    @trio.lowlevel.enable_ki_protection
    async def _drain_backlog(self) -> None:
        while True:
            await self._has_backlog.wait()
            try:
                while self._backlog:
                    with trio.fail_after(WRITE_PATIENCE):
                        await trio.lowlevel.wait_writable(self._socket)
                    with suppress(BlockingIOError):
                        del self._backlog[: self._socket.send(self._backlog)]
            except trio.TooSlowError:
                return self._end(Ended(STOPPED_READING))
            except OSError as error:
                return self._end(Ended(describe(error)))
            self._has_backlog = trio.Event()

    async def _start_tls(self) -> None:
        self._tls = self._network.tls.wrap_bio(
            self._tls_in, self._tls_out, server_hostname=self._framing.host
        )
        while True:
            try:
                return self._tls.do_handshake()
            except ssl.SSLWantReadError:
                self._write(b"")
            await trio.lowlevel.wait_readable(self._socket)
            with suppress(BlockingIOError):
                if not (data := self._socket.recv(READ_SIZE)):
                    raise ConnectionError("closed during the TLS handshake")
                self._tls_in.write(data)
