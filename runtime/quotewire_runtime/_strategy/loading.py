"""Finds the object that a config's `strategy` names."""

import ast
import difflib
import filecmp
import importlib
import importlib.util
import sys
from contextlib import suppress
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
    _refuse_namesakes(Path(folder), _imports_of(directory / source) if is_file else [source], key)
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


def _imports_of(path: Path) -> list[str]:
    with suppress(OSError, SyntaxError, ValueError):  # loading it will say what is wrong
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        plain = (each.name for node in nodes if isinstance(node, ast.Import) for each in node.names)
        return [*plain, *(node.module or "" for node in nodes if isinstance(node, ast.ImportFrom))]
    return []


def _refuse_namesakes(folder: Path, modules: list[str], key: str) -> None:
    """A process has one module of each name, so a strategy could get another strategy's helper."""
    libraries = (Path(sys.prefix).resolve(), Path(sys.base_prefix).resolve())
    for name in {module.partition(".")[0] for module in modules}:
        own = next(
            (p for p in (folder / f"{name}.py", folder / name / "__init__.py") if p.is_file()), None
        )
        if own is None or (found := _file_of(name)) is None:
            continue
        if not (
            any(map(found.is_relative_to, libraries)) or filecmp.cmp(found, own, shallow=False)
        ):
            raise UsageError(
                f"{key}: `import {name}` would give {found}, and not {own}; rename one"
            )


def _file_of(name: str) -> Path | None:
    """What importing it would load."""
    try:
        spec = importlib.util.find_spec(name) if name.isidentifier() else None
    except ValueError:
        return None
    found = Path(spec.origin).resolve() if spec and spec.origin and spec.has_location else None
    return found if found and found.is_file() else None


def _run_file(path: Path) -> ModuleType:
    # Under its own name if that is free, since a spawned worker has to import it again.
    name = path.stem
    if _file_of(name) != path.resolve():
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
