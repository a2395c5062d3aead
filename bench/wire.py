"""RFQ out to quote in, over loopback, against the real `quotewire run` and its peers."""

import signal
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from random import Random
from subprocess import Popen

from bench import workload
from bench.gateway import Gateway, Run, started, write_config
from bench.measure import Progress, Result, Samples, Target

TOP_TIER_RATE = 800
BURST = 200
VERIFIED_PER_RUN = 50  # terms are checked on every quote, signatures on this many
DEFAULT, BUSY, TUNED = "Quotewire", "Quotewire, busy_poll", "tuned: picows, uvloop"
TARGETS = ((DEFAULT, 50, 1), (DEFAULT, 99, 1.25), (BUSY, 50, 0.5), (BUSY, 99, 1))
PACED, SATURATED = "paced at 800/s", "saturated"
SCHEDULES = {
    PACED: [n / TOP_TIER_RATE for n in range(320)],
    "sparse at 30/s": [(n + 1) / 30 for n in range(15)],
    "bursts of 200": [n // BURST * BURST / TOP_TIER_RATE for n in range(2 * BURST)],
}
ROUNDS = dict(zip((*SCHEDULES, SATURATED), (15, 4, 4, 3), strict=True))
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


def _play(phase: str, gateway: Gateway, rng: Random, acks: bool) -> Run:
    expires_at_ms = int(time.time() * 1000) + 60_000

    def rfqs(count: int) -> list[str]:
        return [workload.rfq_frame(rng, 3, expires_at_ms) for _ in range(count)]

    if phase == SATURATED:
        first, rest = rfqs(2500), rfqs(12_000)
        gateway.play(first, None, window=BURST, acks=acks, drain=False)  # empties any pool
        run = gateway.play(rest, None, window=BURST, seconds=1.1, acks=acks)
    else:
        offsets = SCHEDULES[phase]
        warm_up, timed = rfqs(40), rfqs(len(offsets))
        gateway.play(warm_up, [n / TOP_TIER_RATE for n in range(40)], acks=acks, drain=False)
        run = gateway.play(timed, [0.01 + offset for offset in offsets], acks=acks)
        if len(run.answered) < len(offsets):
            raise RuntimeError(f"a contender answered {len(run.answered)} of {len(offsets)} RFQs")
    for number, (rfq, quote) in enumerate(run.answered if acks else ()):
        sampled = number % (len(run.answered) // VERIFIED_PER_RUN + 1) == 0
        workload.verify(workload.payload(rfq), workload.payload(quote), signature=sampled)
    run.answered = []
    return run


def race(
    names: list[str], secure: bool, rounds: dict[str, int], progress: Progress
) -> dict[str, dict[str, list[Run]]]:
    """All stay connected, and take short turns: only the one whose turn it is may run."""
    rng, peers = Random(0), {}
    runs: dict[str, dict[str, list[Run]]] = {
        phase: {name: [] for name in names} for phase in rounds
    }
    turns = [phase for phase, count in rounds.items() for _ in range(count)]
    with ExitStack() as cleanup:
        for name in names:
            peers[name] = cleanup.enter_context(connected(CONTENDERS[name], secure))
            peers[name][1].send_signal(signal.SIGSTOP)
        for done, phase in enumerate(turns, 1):
            for name in rng.sample(names, len(names)):
                gateway, process = peers[name]
                process.send_signal(signal.SIGCONT)
                runs[phase][name].append(_play(phase, gateway, rng, CONTENDERS[name] != "echo"))
                process.send_signal(signal.SIGSTOP)
            progress(done / len(turns))
    return runs


def _report(result: Result, title: str, runs: dict[str, list[Run]]) -> None:
    samples = {name: Samples([run.latencies_us for run in each]) for name, each in runs.items()}
    table = result.tables[title] = {}
    for name, each in runs.items():
        table[name] = samples[name].row()
        table[name]["CPU %"] = 100 * statistics.mean(run.cpu_share for run in each)
        if title.endswith(SATURATED):
            table[name]["quotes/s"] = statistics.mean(len(r.latencies_us) / r.seconds for r in each)
    if title == f"TLS, {PACED}":
        result.curves[f"Wire to wire: {title}"] = samples
        for name, point, bound in TARGETS:
            ratio = samples[name].percentile(point / 100) / samples[TUNED].percentile(point / 100)
            result.targets.append(Target(f"TLS p{point}, {name} / tuned peer", ratio, bound))
    elif title == f"TLS, {SATURATED}":
        rate = table[DEFAULT]["quotes/s"]
        result.targets.append(Target("sustained quotes/s", rate, 10 * TOP_TIER_RATE, True))


def run(scale: float, progress: Progress) -> Result:
    result = Result()
    for index, (link, share) in enumerate((("TLS", 1), ("Plain", 0.4))):
        rounds = {phase: max(round(count * share * scale), 1) for phase, count in ROUNDS.items()}
        step = partial(lambda index, done: progress((index + done) / 2), index)
        for phase, runs in race(list(CONTENDERS), link == "TLS", rounds, step).items():
            _report(result, f"{link}, {phase}", runs)
    return result
