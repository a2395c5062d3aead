"""Decode-to-quote in one process: a text message in, a signed text message out."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from random import Random
from statistics import median
from time import monotonic, time_ns
from typing import Any

from pybase64 import b64decode, b64encode_as_string

from bench import peers, workload
from bench.measure import Progress, Result, Samples, Target, time_each
from quotewire import Commitment, Now, Send, Snapshot
from quotewire.events import QuoteClosed
from quotewire.longshot import Limits, Maker, Quoted
from quotewire.longshot._codec import V1_LAYOUT
from quotewire.longshot._frames import decode_frame
from quotewire.signing import PresignedSigner, Signer
from quotewire.signing._hashing import keccak
from quotewire_runtime._base.clock import now
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._bot.runner import Runner
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._venues import CONFIG

BLOCK = 200  # RFQs that one contender answers back to back, before the next has its turn
URL = "ws://127.0.0.1:9/ws"  # never dialled
BOT, ENGINE, DOCS = "Quotewire bot (ledger, metrics)", "Quotewire engine", "docs style"
STATELESS, FLOOR, V2 = "stateless, coincurve", "floor: stateless, presigned", "engine, wire v2"


class Contender:
    version, markets = 1, 90

    def __init__(self, answer: Callable[[str], Any], refill: Callable[[], bool] = lambda: False):
        self.answer, self._refill = answer, refill

    def finish_block(self, outputs: list[Any]) -> list[str]:
        """Untimed: return the quotes sent, and do what a bot does between RFQs."""
        while self._refill():
            pass
        return outputs


class Engine(Contender):
    def __init__(self, signer: Signer, version: int = 1, *, at_a_limit: bool = False) -> None:
        caps = {name: amount * 10**6 for name, amount in workload.LIMITS.items()}
        full = Commitment(id="full", at_ms=0, liability_micros=10**13, legs=("1:up",), taker="0x1")
        self.version = version
        self._maker = maker = Maker(
            URL,
            signer,
            workload.price,
            limits=Limits(**caps | ({"per_market": 10**13} if at_a_limit else {})),
            quotes_per_second=10**6,
            snapshot=Snapshot(fills=(full,) if at_a_limit else ()),
        )
        maker.start(now())
        maker.connected(now())
        for frame in workload.login_frames(now().wall_ms, version):
            maker.receive(frame, now())
        super().__init__(
            lambda message: maker.receive(message, Now(monotonic(), time_ns() // 1_000_000)),
            maker.idle,
        )

    def finish_block(self, outputs: list[Any]) -> list[str]:
        quotes = [action.text for actions in outputs for action in actions if type(action) is Send]
        for quote in quotes:
            for frame in workload.ack_and_result(workload.payload(quote)):
                self._maker.receive(frame, now())
        return super().finish_block(quotes)


class WholeBot(Contender):
    """What `quotewire run --live --record` does between the transport's read and its write."""

    def __init__(self, directory: Path, cleanup: ExitStack) -> None:
        config = CONFIG.from_table(workload.config_table(URL), directory)
        plan = Plan(config, Keys({"MM_PRIVATE_KEY": workload.KEY.hex()}), quoting=True, live=True)
        self._bot = Runner(plan, record=directory / "recording")
        cleanup.callback(self._bot._books.close)
        self._driver = driver = self._bot.drivers["longshot"]
        self._sent: list[str] = []
        driver.call(driver.engine.start)
        driver.opened(self._sent.append)
        for frame in workload.login_frames(now().wall_ms):
            driver.receive(frame)
        self._sent.clear()
        super().__init__(driver.receive, driver.idle)

    def finish_block(self, outputs: list[Any]) -> list[str]:
        quotes = self._sent.copy()
        self._sent.clear()
        for quote in quotes:
            for frame in workload.ack_and_result(workload.payload(quote)):
                self._driver.receive(frame)
        self._driver.flush()
        if self._bot._recorder is not None:
            self._bot._recorder.close()
        return super().finish_block(quotes)


def _race(
    contenders: dict[str, Contender], legs: int, rounds: int, step: Progress
) -> dict[str, Samples]:
    rng, samples = Random(legs), {name: Samples() for name in contenders}
    for contender in contenders.values():
        contender.finish_block([])
    for number in range(-1, rounds):  # the first round warms up
        for name in rng.sample(list(contenders), len(contenders)):
            contender, expiry = contenders[name], now().wall_ms + 60_000
            rfqs = [
                workload.rfq_frame(rng, legs, expiry, contender.version, contender.markets)
                for _ in range(BLOCK)
            ]
            times, outputs = time_each(contender.answer, rfqs)
            for rfq, quote in zip(rfqs, contender.finish_block(outputs), strict=True):
                workload.verify(workload.payload(rfq), workload.payload(quote))
            if number >= 0:
                samples[name].rounds.append(times)
        step((number + 1) / rounds)
    return samples


