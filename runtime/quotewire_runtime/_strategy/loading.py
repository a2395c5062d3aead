"""Finds the object that a config's `strategy` names."""

import difflib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from quotewire import UsageError
from quotewire._host import describe_failure


def load_strategy(spec: str, directory: Path, key: str) -> object:
    source, _, name = (part.strip() for part in spec.rpartition(":"))
    if not source or not all(part.isidentifier() for part in name.split(".")):
        raise UsageError(
            f'{key}: write "file.py:function", "file.py:Class" or "module:name", not {spec!r}'
        )
    is_file = source.endswith(".py")
    if is_file and not (directory / source).is_file():
        raise UsageError(f"{key}: there is no file {directory / source}")
    # So that it can import its neighbours; last, so that none of them hides a library.
    if (folder := str((directory / source).parent if is_file else directory)) not in sys.path:
        sys.path.append(folder)
    found: object
    try:
        found = _run_file(directory / source) if is_file else importlib.import_module(source)
        for part in name.split("."):
            owner, found = found, getattr(found, part, None)
            if found is None:
                break
    except BaseException as error:
        raise UsageError(f"{key}: loading {source} failed: {describe_failure(error)}") from None
    if found is None:
        hint = "".join(
            f"; did you mean {n}?" for n in difflib.get_close_matches(part, dir(owner), 1)
        )
        raise UsageError(f"{key}: {source} has no function called {name}, and no such class{hint}")
    return found


def _run_file(path: Path) -> ModuleType:
    # Under its own name if that is free, since a spawned worker has to import it again.
    name = path.stem
    if not _is_importable_as(name, path):
        name = f"quotewire_strategy_{abs(hash(path.resolve())):x}"
    if name not in sys.modules:  # two venues may share one file, and so its state
        spec = importlib.util.spec_from_file_location(name, path)
        if spec is None or spec.loader is None:
            raise ImportError("not a Python file")
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]  # or a second try would find it half made
            raise
    return sys.modules[name]


def _is_importable_as(name: str, path: Path) -> bool:
    try:
        spec = importlib.util.find_spec(name) if name.isidentifier() else None
    except ValueError:
        return False
    return bool(spec and spec.origin and Path(spec.origin).resolve() == path.resolve())
