"""RFQ out to quote in, over TLS on loopback, against the real `quotewire run` and its peers."""

import signal
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from subprocess import Popen

from bench import c_peer, workload
from bench.gateway import Gateway, Run, started, write_config
from bench.measure import Progress, Result, Samples, Target

TOP_TIER_RATE = 800
BURST = 200
SATURATING = 4000
VERIFIED_PER_TURN = 30  # terms are checked on every quote, signatures on this many


@dataclass(frozen=True)
class Contender:
    """A module that takes a URL and a CA file last, or else settings for `quotewire run`."""

    command: tuple[object, ...] = ()
    settings: dict[str, object] = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)
    tables: dict[str, object] = field(default_factory=dict)  # more of the config
    is_model: bool = False
    quotes: bool = True


@dataclass(frozen=True)
class Phase:
    warm_up: int  # RFQs that come before each turn's timed ones
    offsets: list[float] | None  # None: as fast as it answers
    rounds: int
    names: tuple[str, ...]


DEFAULT, BUSY, PURE = "Quotewire", "Quotewire, busy_poll", "Quotewire, pure build"
MODEL, C, TUNED, ECHO = "Quotewire, the model", "C", "tuned Python", "floor: socket echo"
CONTENDERS = {
    DEFAULT: Contender(),
    BUSY: Contender(settings={"busy_poll": True}),
    MODEL: Contender(settings={"strategy": "bench.workload:Modelled"}, is_model=True),
    PURE: Contender(environment={"QUOTEWIRE_PURE": "1"}),
    "Quotewire, deterministic": Contender(settings={"signer": "deterministic"}),
    "Quotewire, trio-websocket": Contender(settings={"transport": "trio-websocket"}),
    TUNED: Contender(("bench.clients", "tuned")),
    "docs style": Contender(("bench.clients", "docs")),
    ECHO: Contender(("bench.clients", "echo"), quotes=False),
}
_MAIN = (DEFAULT, MODEL, PURE, C, TUNED)
PACED, STEADY, SPARSE, SATURATED = "800/s", "800/s, long turns", "30/s", "saturated"
PHASES = {
    # A turn spans one round of the bot's supervision, so that the tail includes it.
    PACED: Phase(80, [n / TOP_TIER_RATE for n in range(160)], 16, (*CONTENDERS, C)),
    # And here its housekeeping too, so that CPU does.
    STEADY: Phase(80, [n / TOP_TIER_RATE for n in range(800)], 5, _MAIN),
    SPARSE: Phase(8, [(n + 1) / 30 for n in range(6)], 20, (*_MAIN, BUSY, ECHO)),
    "bursts of 200": Phase(80, [0.0] * BURST, 6, _MAIN),
    SATURATED: Phase(3000, None, 5, _MAIN),  # its warm-up empties any pool
}
# A phase, a column, whose figure over whose, and the most that it should be.
TARGETS = (
    (PACED, "p50 us", DEFAULT, TUNED, 0.75),
    (PACED, "p50 us", DEFAULT, C, 1.15),
    (PACED, "p50 us", BUSY, C, 0.45),
    (PACED, "p99 us", DEFAULT, TUNED, 1),
    (STEADY, "p99 us", DEFAULT, TUNED, 1),
    (STEADY, "CPU %", DEFAULT, TUNED, 1.25),
    (SPARSE, "p50 us", DEFAULT, TUNED, 0.8),
    (SATURATED, "quotes per CPU second", TUNED, DEFAULT, 1),
)


@contextmanager
def connected(contender: Contender) -> Iterator[tuple[Gateway, "Popen[str]"]]:
    with tempfile.TemporaryDirectory() as name:
        gateway, config = Gateway(Path(name)), Path(name, "bot.toml")
        command = [*contender.command, gateway.url, gateway.ca_file]
        if not contender.command:
            # The gateway has no HTTP side, so the bot's one reconciliation gets a closed port.
            extra = {"ca_file": "ca.pem", "api_url": "http://127.0.0.1:1"}
            table = workload.config_table(gateway.url, **extra | contender.settings)
            write_config(config, table | contender.tables)
            command = ["quotewire_runtime", "run", config, "--live"]
        with started(*command, environment=contender.environment) as process:
            gateway.accept(process.pid)
            time.sleep(1 if contender.tables else 0.3)  # to fill its pool, and join any fleet
            yield gateway, process
            gateway.close()


