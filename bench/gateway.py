"""The venue's end of the wire: it sends RFQs on a schedule and times the quotes.

It spins on its own core and frames by hand, so that it adds as little as it can to each figure.
"""

import base64
import hashlib
import heapq
import os
import re
import socket
import ssl
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from time import perf_counter

import trustme
from websockets.frames import apply_mask  # type: ignore[attr-defined]

from bench import workload

FILL_SHARE = 0.02
RESULT_DELAY = (0.1, 0.11)
_WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_CORES = sorted(os.sched_getaffinity(0))
_ID_CHARACTERS = 21  # of base64, all within the request id


@dataclass
class Run:
    latencies_us: list[float] = field(default_factory=list)
    answered: list[tuple[str, str]] = field(default_factory=list)  # an RFQ and its quote
    pong_seconds: list[float] = field(default_factory=list)
    seconds: float = 0.0
    cpu: float = 0.0  # seconds of it


def framed(text: str) -> bytes:
    size = len(text)
    return (bytes([0x81, size]) if size < 126 else b"\x81\x7e" + size.to_bytes(2)) + text.encode()


def cpu_seconds(pid: int) -> float:
    return time.clock_gettime((~pid << 3) | 2)  # Linux's id for that process's CPU clock


def resident_mb(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def write_config(path: Path, table: dict[str, object]) -> None:
    def lines(prefix: str, values: dict[str, object]) -> Iterator[str]:
        for key, value in values.items():
            if isinstance(value, dict):
                yield from lines(f"{prefix}{key}.", value)
            else:
                yield f"{prefix}{key} = {workload.compact(value)}\n"

    path.write_text("".join(lines("", table)))


@contextmanager
def started(
    *arguments: object, environment: dict[str, str] | None = None
) -> Iterator["subprocess.Popen[str]"]:
    """Run a Python module on the last core, with this process on the first."""
    os.sched_setaffinity(0, _CORES[-1:])
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)],
        env=os.environ | {"MM_PRIVATE_KEY": workload.KEY.hex()} | (environment or {}),
        cwd=Path(__file__).parent.parent,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    )
    os.sched_setaffinity(0, _CORES[:1])
    try:
        yield process
    finally:
        process.kill()
        process.communicate()
        os.sched_setaffinity(0, _CORES)


