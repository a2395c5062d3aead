"""How long Polymarket's last looks wait, at a real bot under 5,000 RFQs a second over TLS."""

import json
import ssl
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from random import Random
from time import perf_counter

from bench import combos, workload
from bench.gateway import Gateway, framed, started, write_config
from bench.measure import Result, Samples, Target

RATE, WINDOW_MS, LOOK_EVERY = 5000, 400, 0.02
SECONDS = 45  # long enough for the bot to fill up with quotes, and to free them twice over
TAKERS_THINK = 10  # seconds, at most
STRATEGIES = {"quoting all": "price", "quoting 1 in 8": "choosy_price", "1 ms each": "slow_price"}
_ID, _DEADLINE = "RFQ_ID", "DEADLINE"


class _Flood(Gateway):
    def flood(self, seconds: float) -> tuple[list[float], float]:
        """Each look's wait in ms, from its scheduled instant, and the quotes in a second."""
        rng, count = Random(), round(RATE * seconds)
        shapes = [combos.request(rng, _DEADLINE, _ID) for _ in range(RATE)]

        def rfq(number: int, now_ms: int) -> str:
            text = shapes[number % RATE].replace(_ID, f"rfq_{number:032x}")
            return text.replace(f'"{_DEADLINE}"', str(now_ms + WINDOW_MS))

        unasked, asked_at, waits = deque[int](maxlen=RATE), dict[int, float](), []
        start, sent, quotes = perf_counter(), 0, 0
        look_at = start + LOOK_EVERY
        while sent < count or (asked_at and perf_counter() < start + seconds + 2):
            at, now_ms, out = perf_counter(), time.time_ns() // 10**6, []
            while sent < count and at >= start + sent / RATE:
                out.append(framed(rfq(sent, now_ms)))
                sent += 1
            if at >= look_at and sent < count:
                if unasked and sent - (number := unasked.pop()) < TAKERS_THINK * RATE:
                    out.append(framed(_look(rfq(number, now_ms), now_ms)))
                    asked_at[number] = look_at
                look_at += LOOK_EVERY
            self._write(out)
            for frame in self._read():
                number = int(frame["rfq_id"][4:], 16)
                if frame["type"] == "RFQ_QUOTE":
                    ids = {"rfq_id": frame["rfq_id"], "quote_id": frame["rfq_id"]}
                    self._write([framed(workload.compact({"type": "ACK_RFQ_QUOTE", **ids}))])
                    unasked.append(number)
                    quotes += 1
                elif frame["decision"] == "CONFIRM":
                    waits.append(1000 * (perf_counter() - asked_at.pop(number)))
        if asked_at:
            raise AssertionError(f"{len(asked_at)} last looks were not confirmed")
        return waits, quotes / seconds

    def _read(self) -> list[dict[str, str]]:
        try:
            return list(map(json.loads, self._parse(self._socket.recv(65_536))))
        except (BlockingIOError, ssl.SSLWantReadError):
            return []


def _look(rfq_text: str, now_ms: int) -> str:
    rfq = json.loads(rfq_text)
    terms = {"price_e6": str(combos.PRICE), "fill_size_e6": "1000000", "confirm_by": now_ms + 1000}
    frame = {"type": "RFQ_CONFIRMATION_REQUEST", "quote_id": rfq["rfq_id"], **terms}
    return workload.compact(rfq | frame)


class _EmptyLists(BaseHTTPRequestHandler):
    """One reply that fits every route: no trades, no positions, and plenty of cash."""

    def do_GET(self) -> None:
        body = b'{"data":[],"pagination":{"has_more":false},"balance":1000000000000000}'
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


@contextmanager
def _lists() -> Iterator[str]:
    with HTTPServer(("127.0.0.1", 0), _EmptyLists) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def _turn(strategy: str, seconds: float) -> tuple[list[float], float]:
    with tempfile.TemporaryDirectory() as directory, _lists() as url:
        gateway, config = _Flood(Path(directory)), Path(directory, "bot.toml")
        settings = {"ca_file": str(gateway.ca_file), "strategy": f"bench.combos:{strategy}"}
        table = combos.config_table(gateway.url, **settings, data_url=url, clob_url=url)
        write_config(config, table)
        command = ("quotewire_runtime", "run", config, "--live")
        with started(*command, environment=combos.SECRETS) as bot:
            gateway.accept(bot.pid, [combos.LOGGED_IN])
            try:
                return gateway.flood(seconds)
            finally:
                gateway.close()


def measure(scale: float, result: Result) -> None:
    rows = result.tables[f"Last looks under {RATE:,} RFQs a second"] = {}
    for name, strategy in STRATEGIES.items():
        waits, quotes = _turn(strategy, max(SECONDS * scale, 2))
        samples = Samples([waits])
        rows[name] = {
            "p50 ms": samples.p50,
            "p99 ms": samples.percentile(0.99),
            "longest ms": samples.percentile(1),
            "quotes/s": quotes,
        }
        result.targets.append(Target(f"last look, {name}: longest ms", samples.percentile(1), 50))
