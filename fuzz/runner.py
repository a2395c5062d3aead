"""Runs one target for a while, under atheris or Hypothesis, in a child process."""

import contextlib
import hashlib
import io
import multiprocessing
import os
import sys
import time
from pathlib import Path
from random import Random
from typing import Any

CORPUS, FAILURES = Path(__file__).parent / "corpus", Path(__file__).parent / "failures"
MAX_INPUT = 600
SEED_INPUTS = 12
HANG_SECONDS = 30


def seeded_inputs(name: str, count: int, seed: int = 0) -> list[bytes]:
    rng = Random(f"{name} {seed}")
    return [rng.randbytes(rng.choice((8, 60, MAX_INPUT))) for _ in range(count)]


def load_targets(guided: bool) -> None:
    if guided:
        import atheris

        watched = ["quotewire", "quotewire_runtime", "websockets"]
        quietly = contextlib.redirect_stderr(io.StringIO())  # it names every module
        with quietly, atheris.instrument_imports(include=watched):
            import fuzz.targets
    import fuzz.targets  # noqa: F401


def run(name: str, seconds: float, guided: bool) -> tuple[int, bytes | None]:
    """The number of inputs tried, and the first that failed, hung or crashed the interpreter."""
    context = multiprocessing.get_context("fork")
    runs, size = context.RawValue("q", 0), context.RawValue("q", 0)
    current = context.RawArray("c", MAX_INPUT)
    child = context.Process(target=_child, args=(name, seconds, guided, runs, current, size))
    child.start()
    child.join(seconds + HANG_SECONDS)
    failed = child.exitcode != 0
    child.kill()
    return runs.value, bytes(current.raw[: size.value]) if failed else None


def _child(name: str, seconds: float, guided: bool, runs: Any, current: Any, size: Any) -> None:
    from fuzz.targets import failure_of

    deadline = time.monotonic() + seconds

    def one(data: bytes) -> None:
        if runs.value and time.monotonic() > deadline:
            os._exit(0)
        current.raw, size.value = data[:MAX_INPUT], min(len(data), MAX_INPUT)
        runs.value += 1
        if failure_of(name, data[:MAX_INPUT]):
            os._exit(1)

    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    if guided:
        import atheris

        (corpus := CORPUS / name).mkdir(parents=True, exist_ok=True)
        for number, data in enumerate(seeded_inputs(name, SEED_INPUTS)):
            (corpus / f"seed-{number}").write_bytes(data)
        atheris.Setup([sys.argv[0], str(corpus), f"-max_len={MAX_INPUT}", "-len_control=0"], one)
        atheris.Fuzz()
    else:
        from hypothesis import HealthCheck, given, settings, strategies

        inputs = strategies.binary(max_size=60) | strategies.binary(
            min_size=300, max_size=MAX_INPUT
        )
        endless = settings(
            max_examples=10**9,
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
        )
        endless(given(inputs)(one))()


def minimise(name: str, data: bytes, seconds: float = 10) -> bytes:
    """Cut and zero ever smaller pieces, for as long as the same kind of error comes."""
    from fuzz.targets import failure_of

    kind, deadline = type(failure_of(name, data)), time.monotonic() + seconds
    step = (
        0 if name in ("simulation", "fleet") or kind is type(None) else len(data)
    )  # a seed has no parts
    while step and time.monotonic() < deadline:
        for at in reversed(range(0, len(data), step)):
            head, piece, tail = data[:at], data[at : at + step], data[at + step :]
            for smaller in (head + tail, head + bytes(len(piece)) + tail):
                if (
                    smaller != data
                    and time.monotonic() < deadline
                    and type(failure_of(name, smaller)) is kind
                ):
                    data = smaller
                    break
        step //= 2
    return data


def save_failure(name: str, data: bytes) -> Path:
    FAILURES.mkdir(exist_ok=True)
    path = FAILURES / f"{name}.{hashlib.sha256(data).hexdigest()[:12]}"
    path.write_bytes(data)  # first, in case running it again hangs or crashes
    context = multiprocessing.get_context("fork")
    child = context.Process(target=lambda: path.write_bytes(minimise(name, data)))
    child.start()
    child.join(HANG_SECONDS)
    child.kill()
    with contextlib.suppress(ValueError):
        return path.relative_to(Path.cwd())
    return path