class Gateway:
    def __init__(self, directory: Path) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(30)
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority, self.ca_file = trustme.CA(), directory / "ca.pem"
        authority.cert_pem.write_to_path(str(self.ca_file))
        authority.issue_cert("127.0.0.1").configure_cert(self._tls)
        self.url = f"wss://127.0.0.1:{self._listener.getsockname()[1]}/ws"
        self._inbox, self._unsent = b"", b""
        self._rng = Random(0)
        self._results: list[tuple[float, bytes]] = []  # each with the time to send it

    def accept(self, pid: int, login: Sequence[str] = ()) -> None:
        with self._listener:
            self._socket, _ = self._listener.accept()
        self._pid = pid
        self._socket.settimeout(10)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = self._tls.wrap_socket(self._socket, server_side=True)
        [key] = re.findall(rb"(?i)sec-websocket-key: (\S+)", self._socket.recv(4096))
        self._socket.sendall(
            b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Accept: %s\r\n\r\n"
            % base64.b64encode(hashlib.sha1(key + _WEBSOCKET_GUID).digest())
        )
        waiting = 0
        for reply in login or workload.login_frames(int(time.time() * 1000)):
            while not waiting:
                waiting = len(self._parse(self._socket.recv(4096)))
            waiting -= 1
            self._socket.sendall(framed(reply))
        self._socket.setblocking(False)

    def close(self) -> None:
        self._socket.close()

    def play(
        self,
        rfqs: Sequence[str],
        offsets: Sequence[float] | None,
        *,
        window: int = 0,
        warm_up: int = 0,
        seconds: float = 60,
        acks: bool = True,
        drain: bool = True,
        ping_every: float | None = None,
        interrupt: tuple[float, Callable[[], object]] | None = None,
    ) -> Run:
        """Send each RFQ at its offset, or with none keep `window` of them unanswered.

        A latency runs from the scheduled instant, so a stall on either side counts in full.
        The run's figures start once `warm_up` RFQs have been answered.
        `interrupt` is an offset and what to do at it; the run then lasts until the peer hangs up.
        """
        frames = [framed(rfq) for rfq in rfqs]
        index_of = {rfq[22 : 22 + _ID_CHARACTERS]: index for index, rfq in enumerate(rfqs)}
        run, sent_at, sent = Run(), [0.0] * len(rfqs), 0
        results = self._results
        pings: list[float] = []
        start, cpu_at_start = perf_counter(), cpu_seconds(self._pid)
        timed_from, interrupted = start, False
        ping_at = start + (ping_every or float("inf"))
        while (at := perf_counter()) < start + seconds and (
            len(run.answered) < len(rfqs) or (drain and results)
        ):
            if interrupt and not interrupted and at >= start + interrupt[0]:
                interrupted = True
                interrupt[1]()
            out = []
            while sent < len(rfqs) and (
                at >= start + offsets[sent]
                if offsets is not None
                else sent - len(run.answered) < window
            ):
                sent_at[sent] = at if offsets is None else start + offsets[sent]
                out.append(frames[sent])
                sent += 1
            while results and results[0][0] <= at:
                out.append(heapq.heappop(results)[1])
            if at >= ping_at:
                ping_at += ping_every or 0
                pings.append(at)
                out.append(framed('{"type":"ping"}'))
            try:
                self._write(out)
                data = self._socket.recv(65_536)
                heard_at, out = perf_counter(), []
                messages = self._parse(data)
            except (BlockingIOError, ssl.SSLWantReadError):
                continue
            except OSError:
                if interrupted:
                    return run
                raise
            for message in messages:
                if message == '{"type":"pong"}':
                    run.pong_seconds.append(heard_at - pings.pop(0))
                    continue
                index = index_of[message.rsplit('"', 2)[1][:_ID_CHARACTERS]]
                run.latencies_us.append((heard_at - sent_at[index]) * 1e6)
                run.answered.append((rfqs[index], message))
                run.seconds = heard_at - timed_from
                if len(run.answered) == warm_up:
                    run.latencies_us.clear()
                    timed_from, cpu_at_start = heard_at, cpu_seconds(self._pid)
                if acks:
                    filled = self._rng.random() < FILL_SHARE
                    ack, result = workload.ack_and_result(workload.payload(message), filled=filled)
                    out.append(framed(ack))
                    heapq.heappush(
                        results, (heard_at + self._rng.uniform(*RESULT_DELAY), framed(result))
                    )
            self._write(out)
        run.cpu = cpu_seconds(self._pid) - cpu_at_start
        return run

    def _write(self, frames: list[bytes]) -> None:
        if frames or self._unsent:
            self._unsent += b"".join(frames)
            with suppress(BlockingIOError, ssl.SSLWantWriteError):
                self._unsent = self._unsent[self._socket.send(self._unsent) :]

    def _parse(self, data: bytes) -> list[str]:
        if not data:
            raise ConnectionError("the contender hung up")
        data, at, messages = self._inbox + data, 0, []
        while len(data) - at >= 4:
            size, masked, body = data[at + 1] & 127, data[at + 1] > 127, at + 2
            if size == 126:
                size, body = int.from_bytes(data[body : body + 2]), body + 2
            end = body + 4 * masked + size
            if end > len(data):
                break
            if data[at] == 0x81:
                text = data[end - size : end]
                messages.append(
                    (apply_mask(text, data[body : body + 4]) if masked else text).decode()
                )
            at = end
        self._inbox = data[at:]
        return messages
