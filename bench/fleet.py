"""What belonging to a fleet costs a bot, and what 50 members cost the database."""

import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path
from typing import Any

from bench import in_process, wire, workload
from bench.contenders import URL, WholeBot
from bench.measure import Progress, Result, Samples, Target
from fuzz import postgres
from quotewire import Commitment, Maker, longshot
from quotewire._host import ROUND_EVERY, Member, Place
from quotewire.signing import Signer
from quotewire_runtime._base.clock import now
from quotewire_runtime._ledger.fleet.connection import Connection
from quotewire_runtime._ledger.fleet.seat import SeatAt

LONE, MEMBER = "a lone bot", "a member"
MEMBERS, THREADS, LOAD_SECONDS = 50, 5, 15
FILL_EVERY, OPEN_FILLS = 10, 5  # in rounds, and for each member: 20 fills a second in all


class _Rounds:
    """A member's rounds, made by hand."""

    def __init__(self, maker: Maker, url: str, name: str, cleanup: ExitStack) -> None:
        self.maker, self._name, self._numbers = maker, name, count()
        self._member = Member(name, name, {"longshot": Place(maker, name, name)}, split=False)
        self._seat = SeatAt(cleanup.enter_context(Connection(url, 30)), name, name, ["longshot"])
        self._hear(self._seat.view())

    def go_round(self) -> float:
        """Returns the seconds that it waited for the database."""
        report, began = self._member.report(now()), time.perf_counter()
        self._seat.report(report)
        view, waited = self._seat.view(), time.perf_counter() - began
        self._hear(view)
        return waited

    def trade(self) -> None:
        book, (number, rest) = self.maker._book, divmod(next(self._numbers), FILL_EVERY)
        if not rest:
            terms: dict[str, Any] = {"legs": (f"{number}:up",), "assets": ("BTC",), "at_ms": 0}
            book.fill(Commitment(id=f"{self._name} {number}", liability_micros=10**6, **terms))
            old = f"{self._name} {number - OPEN_FILLS}"
            book.settle(old, "won", 10**6, now().wall_ms, estimated=False)

    def _hear(self, view: Any) -> None:
        self.maker._take_share(self._member.hear(view, now())["longshot"], now())


class _MemberBot(WholeBot):
    def __init__(self, cleanup: ExitStack, url: str) -> None:
        super().__init__(cleanup)
        self._rounds = _Rounds(self._bot.makers["longshot"], url, "bench", cleanup)
        self._rounds.go_round()  # which takes its name

    def _settle(self, outputs: list[Any]) -> list[str]:
        quotes = super()._settle(outputs)
        self._rounds.go_round()
        return quotes


def run(scale: float, progress: Progress) -> Result:
    if (programs := postgres.find_programs()) is None:
        return Result(notices=[f"The fleet was skipped: {postgres.MISSING}"])
    os.environ["PGPASSWORD"] = postgres.PASSWORD
    with closing(postgres.Server(programs)) as server:
        result = _latency(server, scale, lambda share: progress(0.8 * share))
        result.tables["The database's load"] = {f"{MEMBERS} members": _load(server, scale)}
    return result


def _latency(server: postgres.Server, scale: float, progress: Progress) -> Result:
    with ExitStack() as cleanup:
        bots = {LONE: WholeBot(cleanup), MEMBER: _MemberBot(cleanup, server.new_database())}
        samples = {"in process": in_process.race(dict(bots), 3, 60 * scale)}
    fleet: dict[str, object] = {"fleet": {"url": server.new_database(), "name": "bench"}}
    contenders = {LONE: wire.Contender(), MEMBER: wire.Contender(tables=fleet)}
    paced = wire.PHASES[wire.PACED]
    phase = wire.Phase(paced.warm_up, paced.offsets, 40, (LONE, MEMBER))
    runs = wire.race(contenders, {wire.PACED: phase}, scale, progress)[wire.PACED]
    samples[f"TLS, {wire.PACED}"] = {
        name: Samples([run.latencies_us for run in each]) for name, each in runs.items()
    }
    result = Result({"In a fleet": {}})
    for where, pair in samples.items():
        for name, each in pair.items():
            ratio = each.p50 / pair[LONE].p50
            result.tables["In a fleet"][f"{where}, {name}"] = each.row() | {"x lone": ratio}
        result.targets.append(Target(f"{where}: a member / a lone bot", ratio, 1.05))
    return result


def _load(server: postgres.Server, scale: float) -> dict[str, float]:
    url, limits = server.new_database(), longshot.Limits(total=10**12, per_market=10**10)

    def keep_going(members: list[_Rounds]) -> list[float]:
        waits, due = [], time.monotonic()
        while time.monotonic() < ends_at:
            for each in members:
                time.sleep(max((due := due + ROUND_EVERY / len(members)) - time.monotonic(), 0))
                each.trade()
                waits.append(each.go_round())
        return waits

    with ExitStack() as cleanup, ThreadPoolExecutor(THREADS) as pool:
        makers = (longshot.Maker(URL, Signer(workload.KEY), limits=limits) for _ in range(MEMBERS))
        members = [_Rounds(maker, url, f"m{n}", cleanup) for n, maker in enumerate(makers)]
        before, began = _usage(server), time.monotonic()
        ends_at = began + max(LOAD_SECONDS * scale, 1)
        groups = pool.map(keep_going, (members[at::THREADS] for at in range(THREADS)))
        waits = [wait for group in groups for wait in group]
        seconds, after = time.monotonic() - began, _usage(server)
    return {
        "rounds/s": len(waits) / seconds,
        "round p50 ms": 1000 * statistics.median(waits),
        "server CPU %": 100 * (after[0] - before[0]) / seconds,
        "WAL kB/s": (after[1] - before[1]) / 1000 / seconds,
    }


def _usage(server: postgres.Server) -> tuple[float, float]:
    """The CPU seconds of all its processes, and the bytes that it has logged."""
    [(logged,)] = server.ask("SELECT pg_current_wal_lsn() - '0/0'")
    pids = [server.pid, *(pid for (pid,) in server.ask("SELECT pid FROM pg_stat_activity"))]
    stats = (Path(f"/proc/{pid}/schedstat") for pid in pids)
    cpu = sum(int(stat.read_text().split()[0]) for stat in list(stats) if stat.exists())
    return cpu / 1e9, float(logged)
