"""The `direct` transport: no task switch, channel or lock between a read and its answer."""

import socket
from contextlib import suppress

import trio

from quotewire import Ended, Framing
from quotewire_runtime._base import forks
from quotewire_runtime._net.link import Listener
from quotewire_runtime._net.network import STOPPED_READING, WRITE_PATIENCE, Network, describe
from quotewire_runtime._net.pipe import READ_SIZE, Pipe
from quotewire_runtime._net.trio_wait import TrioWait, trio_wait_if_possible

PATIENCE = 0.0003  # for other tasks to finish their work, before the link waits as they do
LONGEST_RETREAT = 0.1  # for which it then does so; the time doubles while they stay busy


class DirectLink:
    _socket: socket.socket
    _pipe: Pipe

    def __init__(self, url: str, network: Network, listener: Listener) -> None:
        self._network = network
        self._listener = listener
        self._framing = Framing(url)
        self._has_backlog = trio.Event()

    def abandon(self) -> None:
        self._framing.close()

    async def run(self) -> Ended:
        try:
            self._socket = await self._network.dial_raw(self._framing.host, self._framing.port)
        except OSError as error:
            return Ended(f"cannot connect: {describe(error)}")
        scope = trio.CancelScope()
        pipe = self._pipe = Pipe(
            self._socket,
            self._framing,
            self._listener,
            self._wake_the_writer,
            scope.cancel,
            gathers=self._network.is_urgent,
        )
        with self._socket, forks.kept_from_children(self._socket.fileno()), scope:
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._drain_backlog)
                    await self._read_until_ended()
            finally:
                self._framing.close()
                pipe.write(self._framing.outgoing())
        return pipe.ended or Ended("connection lost")

    async def _read_until_ended(self) -> None:
        try:
            if self._framing.secure:
                await self._start_tls()
            self._pipe.write(self._framing.outgoing())
            await self._serve()
        except OSError as error:
            self._pipe.end(Ended(describe(error)))

    async def _serve(self) -> None:
        pipe, spin, retreat = self._pipe, self._network.busy_poll, PATIENCE
        loop = trio_wait_if_possible() if self._network.is_urgent or spin else None
        while loop is None:
            await self._serve_among_others()
        while True:
            if not loop.is_taken() and await _until_alone(loop):
                pipe.serve_alone(loop, spin)
                retreat = PATIENCE
            else:
                retreat = min(2 * retreat, LONGEST_RETREAT)
                with trio.move_on_after(retreat):
                    while True:
                        await self._serve_among_others()

    async def _serve_among_others(self) -> None:
        self._pipe.serve_briefly()
        if self._network.busy_poll or self._pipe.has_idle_work:
            await trio.lowlevel.checkpoint()
        else:
            await trio.lowlevel.wait_readable(self._socket)

    def _wake_the_writer(self) -> None:
        self._has_backlog.set()

    @trio.lowlevel.enable_ki_protection
    async def _drain_backlog(self) -> None:
        backlog = self._pipe.backlog
        while True:
            await self._has_backlog.wait()
            try:
                while backlog:
                    with trio.fail_after(WRITE_PATIENCE):
                        await trio.lowlevel.wait_writable(self._socket)
                    with suppress(BlockingIOError):
                        del backlog[: self._socket.send(backlog)]
            except trio.TooSlowError:
                return self._pipe.end(Ended(STOPPED_READING))
            except OSError as error:
                return self._pipe.end(Ended(describe(error)))
            self._has_backlog = trio.Event()

    async def _start_tls(self) -> None:
        self._pipe.start_tls(self._network.tls)
        data = b""
        while not self._pipe.shake_hands(data):
            await trio.lowlevel.wait_readable(self._socket)
            data = b""
            with suppress(BlockingIOError):
                if not (data := self._socket.recv(READ_SIZE)):
                    raise ConnectionError("closed during the TLS handshake")


async def _until_alone(loop: TrioWait) -> bool:
    """False if other tasks are still at work."""
    with trio.move_on_after(PATIENCE):
        await loop.until_all_are_blocked()
        return True
    return False
