"""Loads a user's strategy, and lets one that is slow or async answer later."""

import importlib
import importlib.util
import inspect
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from types import FrameType, ModuleType
from typing import Any, cast

import trio

from quotewire import DEFER, Session, UsageError
from quotewire._core.answers import describe_failure
from quotewire_runtime._base import forks as _forks
from quotewire_runtime._net.driver import Driver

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
    except BaseException as error:
        raise UsageError(f"{key}: loading {source} failed: {describe_failure(error)}") from None
    strategy: AnyStrategy = getattr(module, name, None)  # type: ignore[assignment]
    if not callable(strategy):
        raise UsageError(f"{key}: {source} has no function called {name}")
    return strategy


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
        spec.loader.exec_module(module)
    return sys.modules[name]


def _is_importable_as(name: str, path: Path) -> bool:
    try:
        spec = importlib.util.find_spec(name) if name.isidentifier() else None
    except ValueError:
        return False
    return bool(spec and spec.origin and Path(spec.origin).resolve() == path.resolve())


def is_async(strategy: AnyStrategy) -> bool:
    return any(map(inspect.iscoroutinefunction, (strategy, type(strategy).__call__)))


class Interrupted(BaseException):
    """Raised inside a strategy that holds the loop while there are quotes to cancel."""


class Adapter:
    """Stands between an engine and a user's function. The bot sets `driver` and `nursery`."""

    driver: Driver
    nursery: trio.Nursery  # not the driver's, which a stuck call would keep from ending

    def __init__(self, strategy: AnyStrategy) -> None:
        self._strategy = strategy
        self._running = 0
        self.price: AnyStrategy = self._start_task if is_async(strategy) else self._call_inline

    def _call_inline(self, rfq: Any) -> Any:
        try:
            answer = self._strategy(rfq)
        except BaseException as error:  # a real Ctrl-C goes to our handler, so this is its own
            return _failure(error)
        if monotonic() - self.driver.input_at < SLOW or answer is DEFER:
            return answer
        self._answer(rfq, answer)
        return DEFER

    def _start_task(self, rfq: Any) -> Any:
        if self._running >= MAX_RUNNING:
            raise RuntimeError(f"{MAX_RUNNING} calls of the strategy are still running")
        self._running += 1
        self.nursery.start_soon(self._await_answer, rfq)
        return DEFER

    async def _await_answer(self, rfq: Any) -> None:
        answer: object = TimeoutError("the RFQ expired first")
        now_ms = cast(Session, self.driver.engine).venue_time_ms
        with trio.move_on_after(max((rfq.expires_at_ms - now_ms) / 1000, 0)):
            try:
                answer = await self._call_async(rfq)
            except BaseException as error:
                await trio.lowlevel.checkpoint_if_cancelled()  # if that is what it was
                answer = _failure(error)
        self._running -= 1
        self.driver.check_in()
        self._deliver(rfq, answer)

    async def _call_async(self, rfq: Any) -> object:
        return await self._strategy(rfq)

    def _answer(self, rfq: Any, answer: object) -> None:
        # Apart from _call_inline, whose every call would otherwise pay for the closure's cells.
        self.driver.follow_up(lambda: self._deliver(rfq, answer))

    def _deliver(self, rfq: Any, answer: object) -> None:
        self.driver.call(self.driver.engine.answer, rfq.request_id, answer, asked=rfq)  # type: ignore[attr-defined]


def _failure(error: BaseException) -> BaseException:
    if _forks.is_a_child():  # its own fork is leaving, and must not carry on as a second bot
        os._exit(error.code if isinstance(error, SystemExit) and type(error.code) is int else 1)
    return error


def interrupter() -> Callable[[], None]:
    """Returns what another thread calls to raise `Interrupted` in a strategy, if one is running."""
    main = threading.main_thread()
    if threading.current_thread() is not main:
        return lambda: None
    callers = (Adapter._call_inline.__code__, Adapter._call_async.__code__)

    def on_signal(_: int, frame: FrameType | None) -> None:
        while frame is not None:
            if frame.f_code in callers:
                raise Interrupted("it held the loop while quotes had to be cancelled")
            frame = frame.f_back

    signal.signal(signal.SIGURG, on_signal)
    return lambda: signal.pthread_kill(main.ident or 0, signal.SIGURG)
