from collections.abc import Callable
from functools import partial

from fuzz import cast, codecs, files, machines, twins
from fuzz.simulation import simulate, simulate_fleet
from fuzz.source import Source

TARGETS: dict[str, Callable[[Source], object]] = {
    "rfq": codecs.rfq,
    "quote": codecs.quote,
    "order": codecs.order,
    "signers": codecs.signers,
    "websocket": codecs.websocket,
    "nesting": codecs.nesting,
    **twins.TARGETS,
    **{f"json-{name}": partial(machines.envelopes, name) for name in cast.VENUES},
    "makers": machines.makers,
    "takers": machines.takers,
    "combos": machines.combos,
    "pricing": machines.pricing,
    "config": files.config,
    "recording": files.recording,
    "simulation": lambda source: simulate(source.below(2**32)),
    "fleet": lambda source: simulate_fleet(source.below(2**32)),
}


def failure_of(name: str, data: bytes) -> Exception | None:
    try:
        TARGETS[name](Source(data))
    except Exception as error:
        return error
    return None
