"""Loads a user's strategy, and lets one that is slow or async answer later."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from types import ModuleType
from typing import Any

import trio

from quotewire import DEFER, UsageError
from quotewire._strategy import describe_failure
from quotewire_runtime._driver import Driver

SLOW = 0.002  # an answer that took longer is checked again, against the clock and the kill switch
MAX_RUNNING = 4096

AnyStrategy = Callable[[Any], Any]


def load_strategy(spec: str, directory: Path, key: str) -> AnyStrategy:
    source, _, name = (part.strip() for part in spec.rpartition(":"))
    if not source or not name.isidentifier():
        raise UsageError(f'{key}: write "file.py:function" or "module:function", not {spec!r}')
    is_file = source.endswith(".py")
    if is_file and not (directory / source).is_file():
        raise UsageError(f"{key}: there is no file {directory / source}")
    # So that it can import its neighbours; last, so that none of them hides a library.
    sys.path.append(str((directory / source).parent if is_file else directory))
    try:
        module = _run_file(directory / source) if is_file else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise UsageError(f"{key}: loading {source} failed: {describe_failure(error)}") from None
    strategy: AnyStrategy = getattr(module, name, None)  # type: ignore[assignment]
    if not callable(strategy):
        raise UsageError(f"{key}: {source} has no function called {name}")
    return strategy


def _run_file(path: Path) -> ModuleType:
    name = f"quotewire_strategy_{abs(hash(path.resolve())):x}"
    if name not in sys.modules:  # two venues may share one file, and so its state
        spec = importlib.util.spec_from_file_location(name, path)
        if spec is None or spec.loader is None:
            raise ImportError("not a Python file")
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return sys.modules[name]


def is_async(strategy: AnyStrategy) -> bool:
    return any(map(inspect.iscoroutinefunction, (strategy, type(strategy).__call__)))


class Adapter:
    """Stands between an engine and a user's function. `driver` is set once there is one."""

    driver: Driver

    def __init__(self, strategy: AnyStrategy) -> None:
        self._strategy = strategy
        self._running = 0
        self.price: AnyStrategy = self._start_task if is_async(strategy) else self._call_inline

    def _call_inline(self, rfq: Any) -> Any:
        answer = self._strategy(rfq)
        if monotonic() - self.driver.input_at < SLOW or answer is DEFER:
            return answer
        self._answer(rfq, answer)
        return DEFER

    def _start_task(self, rfq: Any) -> Any:
        if self._running >= MAX_RUNNING:
            raise RuntimeError(f"{MAX_RUNNING} calls of the strategy are still running")
        self._running += 1
        self.driver.nursery.start_soon(self._await_answer, rfq)
        return DEFER

    async def _await_answer(self, rfq: Any) -> None:
        answer: object = TimeoutError("the RFQ expired first")
        seconds_left = (rfq.expires_at_ms - self.driver.engine.now.wall_ms) / 1000
        try:
            with trio.move_on_after(max(seconds_left, 0)):
                answer = await self._strategy(rfq)
        except (Exception, SystemExit) as error:
            answer = error
        finally:
            self._running -= 1
        self.driver.check_in()
        self._deliver(rfq, answer)

    def _answer(self, rfq: Any, answer: object) -> None:
        # Apart from _call_inline, whose every call would otherwise pay for the closure's cells.
        self.driver.follow_up(lambda: self._deliver(rfq, answer))

    def _deliver(self, rfq: Any, answer: object) -> None:
        self.driver.call(self.driver.engine.answer, rfq.request_id, answer)  # type: ignore[attr-defined]