def _stages(legs: int, books: Bookkeeper) -> dict[str, float]:
    """Each stage timed by itself, less the cost of timing it."""
    rng, signer = Random(), PresignedSigner(workload.KEY, BLOCK)
    while signer.refill():
        pass
    rfqs = [workload.rfq_frame(rng, legs, now().wall_ms + 60_000) for _ in range(BLOCK)]
    overhead = Samples([time_each(lambda _: None, rfqs)[0]]).p50
    medians = {}

    def stage(name: str, function: Callable[[Any], object], inputs: list[Any]) -> list[Any]:
        times, outputs = time_each(function, inputs)
        medians[name] = Samples([times]).p50 - overhead
        return outputs

    frames = stage("JSON envelope", lambda text: decode_frame(text), rfqs)
    raws = stage("base64", lambda frame: b64decode(frame.data + "==", None, True), frames)
    decoded = stage("decode and validate", lambda raw: V1_LAYOUT.unpack_rfq(raw), raws)
    stage("strategy", lambda rfq: workload.price(rfq), decoded)
    prefix, pack = V1_LAYOUT.signed_prefix, V1_LAYOUT.pack_terms
    digests = stage("pack and Keccak", lambda raw: keccak(prefix + pack(raw, 1, 1, b"")), raws)
    signatures = stage("sign", lambda digest: signer.sign(digest), digests)
    stage("encode", lambda sig: f'"{b64encode_as_string(sig + sig[:32]).rstrip("=")}"', signatures)
    quotes = [
        Quoted(rfq, 25_000, 1, 1, now(), raw, b"") for rfq, raw in zip(decoded, raws, strict=True)
    ]
    write_ahead = books.writer("longshot")
    stage("journal", lambda quoted: write_ahead(quoted), quotes)
    for quoted in quotes:
        books.observe("longshot", QuoteClosed(str(quoted.rfq.request_id), "not_selected"))
    return medians


def run(scale: float, progress: Progress) -> Result:
    result, stages = Result(), {}
    with ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        books = Bookkeeper(directory / "stages.db")
        cleanup.callback(books.close)
        floor = PresignedSigner(workload.KEY)
        contenders = {
            BOT: WholeBot(directory, cleanup),
            ENGINE: Engine(PresignedSigner(workload.KEY)),
            V2: Engine(PresignedSigner(workload.KEY), version=2),
            "engine, one market full": Engine(PresignedSigner(workload.KEY), at_a_limit=True),
            "engine, deterministic signer": Engine(Signer(workload.KEY)),
            DOCS: Contender(peers.docs_style()),
            STATELESS: Contender(peers.stateless(peers.coincurve_signer())),
            FLOOR: Contender(peers.stateless(floor.sign), floor.refill),
        }
        for index, legs in enumerate((1, 3, 8)):
            rounds = max(round((60 if legs == 3 else 15) * scale), 1)
            passes: list[dict[str, float]] = []

            def after_round(done: float) -> None:
                passes.append(_stages(legs, books))  # noqa: B023
                progress((index + done) / 3)  # noqa: B023

            samples = _race(contenders, legs, rounds, after_round)
            p50 = {name: each.p50 for name, each in samples.items()}
            result.tables[f"In process, {legs} legs".replace("1 legs", "1 leg")] = {
                name: each.row() | {"x faster than docs": p50[DOCS] / p50[name]}
                for name, each in samples.items()
            }
            stages[legs] = {name: median(each[name] for each in passes) for name in passes[0]}
            stages[legs]["checks, state and calls (the rest)"] = p50[BOT] - sum(
                stages[legs].values()
            )
            if legs == 3:
                result.curves["In process, 3 legs"] = samples
                result.targets += [
                    Target("bot, x faster than docs style", p50[DOCS] / p50[BOT], 25, True),
                    Target(
                        "bot, x faster than stateless coincurve", p50[STATELESS] / p50[BOT], 4, True
                    ),
                    Target("bot / floor", p50[BOT] / p50[FLOOR], 2),
                    Target("engine, x faster than docs style", p50[DOCS] / p50[ENGINE], 25, True),
                    Target(
                        "engine, x faster than stateless coincurve",
                        p50[STATELESS] / p50[ENGINE],
                        4,
                        True,
                    ),
                    Target("engine / floor", p50[ENGINE] / p50[FLOOR], 2),
                    Target("wire v2 / v1", p50[V2] / p50[ENGINE], 1.15),
                    Target("journal, us", stages[3]["journal"], 2),
                ]
    # Last and apart, since it flushes the decoded legs that all engines in a process share.
    novel = {ENGINE: Engine(PresignedSigner(workload.KEY)), STATELESS: contenders[STATELESS]}
    novel[ENGINE].markets = 10**12
    samples = _race(novel, 3, max(round(10 * scale), 1), lambda _: None)
    result.tables["In process, 3 legs, no market or taker twice"] = {
        name: each.row() for name, each in samples.items()
    }
    result.tables["The bot's stages, p50 us"] = {
        name: {f"legs: {legs}": stages[legs][name] for legs in stages} for name in stages[3]
    }
    return result
