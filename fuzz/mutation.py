"""Runs the tests against a seeded sample of cosmic-ray's mutants of the money code."""

import argparse
import ast
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from random import Random

from cosmic_ray import plugins
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code

ROOT = Path(__file__).parent.parent
TIMEOUT = 400
_E, _R = "engine/quotewire/", "runtime/quotewire_runtime/"


def _tests(folder: str, names: str) -> list[str]:
    paths = (Path("tests", folder, name) for name in names.split())
    return [str(path.with_name(f"test_{path.name}.py")) for path in paths]


_ENGINE_TESTS = [
    "tests/engine/longshot/reconcile",
    "tests/engine/risk",
    *_tests("engine/longshot", "gate book proof terms session settlement set_limits"),
    *_tests("engine", "core/clock options/maker fleet/sharing"),
    *_tests("runtime/ledger", "ledger"),
    "tests/test_fuzz.py::test_simulation",
]
_LEDGER_TESTS = [
    "tests/runtime/ledger",
    *_tests("runtime", "net/driver bot/safety formats bot/halt"),
]
_DRIVER_TESTS = _tests("runtime", "net/driver net/network bot/safety net/transports bot/exits")
# The code, and the tests that bear on it, quickest first.
MONEY_CODE = {
    **dict.fromkeys(
        (f"{_E}_risk/book.py", f"{_E}_risk/exposure.py", f"{_E}_risk/daily_loss.py"), _ENGINE_TESTS
    ),
    **dict.fromkeys((f"{_E}longshot/_quoter.py", f"{_E}longshot/_reconcile/*.py"), _ENGINE_TESTS),
    **dict.fromkeys(
        (f"{_R}_ledger/journal.py", f"{_R}_ledger/database.py", f"{_R}_ledger/schema.py"),
        _LEDGER_TESTS,
    ),
    **dict.fromkeys((f"{_R}_ledger/bookkeeper.py", f"{_R}_ledger/switch.py"), _LEDGER_TESTS),
    **dict.fromkeys(
        (f"{_R}_ledger/controls.py", f"{_R}_ledger/ledger.py", f"{_R}_venues/longshot/journal.py"),
        _LEDGER_TESTS,
    ),
    **dict.fromkeys(
        (
            f"{_R}_net/driver.py",
            f"{_R}_net/dispatch.py",
            f"{_R}_net/network.py",
            f"{_R}_net/http.py",
        ),
        _DRIVER_TESTS,
    ),
}
# Slips that a person might make. The rest, like `+` to `<<`, mostly crash and flatter the score.
_OPERATORS = re.compile(
    r"core/(ReplaceBinaryOperator_(Add_Sub|Sub_Add|Mul_FloorDiv|FloorDiv_Mul|Div_Mul|BitOr_BitAnd)"
    r"|ReplaceComparisonOperator_(Eq_NotEq|NotEq_Eq|Is_IsNot|IsNot_Is|(Lt|Gt)E?_(Lt|Gt)E?)"
    r"|ReplaceUnaryOperator_Delete_(Not|USub)|AddNot|Replace(TrueWithFalse|FalseWithTrue)"
    r"|Replace(AndWithOr|OrWithAnd|BreakWithContinue|ContinueWithBreak)"
    r"|NumberReplacer|ExceptionReplacer|ZeroIterationForLoop)"
)


@dataclass(frozen=True)
class Mutant:
    file: str
    line: int
    operator: str
    occurrence: int
    tests: tuple[str, ...]

    def source(self, root: Path) -> str:
        operator = plugins.get_operator(self.operator)()
        return str(mutate_code((root / self.file).read_text(), operator, self.occurrence))


def _body_spans(source: str) -> list[tuple[tuple[int, int], tuple[int, int]]]:
    """Where functions' statements are, less their annotations. Tuning constants lie outside."""
    spans = []
    for function in ast.walk(ast.parse(source)):
        for node in (
            function.body if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef) else ()
        ):
            part = node.value if isinstance(node, ast.AnnAssign) else node
            if part is not None and not isinstance(part, ast.FunctionDef):
                end = (part.end_lineno or 0, part.end_col_offset or 0)
                spans.append(((part.lineno, part.col_offset), end))
    return spans


def sample(root: Path, count: int, seed: int) -> list[Mutant]:
    """Places are drawn evenly, and then one of the changes that fit each."""
    places = defaultdict(list)
    for pattern, tests in MONEY_CODE.items():
        for path in sorted(root.glob(pattern)):
            file, source = str(path.relative_to(root)), path.read_text()
            nodes, spans = list(ast_nodes(get_ast(source))), _body_spans(source)
            for name in sorted(filter(_OPERATORS.fullmatch, plugins.operator_names())):
                operator = plugins.get_operator(name)()
                starts = (start for node in nodes for start, _ in operator.mutation_positions(node))
                for occurrence, start in enumerate(starts):
                    if any(low <= start < high for low, high in spans):
                        mutant = Mutant(file, start[0], name, occurrence, tuple(tests))
                        places[file, start].append(mutant)
    rng = Random(seed)
    return [rng.choice(places[place]) for place in rng.sample(sorted(places), count)]


def tests_pass(root: Path, tests: tuple[str, ...], change: tuple[str, str] | None = None) -> bool:
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(shutil.copytree(root, Path(directory, "copy")))
        if change:
            (copy / change[0]).write_text(change[1])
        process = subprocess.Popen(
            [sys.executable, "-m", "pytest", "-xq", f"--basetemp={directory}/tmp", *tests],
            env=os.environ | {"PYTHONPATH": f"{copy}/engine:{copy}/runtime", "QUOTEWIRE_PURE": "1"},
            cwd=copy,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        with suppress(subprocess.TimeoutExpired):  # a hang is a failure too
            process.wait(TIMEOUT)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        return process.wait() == 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fuzz.mutation", description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", help="these numbers of the sample")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory, ThreadPoolExecutor(os.cpu_count()) as pool:
        root = Path(directory)  # a copy, so that the source may be edited meanwhile
        for part in ("engine", "runtime", "fuzz", "tests", "docs", "examples"):
            shutil.copytree(ROOT / part, root / part)
        shutil.copy(ROOT / "pyproject.toml", root)
        mutants = dict(enumerate(sample(root, options.count, options.seed)))
        mutants = {number: mutants[number] for number in options.only or mutants}
        changes = {number: (each.file, each.source(root)) for number, each in mutants.items()}
        if not all(pool.map(lambda t: tests_pass(root, t), {m.tests for m in mutants.values()})):
            sys.exit("the tests fail with no mutant, so they prove nothing")
        survived = pool.map(lambda n: tests_pass(root, mutants[n].tests, changes[n]), mutants)
        killed = 0
        for (number, mutant), alive in zip(mutants.items(), survived, strict=True):
            killed += not alive
            line = changes[number][1].splitlines()[mutant.line - 1].strip()
            verdict = "SURVIVED" if alive else "killed"
            print(f"{number:>3} {verdict:<8} {mutant.file}:{mutant.line}: {line}", flush=True)
    print(f"{killed} of {len(mutants)} killed")
    return int(killed < 0.9 * len(mutants))


if __name__ == "__main__":
    raise SystemExit(main())