def _play(phase: Phase, contender: Contender, gateway: Gateway, rng: Random) -> Run:
    expires_at_ms, acks = int(time.time() * 1000) + 60_000, contender.quotes
    markets = workload.MODELLED_MARKETS if contender.is_model else workload.MARKETS

    count = phase.warm_up + (SATURATING if phase.offsets is None else len(phase.offsets))
    rfqs = [workload.rfq_frame(rng, 3, expires_at_ms, markets=markets) for _ in range(count)]
    offsets = None
    if phase.offsets is not None:
        offsets = [n / TOP_TIER_RATE for n in range(phase.warm_up)]
        offsets += [phase.warm_up / TOP_TIER_RATE + offset for offset in phase.offsets]
    # Results that are still to come at the end go out during its next warm-up.
    run = gateway.play(rfqs, offsets, window=BURST, warm_up=phase.warm_up, acks=acks, drain=False)
    if len(run.answered) < count:
        raise RuntimeError(f"a contender answered {len(run.answered)} of {count} RFQs")
    for number, (rfq, quote) in enumerate(run.answered if acks else ()):
        workload.verify(
            workload.payload(rfq),
            workload.payload(quote),
            signature=number % (len(run.answered) // VERIFIED_PER_TURN + 1) == 0,
            fixed_odds=not contender.is_model,
        )
    run.answered = []
    return run


def race(
    contenders: dict[str, Contender], phases: dict[str, Phase], scale: float, progress: Progress
) -> dict[str, dict[str, list[Run]]]:
    """A phase's contenders stay connected and take turns. All but one are paused."""
    rng, runs = Random(0), dict[str, dict[str, list[Run]]]()
    for done, (title, phase) in enumerate(phases.items()):
        names = [name for name in contenders if name in phase.names]
        runs[title], peers = {name: [] for name in names}, {}
        with ExitStack() as cleanup:
            for name in names:
                peers[name] = cleanup.enter_context(connected(contenders[name]))
                peers[name][1].send_signal(signal.SIGSTOP)
            for number in range(rounds := max(round(phase.rounds * scale), 1)):
                for name in rng.sample(names, len(names)):
                    gateway, process = peers[name]
                    process.send_signal(signal.SIGCONT)
                    runs[title][name].append(_play(phase, contenders[name], gateway, rng))
                    process.send_signal(signal.SIGSTOP)
                progress((done + (number + 1) / rounds) / len(phases))
    return runs


def row_of(title: str, runs: list[Run]) -> dict[str, float]:
    if title == SATURATED:
        return {
            "quotes/s": statistics.median(len(r.latencies_us) / r.seconds for r in runs),
            "quotes per CPU second": statistics.median(len(r.latencies_us) / r.cpu for r in runs),
        }
    row = Samples([run.latencies_us for run in runs]).row()
    if title == STEADY:
        row["CPU %"] = 100 * sum(run.cpu for run in runs) / sum(run.seconds for run in runs)
    return row


def run(scale: float, progress: Progress) -> Result:
    result, contenders = Result(), dict(CONTENDERS)
    with tempfile.TemporaryDirectory() as directory:
        if problem := c_peer.build(library := Path(directory, "peer.so")):
            result.notices.append(f"The C peer was skipped: {problem}")
        else:
            contenders[C] = Contender(("bench.c_peer", library))
        runs = race(contenders, PHASES, scale, progress)
    for title, by_name in runs.items():
        result.tables[f"TLS, {title}"] = {name: row_of(title, r) for name, r in by_name.items()}
    result.curves[f"Wire to wire: TLS, {PACED}"] = {
        name: Samples([run.latencies_us for run in each]) for name, each in runs[PACED].items()
    }
    for title, column, first, second, bound in TARGETS:
        if second in (table := result.tables[f"TLS, {title}"]):
            ratio = table[first][column] / table[second][column]
            result.targets.append(Target(f"{title}, {column}: {first} / {second}", ratio, bound))
    return result
