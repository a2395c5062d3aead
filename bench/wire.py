"""RFQ out to quote in, over loopback, against the real `quotewire run` and its peers."""

import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from random import Random
from subprocess import Popen

from bench import workload
from bench.gateway import Gateway, Run, started, write_config
from bench.measure import Progress, Result, Samples, Target

TOP_TIER_RATE = 800
BURST = 200
VERIFIED_PER_RUN = 100  # terms are checked on every quote, signatures on this many
DEFAULT, BUSY, TUNED = "Quotewire", "Quotewire, busy_poll", "tuned: picows, uvloop"
# A peer's name in bench.clients, or settings for `quotewire run`.
CONTENDERS: dict[str, str | dict[str, object]] = {
    DEFAULT: {},
    BUSY: {"busy_poll": True},
    "Quotewire, deterministic": {"signer": "deterministic"},
    "Quotewire, trio-websocket": {"transport": "trio-websocket"},
    TUNED: "tuned",
    "docs style": "docs",
    "floor: presigned loop": "floor",
    "floor: socket echo": "echo",
}


@contextmanager
def connected(how: str | dict[str, object], secure: bool) -> Iterator[tuple[Gateway, "Popen[str]"]]:
    with tempfile.TemporaryDirectory() as name:
        gateway, config = Gateway(Path(name), secure), Path(name, "bot.toml")
        command: list[object] = ["bench.clients", how, gateway.url, gateway.ca_file]
        if isinstance(how, dict):
            # The gateway has no HTTP side, so the bot's one reconciliation gets a closed port.
            extra = {"ca_file": "ca.pem", "api_url": "http://127.0.0.1:1"}
            write_config(config, workload.config_table(gateway.url, **extra | how))
            command = ["quotewire_runtime", "run", config, "--live"]
        with started(*command) as process:
            gateway.accept(process.pid)
            time.sleep(0.3)  # for presignature pools to fill
            yield gateway, process
            gateway.close()


def _phases(
    how: str | dict[str, object], secure: bool, rng: Random, scale: float
) -> dict[str, Run]:
    def rfqs(count: int) -> list[str]:
        return [workload.rfq_frame(rng, 3, expires_at_ms) for _ in range(count)]

    def play(offsets: list[float]) -> Run:
        run = gateway.play(rfqs(len(offsets)), offsets, acks=acks)
        if len(run.answered) < len(offsets):
            raise RuntimeError(f"{how} answered {len(run.answered)} of {len(offsets)} RFQs")
        return run

    expires_at_ms, acks = int(time.time() * 1000) + 120_000, how != "echo"
    with connected(how, secure) as (gateway, _):
        play([n / TOP_TIER_RATE for n in range(100)])  # warm up
        runs = {
            "paced at 800/s": play([n / TOP_TIER_RATE for n in range(int(1200 * scale))]),
            "bursts of 200": play([n // BURST * BURST / TOP_TIER_RATE for n in range(3 * BURST)]),
        }
        gateway.play(rfqs(2500), None, window=BURST, acks=acks)  # empties any pool
        runs["saturated"] = gateway.play(rfqs(15_000), None, window=BURST, seconds=1.2, acks=acks)
    for run in runs.values() if acks else ():
        for number, (rfq, quote) in enumerate(run.answered):
            sampled = number % (len(run.answered) // VERIFIED_PER_RUN + 1) == 0
            workload.verify(workload.payload(rfq), workload.payload(quote), signature=sampled)
    return runs


def run(scale: float, progress: Progress) -> Result:
    rng, rounds, result = Random(0), max(round(3 * scale), 1), Result()
    runs: dict[str, dict[str, list[Run]]] = defaultdict(lambda: {name: [] for name in CONTENDERS})
    turns = [(name, secure) for name in CONTENDERS for secure in (True, False)]
    order = [turn for _ in range(rounds) for turn in rng.sample(turns, len(turns))]
    for done, (name, secure) in enumerate(order, 1):
        for phase, outcome in _phases(CONTENDERS[name], secure, rng, min(scale, 1)).items():
            outcome.answered = []
            runs[f"{'TLS' if secure else 'Plain'}, {phase}"][name].append(outcome)
        progress(done / len(order))

    for title in sorted(runs, key=lambda title: title.startswith("Plain")):
        samples = {
            name: Samples([r.latencies_us for r in each]) for name, each in runs[title].items()
        }
        table = result.tables[f"Wire to wire: {title}"] = {}
        for name, each in runs[title].items():
            table[name] = samples[name].row()
            table[name]["CPU %"] = 100 * statistics.mean(r.cpu_share for r in each)
            if "saturated" in title:
                table[name]["quotes/s"] = statistics.mean(
                    len(r.latencies_us) / r.seconds for r in each
                )
        if title == "TLS, paced at 800/s":
            result.curves[f"Wire to wire: {title}"] = samples
            for name, share, bound in (
                (DEFAULT, 50, 1),
                (DEFAULT, 99, 1.25),
                (BUSY, 50, 0.5),
                (BUSY, 99, 1),
            ):
                ratio = samples[name].percentile(share / 100) / samples[TUNED].percentile(
                    share / 100
                )
                result.targets.append(Target(f"TLS p{share}, {name} / tuned peer", ratio, bound))
        elif title == "TLS, saturated":
            rate = table[DEFAULT]["quotes/s"]
            result.targets.append(Target("sustained quotes/s", rate, 10 * TOP_TIER_RATE, True))
    return result
