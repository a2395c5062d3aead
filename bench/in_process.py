"""Decode-to-quote in one process: a text message in, a signed text message out."""

import os
from contextlib import ExitStack
from random import Random

from bench import peers, workload
from bench.contenders import Contender, Elsewhere, Engine, WholeBot
from bench.measure import Progress, Result, Samples, Target
from quotewire.signing import PresignedSigner, Signer
from quotewire_runtime._base.clock import now

BLOCK = 200  # RFQs that one contender answers back to back, before the next has its turn
BOT, ENGINE, V2 = "Quotewire bot", "Quotewire engine", "engine, wire v2"
DOCS, STATELESS = "docs style", "stateless, coincurve"


def race(
    contenders: dict[str, Contender], legs: int, rounds: float, step: Progress = lambda _: None
) -> dict[str, Samples]:
    rng, samples = Random(), {name: Samples() for name in contenders}
    for contender in contenders.values():
        contender.take_turn([])
    for number in range(-1, count := max(round(rounds), 1)):  # the first round warms up
        for name in rng.sample(list(contenders), len(contenders)):
            contender, expiry = contenders[name], now().wall_ms + 60_000
            rfqs = [
                workload.rfq_frame(rng, legs, expiry, contender.version, contender.markets)
                for _ in range(BLOCK)
            ]
            times, quotes = contender.take_turn(rfqs)
            for rfq, quote in zip(rfqs, quotes, strict=True):
                pair = workload.payload(rfq), workload.payload(quote)
                workload.verify(*pair, fixed_odds=contender.fixed_odds)
            if number >= 0:
                samples[name].rounds.append(times)
        step((number + 1) / count)
    return samples


def run(scale: float, progress: Progress) -> Result:
    result = Result()
    with ExitStack() as cleanup:
        if hasattr(os, "sched_setaffinity"):  # so that the other process gets the same core
            cleanup.callback(os.sched_setaffinity, 0, cores := os.sched_getaffinity(0))
            os.sched_setaffinity(0, {max(cores)})
        floor = PresignedSigner(workload.KEY)
        contenders = {
            BOT: WholeBot(cleanup),
            "bot, the model": WholeBot(cleanup, modelled=True),
            "bot, pure build": Elsewhere(cleanup, os.environ | {"QUOTEWIRE_PURE": "1"}),
            ENGINE: Engine(PresignedSigner(workload.KEY)),
            V2: Engine(PresignedSigner(workload.KEY), version=2),
            "engine, one market full": Engine(PresignedSigner(workload.KEY), at_a_limit=True),
            "engine, deterministic signer": Engine(Signer(workload.KEY)),
            DOCS: Contender(peers.docs_style()),
            STATELESS: Contender(peers.stateless(peers.coincurve_signer())),
            "stateless, presigned": Contender(peers.stateless(floor.sign), floor.refill),
        }
        samples = race(contenders, 3, 50 * scale, progress)
        pair = {name: contenders[name] for name in (BOT, STATELESS)}
        others = {"1 leg": race(pair, 1, 15 * scale), "8 legs": race(pair, 8, 15 * scale)}
        contenders[BOT].markets = 10**12  # last, since it flushes the legs that engines remember
        others["3 legs, no market or taker twice"] = race(pair, 3, 15 * scale)

    p50 = {name: each.p50 for name, each in samples.items()}
    result.curves["In process, 3 legs"] = samples
    result.tables["In process, 3 legs"] = {
        name: each.row()
        | {"x docs style": p50[DOCS] / p50[name], "x stateless": p50[STATELESS] / p50[name]}
        for name, each in samples.items()
    }
    result.tables["In process, the bot on other RFQs"] = {
        name: each[BOT].row() | {"x stateless": each[STATELESS].p50 / each[BOT].p50}
        for name, each in others.items()
    }
    result.targets += [
        Target("bot, x faster than docs style", p50[DOCS] / p50[BOT], 40, True),
        Target("bot, x faster than stateless coincurve", p50[STATELESS] / p50[BOT], 5, True),
        Target("engine, x faster than stateless coincurve", p50[STATELESS] / p50[ENGINE], 6, True),
        Target("wire v2 / v1", p50[V2] / p50[ENGINE], 1.15),
    ]
    return result
