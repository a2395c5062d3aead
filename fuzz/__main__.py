import argparse
import importlib.util
import json
import multiprocessing
import sys
import time
import traceback
from functools import partial
from pathlib import Path

from fuzz import runner

Report = dict[str, dict[str, int]]


def main() -> int:
    started = time.monotonic()
    parser = argparse.ArgumentParser(
        prog="python -m fuzz", description="Fuzz Quotewire, in memory."
    )
    parser.add_argument("targets", nargs="*", help="default: all")
    parser.add_argument("--seconds", type=float, default=60, help="in total (default 60)")
    parser.add_argument("--json", action="store_true", help="print the counts as JSON")
    parser.add_argument("--hypothesis", action="store_true", help="even if atheris is installed")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--seeded", type=int, metavar="N", help="N fixed inputs for each target")
    mode.add_argument("--simulate", type=int, metavar="N", help="simulation seeds 0 to N-1")
    mode.add_argument("--replay", type=Path, metavar="FILE", help="run a saved failure again")
    mode.add_argument("--mutants", action="store_true", help="plant bugs, and count those caught")
    options = parser.parse_args()
    if options.mutants:
        return _hunt_mutants()
    timed = options.seeded is None and options.simulate is None and not options.replay
    guided = timed and not options.hypothesis and importlib.util.find_spec("atheris") is not None
    runner.load_targets(guided)
    from fuzz.targets import TARGETS

    names = (
        [options.replay.name.partition(".")[0]] if options.replay else options.targets or [*TARGETS]
    )
    if unknown := set(names) - set(TARGETS):
        parser.error(f"no target {min(unknown)}; choose from {', '.join(TARGETS)}")
    if options.replay:
        if not options.replay.is_file():
            parser.error(f"no file {options.replay}")
        return _replay(names[0], options.replay.read_bytes())

    if timed:
        report = _fuzz(names, started + options.seconds, guided)
    elif options.simulate is not None:
        report = _simulate("fleet" if names == ["fleet"] else "simulation", options.simulate)
    else:
        report = _run_fixed({name: runner.seeded_inputs(name, options.seeded) for name in names})
    if options.json:
        print(json.dumps(report))
    else:
        for name, counts in report.items():
            print(f"{name:<18}{counts['runs']:>12,} runs{counts['failures']:>4} failures")
    return int(any(counts["failures"] for counts in report.values()))


def _fuzz(names: list[str], deadline: float, guided: bool) -> Report:
    report = {}
    print(f"fuzzing with {'atheris' if guided else 'Hypothesis'}", file=sys.stderr)
    for done, name in enumerate(names):
        runs, failed = runner.run(name, (deadline - time.monotonic()) / (len(names) - done), guided)
        report[name] = {"runs": runs, "failures": int(failed is not None)}
        if failed is not None:
            _save(name, failed)
    return report


def _simulate(name: str, seeds: int) -> Report:
    failures = 0
    with multiprocessing.Pool() as pool:
        for seed, error in enumerate(pool.imap(partial(_failure_of_seed, name), range(seeds), 4)):
            if error:
                failures += 1
                print(f"FAILED seed {seed}: {error:.120}", file=sys.stderr)
                _save(name, seed.to_bytes(4))
    return {name: {"runs": seeds, "failures": failures}}


def _failure_of_seed(name: str, seed: int) -> str | None:
    from fuzz.targets import failure_of

    error = failure_of(name, seed.to_bytes(4))
    return repr(error) if error else None


def _run_fixed(inputs: dict[str, list[bytes]]) -> Report:
    """Stops at the first failure."""
    from fuzz.targets import failure_of

    report = {name: {"runs": 0, "failures": 0} for name in inputs}
    for row in zip(*inputs.values(), strict=True):  # in turn, so that an easy failure comes early
        for name, data in zip(inputs, row, strict=True):
            report[name]["runs"] += 1
            if error := failure_of(name, data):
                report[name]["failures"] += 1
                print(f"FAILED {name}: {error!r:.120}", file=sys.stderr)
                return report
    return report


def _save(name: str, data: bytes) -> None:
    path = runner.save_failure(name, data)
    print(f"{name} failed; see it again with: python -m fuzz --replay {path}", file=sys.stderr)


def _replay(name: str, data: bytes) -> int:
    from fuzz.targets import failure_of

    if error := failure_of(name, data):
        traceback.print_exception(error)
        return 1
    print("it passes")
    return 0


def _hunt_mutants() -> int:
    from fuzz.mutants import MUTANTS, hunt

    caught = 0
    for name, failure in hunt():
        caught += failure is not None
        print(f"{name:<44}{failure or 'NOT CAUGHT'}", flush=True)
    print(f"{caught} of {len(MUTANTS)} caught")
    return int(caught < len(MUTANTS))


if __name__ == "__main__":
    try:
        raise SystemExit(main())
    except ModuleNotFoundError as missing:
        sys.exit(f"{missing}; run `make fuzz`, or pip install -e '.[test]'")
