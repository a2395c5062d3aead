"""A million RFQs through one engine; a flood and a halt at a real bot."""

import math
import os
import signal
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from random import Random

from bench import workload
from bench.gateway import resident_mb
from bench.measure import Progress, Result, Samples, Target
from bench.wire import TOP_TIER_RATE, Contender, connected
from quotewire import Action, Now, Send, State
from quotewire.events import Skipped
from quotewire.longshot import Limits, Maker, Quote, Rfq
from quotewire.signing import PresignedSigner

RFQS_PER_CONNECTION = 1000
RESOLVED_SHARE = 0.1
VIRTUAL_RATE = 20  # RFQs a second: about 12,000 quotes stay unknown until their markets end
FLOOD_SECONDS = 3


def _endure(connections: int) -> dict[str, dict[str, float]]:
    """Runs in a process of its own, so that the memory is the engine's."""
    rng, outcomes, rows = Random(0), Counter[str](), {}
    limits = Limits(**{name: amount * 10**6 for name, amount in workload.LIMITS.items()})
    maker = Maker(
        "ws://127.0.0.1:9/ws", PresignedSigner(workload.KEY), workload.price, limits=limits
    )
    seconds, busy, times = 0.0, 0.0, []

    def now() -> Now:
        return Now(seconds, 1_797_724_800_000 + int(seconds * 1000))

    def feed(frame: str) -> list[Action]:
        nonlocal busy
        started = time.perf_counter()
        actions = maker.receive(frame, now())
        if (maker.deadline or math.inf) <= seconds:
            maker.tick(now())
        busy += time.perf_counter() - started
        return actions

    maker.start(now())
    for connection in range(1, connections + 1):
        while maker.state is not State.CONNECTING:
            seconds = maker.deadline or seconds
            maker.tick(now())
        maker.connected(now())
        for frame in workload.login_frames(now().wall_ms):
            feed(frame)
        busy = 0.0
        for _ in range(RFQS_PER_CONNECTION):
            seconds += 1 / VIRTUAL_RATE
            action = feed(workload.rfq_frame(rng, 3, now().wall_ms + 500))[-1]
            outcomes[action.reason if isinstance(action, Skipped) else "quoted"] += 1
            if isinstance(action, Send) and rng.random() < RESOLVED_SHARE:
                quote = workload.payload(action.text)
                for frame in workload.ack_and_result(quote, filled=rng.random() < 0.2):
                    feed(frame)
        maker.disconnected(now())
        times.append(busy / RFQS_PER_CONNECTION * 1e6)
        if connection in (connections // 10, connections // 2, connections):
            rows[f"after {connection * RFQS_PER_CONNECTION:,} RFQs"] = {
                "resident MB": resident_mb(os.getpid()),
                "us per RFQ": Samples([times[-connections // 20 :]]).p50,
                "quoted": outcomes["quoted"],
                "unknown now": len(maker._book.unknown),
            }
    return rows


def slow_price(rfq: Rfq) -> Quote:
    """Too slow for the flood, so that RFQs go stale in the socket."""
    until = time.perf_counter() + 0.0003
    while time.perf_counter() < until:
        pass
    return workload.price(rfq)


def _flood(strategy: str) -> dict[str, float]:
    rate, rng = 10 * TOP_TIER_RATE, Random(0)
    settings: dict[str, object] = {"strategy": strategy, "quotes_per_second": TOP_TIER_RATE}
    offsets = [n / rate for n in range(rate * FLOOD_SECONDS)]
    with connected(Contender(settings=settings)) as (gateway, bot):
        start = time.time() + 1.5  # time to prepare the frames
        rfqs = [workload.rfq_frame(rng, 3, int((start + at) * 1000) + 500) for at in offsets]
        signalled: list[float] = []

        def interrupt() -> None:
            signalled.append(time.perf_counter())
            bot.send_signal(signal.SIGINT)

        time.sleep(max(start - time.time(), 0))
        run = gateway.play(rfqs, offsets, ping_every=0.1, interrupt=(FLOOD_SECONDS - 1, interrupt))
        code = bot.wait(10)
        exit_seconds = time.perf_counter() - signalled[0]
    return {
        "quotes": len(run.answered),
        "oldest RFQ quoted, ms": max(run.latencies_us) / 1000,
        "pongs": len(run.pong_seconds),
        "slowest pong, ms": 1000 * max(run.pong_seconds),
        "Ctrl-C to exit, s": exit_seconds,
        "exit code": code,
    }


def _slowest_halt_ms() -> float:
    """From the kill switch's file appearing to the last quote, at the top tier's rate."""
    rng, delays = Random(0), []
    offsets = [n / TOP_TIER_RATE for n in range(TOP_TIER_RATE // 2)]
    with connected(Contender()) as (gateway, _):
        switch = gateway.ca_file.with_name("quotewire.db.halt")
        for _trial in range(10):
            rfqs = [workload.rfq_frame(rng, 3, int(time.time() * 1000) + 5000) for _ in offsets]
            at = rng.uniform(0.1, 0.2)
            run = gateway.play(rfqs, offsets, seconds=0.6, interrupt=(at, switch.touch))
            if not run.answered:
                raise RuntimeError("the bot did not resume")
            delays.append(1000 * (run.seconds - at))
            switch.unlink()
            time.sleep(0.2)
    return max(delays)


def run(scale: float, progress: Progress) -> Result:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        rows = pool.submit(_endure, max(round(1000 * scale), 20)).result()
    progress(0.9)
    first, _, last = rows.values()
    floods = {
        "fast strategy": _flood("bench.workload:price"),
        "300 us strategy": _flood("bench.soak:slow_price"),
    }

    def worst(column: str) -> float:
        return max(row[column] for row in floods.values())

    return Result(
        {"Soak": rows, "Flood of 8,000 RFQs a second, each good for 500 ms": floods},
        [
            Target(
                "soak: memory, end / first tenth", last["resident MB"] / first["resident MB"], 1.1
            ),
            Target(
                "soak: time per RFQ, end / first tenth",
                last["us per RFQ"] / first["us per RFQ"],
                1.2,
            ),
            Target("flood: slowest pong, ms", worst("slowest pong, ms"), 15_000),
            Target(
                "flood: oldest RFQ quoted, ms (with the wire)", worst("oldest RFQ quoted, ms"), 510
            ),
            Target("flood: Ctrl-C to exit, s", worst("Ctrl-C to exit, s"), 3),
            Target("halt to last quote, slowest of ten, ms", _slowest_halt_ms(), 100),
            Target("flood: exit code", worst("exit code"), 0),
        ],
    )
