"""The option model's time, against one plain coincurve signature."""

from decimal import Decimal
from random import Random
from typing import Any

from bench import peers
from bench.measure import Progress, Result, Samples, Target, time_each
from bench.model import SIGNATURE
from quotewire import Greeks
from quotewire.options import Market, Model, OptionLeg, OptionRfq, Side
from quotewire.options._black import YEAR_MS, black

SHAPES = {"1 leg": 1, "4 legs": 4}
FEE = 30.0


def _rfq(rng: Random, count: int) -> OptionRfq:
    legs, markets = [], []
    for strike in rng.sample(range(85_000, 116_000, 1000), count):
        years, is_call = rng.choice((0.1, 0.25)), rng.random() < 0.5
        forward, volatility = rng.gauss(100_000, 100), rng.uniform(0.4, 0.6)
        mark = Decimal(f"{black(is_call, forward, strike, years, volatility)[0]:.4f}")
        terms = "BTC", round(years * YEAR_MS), Decimal(strike), is_call
        legs.append(OptionLeg(str(strike), rng.choice(list(Side)), Decimal("0.5"), *terms))
        markets.append(
            Market(index=forward, forward=forward, mark=mark, volatility=volatility, fee=FEE)
        )
    held = Greeks(delta_load=0.3, vega_load=-0.2)
    return OptionRfq("derive", "1", tuple(legs), 1000, markets=tuple(markets), greeks=held)


def run(scale: float, progress: Progress) -> Result:
    rng, sign, model = Random(0), peers.coincurve_signer(), Model()
    samples = {name: Samples() for name in (SIGNATURE, *SHAPES)}
    for number in range(rounds := max(round(40 * scale), 1)):
        digests = [rng.randbytes(32) for _ in range(100)]
        samples[SIGNATURE].rounds.append(time_each(sign, digests)[0])
        for name, count in SHAPES.items():
            times, answers = time_each(model, [_rfq(rng, count) for _ in range(100)])
            if not all(isinstance(answer, list) for answer in answers):
                raise RuntimeError(f"the model declined {name}")
            samples[name].rounds.append(times)
        progress((number + 1) / rounds)
    ratios = {name: each.p50 / samples[SIGNATURE].p50 for name, each in samples.items()}
    table: dict[str, dict[str, Any]] = {
        name: each.row() | {"signatures": ratios[name]} for name, each in samples.items()
    }
    target = Target("4 option legs, in signatures", ratios["4 legs"], 1)
    return Result({"Option model": table}, [target])
