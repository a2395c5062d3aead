"""Which build runs, how it says so, and that both builds decide the same."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from fuzz import twins
from quotewire import _build

ROOT = Path(__file__).parents[1]
IS_COMPILED = _build.why_pure is None
when_compiled = pytest.mark.skipif(not IS_COMPILED, reason=_build.describe_build())
TRACE = """
import hashlib
from fuzz import cast
from quotewire.longshot import Limits
from quotewire.testing import LongshotVenue, World

for seed in range(4):
    venue = LongshotVenue(1 + seed % 2, seed=seed, rfqs_per_second=20)
    venue.faults.garbage = venue.faults.lose = venue.faults.repeat = 0.02
    world, actions = World(venue, seed=seed), []
    limits = Limits(total=10**10, per_market=10**9 // (1 + seed), per_taker=2 * 10**9)
    world.add(cast.new_maker(venue, limits=limits), actions.append)
    world.run(20)
    words = [getattr(each, "text", None) or repr(each) for each in actions]
    print(sum('"quote"' in each for each in words), hashlib.sha256(str(words).encode()).hexdigest())
"""


def python(*args, cwd=ROOT, **environment):
    ours = {name: value for name, value in os.environ.items() if "QUOTEWIRE" not in name}
    return subprocess.run(
        [sys.executable, *args], env=ours | environment, cwd=cwd, capture_output=True, text=True
    )


def version(**environment):
    done = python("-m", "quotewire_runtime", "--version", **environment)
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


@pytest.fixture
def copy(tmp_path):
    for part in ("engine", "runtime"):
        shutil.copytree(ROOT / part, tmp_path / part)
    for name in ("pyproject.toml", "hatch_build.py", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


@pytest.mark.skipif(not _build.is_set("QUOTEWIRE_REQUIRE_COMPILED"), reason="it is not demanded")
def test_the_build_is_compiled_where_that_is_demanded():
    assert version() == (f"quotewire {_build.VERSION} compiled\n", "")


@when_compiled
def test_every_module_with_a_header_runs_as_c_and_every_kernel_is_fuzzed():
    def modules(suffix):
        paths = (path for part in ("engine", "runtime") for path in (ROOT / part).rglob(suffix))
        return {".".join(path.relative_to(ROOT).with_suffix("").parts[1:]) for path in paths}

    files = [__import__(name, fromlist=["_"]).__file__ for name in modules("*.pxd")]
    assert {Path(file).suffix for file in files} == {".so"}
    assert modules("*.pyx") == set(twins.KERNELS.values())
    assert {twins.twins_of(kernel)[1].__file__[-3:] for kernel in twins.KERNELS} == {".py"}


@when_compiled
@pytest.mark.parametrize(("value", "name"), [("1", "pure"), ("true", "pure"), ("0", "compiled")])
def test_a_variable_turns_compiled_code_off(value, name):
    assert version(QUOTEWIRE_PURE=value) == (f"quotewire {_build.VERSION} {name}\n", "")


def edit(path):
    path.write_text(path.read_text() + "\n")


@when_compiled
@pytest.mark.parametrize(
    ("pattern", "spoil", "cause"),
    [
        ("_quoter.py", edit, "longshot/_quoter.py has changed"),
        ("dispatch.py", edit, "_net/dispatch.py has changed"),
        ("*_quotes.so", Path.unlink, "does not load"),
        ("*.pipe.so", lambda path: path.write_text("?"), "does not load"),
        ("*.bucket.so", lambda path: os.truncate(path, 20_000), "bucket.so is cut short"),
        ("sources", lambda path: path.write_text(""), "get a C compiler"),
        ("_compiled", shutil.rmtree, "get a C compiler"),
    ],
)
def test_a_build_that_is_stale_or_broken_gives_way_to_python(copy, pattern, spoil, cause):
    for path in list(copy.rglob(pattern)):
        spoil(path)
    shown, why = version(PYTHONPATH=f"{copy}/engine:{copy}/runtime")
    assert (shown.split()[-1], cause in why) == ("pure", True)


@when_compiled
def test_both_builds_send_the_same_bytes_and_events():
    compiled, pure = (python("-c", TRACE, QUOTEWIRE_PURE=value) for value in "01")
    assert (compiled.stderr, compiled.stdout) == ("", pure.stdout)
    assert [int(line.split()[0]) > 50 for line in pure.stdout.splitlines()] == [True] * 4


@pytest.mark.parametrize("compiler", ["false", "no-such-compiler"])
def test_without_a_compiler_the_wheel_is_pure_unless_that_is_refused(copy, compiler):
    build = ("-m", "hatchling", "build", "--target", "wheel")
    refused = python(*build, cwd=copy, CC=compiler, QUOTEWIRE_REQUIRE_COMPILED="1")
    assert (refused.returncode, compiler in refused.stderr) == (1, True)
    assert "pure version" in python(*build, cwd=copy, CC=compiler).stderr
    with zipfile.ZipFile(copy / "dist" / f"quotewire-{_build.VERSION}-py3-none-any.whl") as wheel:
        assert [name for name in wheel.namelist() if name.endswith(".so")] == []
        wheel.extractall(copy / "site")
    shown, why = version(PYTHONPATH=str(copy / "site"))
    assert (shown.split()[-1], compiler in why) == ("pure", True)


def test_a_wheel_that_is_pure_by_choice_does_not_complain(copy):
    python("-m", "hatchling", "build", "--target", "wheel", cwd=copy, QUOTEWIRE_PURE="1")
    with zipfile.ZipFile(next((copy / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(copy / "site")
    assert version(PYTHONPATH=str(copy / "site")) == (f"quotewire {_build.VERSION} pure\n", "")


def test_make_finds_a_supported_python_beside_one_that_is_too_new(tmp_path):
    (tmp_path / "python3").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "python3").chmod(0o755)
    (tmp_path / "python3.13").symlink_to(sys.executable)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    command = ["make", "--dry-run", "demo", f"VENV={tmp_path}/venv"]
    steps = subprocess.check_output(command, cwd=ROOT, env=environment)
    assert b"\npython3.13 -m venv" in steps
