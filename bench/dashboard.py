"""How long the dashboard takes to serve its page from a large ledger."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from decimal import Decimal
from http.client import HTTPConnection
from pathlib import Path
from random import Random

from bench import workload
from bench.gateway import started, write_config
from bench.measure import Progress, Result, Target
from quotewire import Commitment, Event, events
from quotewire_runtime._base.activity import Activity, latency_counts
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.database import MINUTES_KEPT, Counted

FILLS, STILL_OPEN, LOADS = 200_000, 2000, 5


def _a_week(fills: int, now_ms: int) -> Iterator[Event]:
    rng, start_ms = Random(0), now_ms - 60_000 * MINUTES_KEPT
    for number in range(fills):
        at_ms, key = start_ms + number * (now_ms - start_ms) // fills, rng.randbytes(18).hex()
        yield events.Filled(
            Commitment(
                id=key,
                request_id=key,
                quote_id=key,
                at_ms=at_ms,
                liability_micros=15_000_000,
                size=Decimal(10),
                price=Decimal("2.5"),
                legs=(f"{number // 50}:up", f"{number // 40}:down"),
                assets=("BTC", "ETH"),
                taker=f"0x{number % 500:040x}",
                windows=(f"BTC 300 {at_ms}", f"ETH 300 {at_ms}"),
            )
        )
        if number < fills - STILL_OPEN:
            outcome, profit = ("won", 10_000_000) if rng.random() < 0.61 else ("lost", -15_000_000)
            yield events.Settled(key, outcome, profit, at_ms + 300_000)
    for minute in range(MINUTES_KEPT):
        latencies = latency_counts(rng.lognormvariate(-10, 0.7) for _ in range(200))
        skips = {f"declined: reason {number}": 10 for number in range(10)}
        yield Counted(now_ms // 60_000 - minute, Activity(300, 200, 200, 20, 0, skips, latencies))


def _seconds_to_load(address: str, period: str) -> float:
    with closing(HTTPConnection(address)) as connection:
        began = time.perf_counter()
        connection.request("GET", f"/?period={period}")
        if b"Recent fills" not in connection.getresponse().read():
            raise RuntimeError("the dashboard did not show the ledger")
        return time.perf_counter() - began


def run(scale: float, progress: Progress) -> Result:
    result, rows, fills = Result(), {}, round(FILLS * scale)
    with tempfile.TemporaryDirectory() as directory:
        write_config(config := Path(directory, "bot.toml"), workload.config_table("ws://127.0.0.1"))
        with closing(Bookkeeper(Path(directory, "quotewire.db"))) as books:
            week = _a_week(fills, time.time_ns() // 1_000_000)
            books.database.commit(("longshot", event) for event in week)
        with started("quotewire_runtime", "dashboard", config, "--port=0") as server:
            address = server.stdout.readline().split("/")[2] if server.stdout else ""
            for period in ("24h", "7d"):
                loads = [_seconds_to_load(address, period) for _ in range(LOADS)]
                rows[period] = {"first load, s": loads[0], "median, s": statistics.median(loads)}
                result.targets.append(Target(f"dashboard, {period}, slowest s", max(loads), 1))
    result.tables[f"The dashboard on {fills:,} fills"] = rows
    progress(1)
    return result
