"""Compiles every module that has a `.pxd` beside it. `quotewire._build` loads the result.

pip runs this as a hook. `python hatch_build.py` brings a checkout up to date.
"""

import hashlib
import os
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).resolve().parent
SOURCE_ROOTS = (ROOT / "engine", ROOT / "runtime")
# Run and not imported, since the package's dependencies are not installed yet.
LOADER = runpy.run_path(str(ROOT / "engine/quotewire/_build.py"))
IN_PLACE = Path(LOADER["DIRECTORY"])
# Annotations are for mypy. Only a `.pxd` or a `.pyx` gives anything a C type.
DIRECTIVES = "language_level=3,annotation_typing=False,auto_pickle=False,always_allow_keywords=True"


class CannotCompile(Exception):
    pass


def compile_all(output: Path) -> None:
    """All or nothing, as compiled modules call each other's C."""
    if sys.byteorder != "little" or os.name != "posix":
        raise CannotCompile("the kernels need a little-endian POSIX system")
    headers = [(root, path) for root in SOURCE_ROOTS for path in sorted(root.rglob("*.pxd"))]
    sources = {
        path.relative_to(root).as_posix(): LOADER["fingerprint"](path)
        for root, header in headers
        for path in (header.with_suffix(suffix) for suffix in (".py", ".pxd", ".pyx"))
        if path.exists()
    }
    shared = [Path(__file__).read_bytes(), *(header.read_bytes() for _, header in headers)]
    recipe = hashlib.sha256(b"".join(shared) + " ".join(_compiler()).encode()).hexdigest()
    if _read(output / "recipe") != recipe:
        shutil.rmtree(output, ignore_errors=True)
    manifest = output / LOADER["MANIFEST"]
    built = _read(manifest).splitlines()
    lines = {name: f"{fingerprint} {name}" for name, fingerprint in sources.items()}
    stale = {
        name.rpartition(".")[0]
        for name, line in lines.items()
        if line not in built or not Path(LOADER["binary_of"](name, output)).exists()
    }
    output.mkdir(parents=True, exist_ok=True)
    if stale:
        manifest.unlink(missing_ok=True)
        with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:
            _try_the_compiler(Path(scratch))
            list(pool.map(lambda stem: _compile(stem, Path(scratch), output), sorted(stale)))
        (output / "recipe").write_text(recipe)
        sizes = (f"{binary.stat().st_size} {binary.name}" for binary in output.glob("*.so"))
        (output / LOADER["SIZES"]).write_text("\n".join(sorted(sizes)))
        manifest.write_text("\n".join(lines.values()))


def _compile(stem: str, scratch: Path, output: Path) -> None:
    [root] = (root for root in SOURCE_ROOTS if (root / f"{stem}.pxd").exists())
    source = f"{stem}.pyx" if (root / f"{stem}.pyx").exists() else f"{stem}.py"
    c_file, includes = scratch / f"{stem.replace('/', '.')}.c", (f"-I{r}" for r in SOURCE_ROOTS)
    _run([sys.executable, "-m", "cython", "-X", DIRECTIVES, *includes, source, "-o", c_file], root)
    # Moved into place, as a running bot may have the old file mapped.
    binary = Path(LOADER["binary_of"](source, output))
    _run([*_compiler(), c_file, "-o", binary.with_suffix(".new")], scratch)
    binary.with_suffix(".new").replace(binary)


def _try_the_compiler(scratch: Path) -> None:
    """So that an install without one does not first wait for Cython."""
    (scratch / "trial.c").write_text("#include <Python.h>\n")
    _run([*_compiler(), "trial.c", "-o", "trial.so"], scratch)


def _compiler() -> list[str]:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if "CC" not in os.environ and not shutil.which(compiler[0]):
        compiler = ["cc"]  # Python was built on another machine, with another compiler
    link = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
    options = ["-O2", "-DNDEBUG", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-fvisibility=hidden"]
    options += ["-ffp-contract=off"]  # so that floats round as Python's do
    options += ["-fno-plt"] if sys.platform == "linux" else []
    include = f"-I{sysconfig.get_path('include')}"
    return [*compiler, *link, *options, include, *shlex.split(os.environ.get("CFLAGS", ""))]


def _run(command: list[Any], directory: Path) -> None:
    try:
        done = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    except OSError as error:
        raise CannotCompile(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode:
        raise CannotCompile(f"{command[0]} failed\n{done.stdout}{done.stderr}".strip())


def _read(path: Path) -> str:
    return path.read_text() if path.exists() else ""


class Hook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        demanded = LOADER["is_set"]("QUOTEWIRE_REQUIRE_COMPILED")
        self._scratch = tempfile.TemporaryDirectory()  # lasts until the wheel is written
        output = IN_PLACE if version == "editable" else Path(self._scratch.name)
        why_not = self._compile(output, demanded)
        if version == "editable":
            return
        if why_not:
            (note := output / "why_not").write_text(why_not)
            within = Path(LOADER["WHY_NOT_BUILT"]).relative_to(SOURCE_ROOTS[0])
            build_data["force_include"][str(note)] = str(within)
            return
        build_data.update(pure_python=False, infer_tag=True)
        within = IN_PLACE.relative_to(SOURCE_ROOTS[0])
        for path in (output / LOADER["MANIFEST"], output / LOADER["SIZES"], *output.glob("*.so")):
            build_data["force_include"][str(path)] = str(within / path.name)

    def _compile(self, output: Path, demanded: bool) -> str | None:
        """Returns why the build is pure, if it is."""
        if LOADER["is_set"]("QUOTEWIRE_PURE") and not demanded:
            return str(LOADER["BY_CHOICE"])
        try:
            compile_all(output)
        except (CannotCompile, OSError) as error:
            if demanded:
                raise SystemExit(f"QUOTEWIRE_REQUIRE_COMPILED is set, but {error}") from None
            self.app.display_warning(f"Installing the pure version of Quotewire, as {error}")
            return (
                f"it could not be compiled ({str(error).splitlines()[0]}). That needs a C compiler "
                "and Python's headers; to see the whole error, set QUOTEWIRE_REQUIRE_COMPILED=1 "
                "and run `pip install --force-reinstall --no-cache-dir` on its source"
            )
        return None


if __name__ == "__main__":
    try:
        compile_all(IN_PLACE)
    except CannotCompile as error:
        sys.exit(f"cannot compile: {error}")
