"""Finds an `await` of asyncio in a strategy's source. It can only fail, as the bot runs on trio."""

import ast
import inspect
import textwrap
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any


def asyncio_awaited_by(function: Any, seen: set[object] | None = None) -> str | None:
    """Its name, like "asyncio.sleep". Helpers in the same module are searched too."""
    seen = set() if seen is None else seen
    while isinstance(function, partial):
        function = function.func
    if not (inspect.isroutine(function) or inspect.isclass(function)):
        function = function.__call__
    if _module_of(function).partition(".")[0] == "asyncio":
        return f"asyncio.{function.__name__}"
    with suppress(OSError, TypeError, ValueError, SyntaxError, AttributeError):  # no source to read
        owner, function = getattr(function, "__self__", None), inspect.unwrap(function)
        if function.__code__ in seen or not inspect.iscoroutinefunction(function):
            return None
        seen.add(function.__code__)
        [definition] = ast.parse(textwrap.dedent(inspect.getsource(function))).body
        imported = _imports_in(definition)
        names = ChainMap({"self": owner}, inspect.getclosurevars(function).nonlocals)  # type: ignore[arg-type]
        names.maps.append(function.__globals__)
        for call in _awaited_calls(definition):
            path = ast.unparse(call.func).split(".")
            if imported.get(path[0], "").partition(".")[0] == "asyncio":
                return ".".join([imported[path[0]], *path[1:]])
            callee = _look_up(path, names)
            near = _module_of(callee).partition(".")[0] == "asyncio"
            if (near or _module_of(callee) == function.__module__) and (
                used := asyncio_awaited_by(callee, seen)
            ):
                return used
    return None


def _awaited_calls(node: ast.AST) -> Iterator[ast.Call]:
    """Not those in a branch, which may be for another program, nor those of an inner function."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Await) and isinstance(child.value, ast.Call):
            yield child.value
        elif isinstance(child, ast.AsyncWith):
            opened = (item.context_expr for item in child.items)
            yield from (each for each in opened if isinstance(each, ast.Call))
        if not isinstance(child, ast.If | ast.IfExp | ast.Match | ast.AsyncFunctionDef):
            yield from _awaited_calls(child)


def _imports_in(definition: ast.AST) -> dict[str, str]:
    imported: dict[str, str] = {}
    for node in ast.walk(definition):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {each.asname or each.name: prefix + each.name for each in node.names}
    return imported


def _look_up(path: list[str], names: Mapping[str, Any]) -> object:
    found = names.get(path[0])
    for name in path[1:]:
        if isinstance(inspect.getattr_static(found, name, None), property):
            return None  # reading it would run the user's code
        found = getattr(found, name, None)
    return found


def _module_of(function: object) -> str:
    return getattr(function, "__module__", None) or ""
