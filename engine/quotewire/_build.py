"""Chooses, on import, between the compiled modules and the Python that they were made from.

The compiled ones are kept apart from their sources, so Python finds them only through the finder
here. They call each other's C, so it is all of them or none.
"""

import ctypes
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterable
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, spec_from_file_location

VERSION = "0.1.0"
_ABI = sysconfig.get_config_var("SOABI") or "unknown"
DIRECTORY = os.path.join(os.path.dirname(__file__), "_compiled", _ABI)
MANIFEST = "sources"  # a line for each source file: its fingerprint, and its path
SIZES = "sizes"  # a line for each binary: its size, and its name
WHY_NOT_BUILT = os.path.join(os.path.dirname(__file__), "_compiled", "why_not")  # in a pure wheel

BY_CHOICE = "QUOTEWIRE_PURE asked for it"

why_pure: str | None = "it has not been looked for"


def build_name() -> str:
    return "compiled" if why_pure is None else "pure"


def describe_build() -> str:
    if why_pure is None:
        return "the compiled build"
    return f"the pure build, which is slower: {why_pure}"


def is_set(variable: str) -> bool:
    return os.environ.get(variable, "").strip().lower() not in ("", "0", "false", "no", "off")


def fingerprint(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return hashlib.sha256(file.read()).hexdigest()


def binary_of(source: str, directory: str = DIRECTORY) -> str:
    return os.path.join(directory, f"{_module_of(source)}.so")


def use_compiled_if_possible() -> None:
    global why_pure
    why_pure = BY_CHOICE if is_set("QUOTEWIRE_PURE") else _load()


def _load() -> str | None:
    """Returns what stands in the way."""
    fingerprints = _read_table(MANIFEST)
    if not fingerprints:
        return "".join(_read_lines(WHY_NOT_BUILT)) or (
            "it was installed with no C code for this Python; get a C compiler and Python's "
            "headers, and run `pip install --force-reinstall --no-cache-dir` on its source"
        )
    for source, expected in fingerprints.items():
        if not _is_as_compiled(source, expected):
            return f"{source} has changed since the build; install Quotewire again"
    sizes = _read_table(SIZES)
    try:
        for binary in set(map(binary_of, fingerprints)):
            name = os.path.basename(binary)
            if _is_cut_short(binary, sizes.get(name, "")):
                raise OSError(f"{name} is cut short")
            ctypes.CDLL(binary)
    except OSError as error:
        return f"its C code does not load here ({error}); install Quotewire again"
    sys.meta_path.insert(0, _Finder(fingerprints))
    return None


def _read_lines(path: str) -> list[str]:
    try:
        with open(path, errors="replace") as file:
            return file.read().splitlines()
    except OSError:
        return []


def _read_table(name: str) -> dict[str, str]:
    rows = (line.partition(" ") for line in _read_lines(os.path.join(DIRECTORY, name)))
    return {key: value for value, _, key in rows}


def _is_cut_short(binary: str, size: str) -> bool:
    """Loading such a file kills the process."""
    return size.isdecimal() and os.path.getsize(binary) < int(size)


def _is_as_compiled(source: str, expected: str) -> bool:
    """An edit to a rule must never be hidden by an older binary."""
    package, _, within = source.partition("/")
    try:
        if (spec := find_spec(package)) is None or spec.origin is None:
            return False
        path = os.path.join(os.path.dirname(spec.origin), within)
        return fingerprint(path) == expected
    except (OSError, ImportError, ValueError):
        return False


def _module_of(source: str) -> str:
    return source.rpartition(".")[0].replace("/", ".")


class _Finder:
    def __init__(self, sources: Iterable[str]) -> None:
        self._binaries = {_module_of(source): binary_of(source) for source in sources}

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        binary = self._binaries.get(name)
        return None if binary is None else spec_from_file_location(name, binary)
