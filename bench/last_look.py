"""How long Polymarket's last looks wait, at a real bot under 5,000 RFQs a second over TLS."""

import json
import ssl
import tempfile
import time
from collections import deque
from pathlib import Path
from random import Random
from time import perf_counter

from bench import combos, workload
from bench.gateway import Gateway, framed, started, write_config
from bench.measure import Result, Samples, Target

RATE, WINDOW_MS, LOOK_EVERY = 5000, 400, 0.02
SECONDS = 3.8  # there is no HTTP side to free quotes, and 20,000 open ones would stop the signing
STRATEGIES = {"fast strategy": "price", "1 ms strategy": "slow_price"}
_DEADLINE = "DEADLINE"


class _Flood(Gateway):
    def flood(self) -> tuple[list[float], int, int]:
        """Each look's wait in ms, from its scheduled instant, and the counts of RFQs and quotes."""
        rng, count = Random(), round(RATE * SECONDS)
        rfqs = [combos.request(rng, _DEADLINE) for _ in range(count)]
        by_id = {json.loads(rfq)["rfq_id"]: rfq for rfq in rfqs}
        unasked, asked_at, waits = deque[str](maxlen=1), dict[str, float](), []
        start, sent, quotes = perf_counter(), 0, 0
        look_at = start + LOOK_EVERY
        while sent < count or (asked_at and perf_counter() < start + SECONDS + 2):
            at, now_ms, out = perf_counter(), time.time_ns() // 10**6, []
            while sent < count and at >= start + sent / RATE:
                out.append(framed(rfqs[sent].replace(f'"{_DEADLINE}"', str(now_ms + WINDOW_MS))))
                sent += 1
            if at >= look_at and sent < count:
                for rfq_id in unasked:
                    out.append(framed(_look(by_id[rfq_id], now_ms)))
                    asked_at[rfq_id] = look_at
                unasked.clear()
                look_at += LOOK_EVERY
            self._write(out)
            for frame in self._read():
                if frame["type"] == "RFQ_QUOTE":
                    ids = {"rfq_id": frame["rfq_id"], "quote_id": frame["rfq_id"]}
                    self._write([framed(workload.compact({"type": "ACK_RFQ_QUOTE", **ids}))])
                    unasked.append(frame["rfq_id"])
                    quotes += 1
                elif frame["decision"] == "CONFIRM":
                    waits.append(1000 * (perf_counter() - asked_at.pop(frame["rfq_id"])))
        if asked_at:
            raise AssertionError(f"{len(asked_at)} last looks were not confirmed")
        return waits, count, quotes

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


def _turn(strategy: str) -> tuple[list[float], int, int]:
    with tempfile.TemporaryDirectory() as directory:
        gateway, config = _Flood(Path(directory)), Path(directory, "bot.toml")
        settings = {"ca_file": str(gateway.ca_file), "strategy": f"bench.combos:{strategy}"}
        nowhere = dict.fromkeys(("data_url", "clob_url"), "http://127.0.0.1:9")
        write_config(config, combos.config_table(gateway.url, **settings, **nowhere))
        command = ("quotewire_runtime", "run", config, "--live")
        with started(*command, environment=combos.SECRETS) as bot:
            gateway.accept(bot.pid, [combos.LOGGED_IN])
            try:
                return gateway.flood()
            finally:
                gateway.close()


def measure(scale: float, result: Result) -> None:
    rows = result.tables[f"Last looks under {RATE:,} RFQs a second"] = {}
    for name, strategy in STRATEGIES.items():
        waits, rfqs, quotes = zip(
            *(_turn(strategy) for _ in range(max(round(2 * scale), 1))), strict=True
        )
        samples = Samples(list(waits))
        rows[name] = {
            "p50 ms": samples.p50,
            "p99 ms": samples.percentile(0.99),
            "longest ms": samples.percentile(1),
            "RFQs quoted, %": 100 * sum(quotes) / sum(rfqs),
        }
        result.targets.append(Target(f"last look, {name}: longest ms", samples.percentile(1), 50))
