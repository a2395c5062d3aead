"""Calls a strategy for an engine, so that it may be slow, async or broken and harm nothing else."""

import os
import signal
import sys
import threading
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from time import monotonic
from types import CoroutineType, FrameType
from typing import Any, Protocol

import trio

from quotewire import DEFER, Action, Decline, Event, Maker, Now
from quotewire._host import describe_failure
from quotewire_runtime._base.errors import first_error
from quotewire_runtime._base.log import log, redact
from quotewire_runtime._config.changes import spelling
from quotewire_runtime._strategy.context import Context
from quotewire_runtime._strategy.failures import Failures, Interrupted
from quotewire_runtime._strategy.instance import Instance
from quotewire_runtime._strategy.shape import check_shape, is_async

SLOW = 0.002  # an answer that took longer is checked again, against the clock and the kill switch
MAX_RUNNING = 4096
REPRICE_EVERY = 0.05  # at most, as a strategy may ask again from within `price`

OnExit = Callable[[BaseException], object]

_in_its_task = ContextVar("in a strategy's task", default=False)


class Caller(Protocol):
    """Whatever drives the engine."""

    input_at: float

    @property
    def check_in(self) -> Callable[[], object]: ...

    def call(self, method: Callable[..., list[Action]], *args: Any, **options: Any) -> None: ...

    def follow_up(self, callback: Callable[[], object]) -> None: ...


class Host:
    """An engine is made with `price`, so `attach` and then `start` have to come after it."""

    _price: Callable[[Any], Any]
    _maker: Maker
    _caller: Caller
    _nursery: trio.Nursery  # not the driver's, which a stuck call would keep from ending

    def __init__(
        self, venue: str, strategy: object, params: Mapping[str, Any] | None, key: str
    ) -> None:
        check_shape(strategy, key)
        self.failures = Failures(f"{venue} strategy")
        self.calls_running = 0
        self.prices: Any = None  # for the context
        self._venue, self._strategy, self._params, self._key = venue, strategy, params, key
        self._pid = os.getpid()
        self._on_exit: OnExit | None = None
        self._errands: dict[tuple[str, str | None], None] = {}  # an input of the engine, and an RFQ
        self._runs_errands = False
        self._thread: int | None = None  # the loop's, once it runs

    def attach(
        self, maker: Maker, caller: Caller, clock: Callable[[], Now], *, offline: bool
    ) -> Callable[[Event], None] | None:
        """Returns what tells the strategy of an event, if it wants to hear."""
        self._maker, self._caller = maker, caller
        self._new_context = partial(
            Context,
            maker,
            venue=self._venue,
            clock=clock,
            offline=offline,
            prices=self.prices,
            reprice=partial(self._ask, "reprice"),
            withdraw=partial(self._ask, "withdraw"),
        )
        self._adopt(Instance(self._strategy, self._new_context(self._params), self._key))
        if self._params and (unused := self._why_no_params()):
            log.warning("%s", unused)
        return self._on_event if self._hooks.on_event else None

    def start(self, nursery: trio.Nursery, on_exit: OnExit | None = None) -> None:
        """On a user's main thread, a signal handler of theirs may raise within the strategy.

        There, `on_exit` gets any SystemExit or KeyboardInterrupt, which are otherwise just errors.
        """
        self._nursery, self._on_exit = nursery, on_exit
        self._thread, self._token = threading.get_ident(), trio.lowlevel.current_trio_token()
        self._start_run()

    def prepare_params(
        self, params: Mapping[str, Any] | None
    ) -> tuple[Callable[[], None], str | None]:
        """Returns what puts them in force, and anything that the operator should know of that.

        Raises UsageError if the strategy refuses them. It is as it was until they are in force.
        """
        if spelling(params or {}) == spelling(self._params or {}):
            return lambda: None, None
        if not self._instance.has_copied_params:
            return partial(self._use_params, params, None), self._why_no_params()
        successor = Instance(self._strategy, self._new_context(params), self._key)
        remark = f"the {self._venue} strategy was made afresh, as its __init__ reads the params"
        return partial(self._use_params, params, successor), remark

    def _use_params(self, params: Mapping[str, Any] | None, successor: Instance | None) -> None:
        self._params = params
        if successor is None:
            self._instance.use_params(params)
        else:
            self._run_scope.cancel()
            self._adopt(successor)
            self._start_run()

    def _why_no_params(self) -> str | None:
        if isinstance(self._strategy, type):
            return None
        return f"{self._venue}.params is not used, as only a class is given a context"

    def _adopt(self, instance: Instance) -> None:
        self._instance, self._hooks = instance, instance.hooks
        self._price = self._price_later if is_async(self._hooks.price) else self._hooks.price

    def _start_run(self) -> None:
        self._run_scope = trio.CancelScope()
        if self._hooks.run is not None:
            self._nursery.start_soon(self._run, self._hooks.run, self._run_scope)

    @property
    def has_tasks(self) -> bool:
        return self._hooks.run is not None or self.calls_running > 0 or self._runs_errands

    def price(self, rfq: Any) -> Any:
        price = self._price
        try:
            answer = price(rfq)
        except BaseException as error:
            return self._failed("price", error)
        if type(answer) is CoroutineType:
            return self._start_task(rfq, answer)
        if monotonic() - self._caller.input_at < SLOW or answer is DEFER:
            return answer
        self._answer_soon(rfq, answer)
        return DEFER

    def time_calls(self, note: Callable[[Any, float], object]) -> None:
        """From now on, give `note` each RFQ and the seconds that the strategy spent on it."""
        price = self._price

        def timed(rfq: Any) -> Any:
            began = monotonic()
            answer = price(rfq)
            note(rfq, monotonic() - began)
            return answer

        self._price = timed

    def tell(self, listener: Callable[[Event], object], event: Event) -> None:
        """Call an `on_event`."""
        try:
            _call(listener, event)
        except BaseException as error:
            self._failed("on_event", error)

    def _on_event(self, event: Event) -> None:
        if (listener := self._hooks.on_event) is not None:
            self.tell(listener, event)

    def _ask(self, method: str, request_id: str | None) -> None:
        """Never at once, as the engine may be calling the strategy."""
        if self._thread is None:
            return  # nothing has been priced
        if threading.get_ident() != self._thread:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._ask, method, request_id, idempotent=True)
            return
        self._errands[method, request_id and str(request_id)] = None
        if not self._runs_errands:
            with suppress(RuntimeError):  # the nursery has closed
                self._nursery.start_soon(self._run_errands)
                self._runs_errands = True

    @trio.lowlevel.enable_ki_protection
    async def _run_errands(self) -> None:
        _in_its_task.set(False)
        while self._errands:
            asked, self._errands = self._errands, {}
            for method, request_id in asked:
                if request_id is None or (method, None) not in asked:  # None stands for them all
                    self._caller.call(getattr(self._maker, method), request_id)
            await trio.sleep(REPRICE_EVERY)
        self._runs_errands = False

    async def _price_later(self, rfq: Any) -> object:
        return await self._hooks.price(rfq)

    def _start_task(self, rfq: Any, call: Coroutine[Any, Any, object]) -> object:
        if self.calls_running >= MAX_RUNNING:
            call.close()
            return RuntimeError(f"{MAX_RUNNING} calls of the strategy are still running")
        self.calls_running += 1
        self._nursery.start_soon(self._await_answer, rfq, call, self._params)
        return DEFER

    @trio.lowlevel.enable_ki_protection
    async def _await_answer(self, rfq: Any, call: Awaitable[object], params: object) -> None:
        answer: object = Decline("the RFQ expired before the strategy answered")
        with trio.move_on_after(max((rfq.expires_at_ms - self._maker.venue_time_ms) / 1000, 0)):
            try:
                answer = await _in_task(call)
            except BaseException as error:
                await trio.lowlevel.checkpoint_if_cancelled()  # if that is what it was
                answer = self._failed("price", error)
        self.calls_running -= 1
        if params is not self._params:
            answer = Decline("the params changed before the strategy answered")
        self._caller.check_in()
        self._deliver(rfq, answer)

    def _answer_soon(self, rfq: Any, answer: object) -> None:
        # Apart from `price`, whose every call would otherwise pay for the closure's cells.
        self._caller.follow_up(lambda: self._deliver(rfq, answer))

    def _deliver(self, rfq: Any, answer: object) -> None:
        self._caller.call(self._maker.answer, rfq.request_id, answer, asked=rfq)

    @trio.lowlevel.enable_ki_protection
    async def _run(self, run: Callable[[], Awaitable[object]], scope: trio.CancelScope) -> None:
        with scope:
            try:
                await _in_task(run())
            except BaseException as error:
                await trio.lowlevel.checkpoint_if_cancelled()
                cause = first_error(self._failed("run", error))
                why = f"the strategy's run task died of {redact(describe_failure(cause))}"
                self._caller.call(self._maker.suspend, f"{why}; mend it and restart")
            else:
                await trio.lowlevel.checkpoint_if_cancelled()
                log.warning(
                    "%s strategy: its run task has returned, and quoting goes on", self._venue
                )

    def _failed(self, hook: str, error: BaseException) -> BaseException:
        if os.getpid() != self._pid:  # its own fork is leaving, and must not be a second bot
            os._exit(error.code if isinstance(error, SystemExit) and type(error.code) is int else 1)
        if self._on_exit and isinstance(
            cause := first_error(error), SystemExit | KeyboardInterrupt
        ):
            self._on_exit(cause)
        else:
            self.failures.note(hook, error)
        return error


def _call(listener: Callable[[Event], object], event: Event) -> None:
    if type(call := listener(event)) is CoroutineType:  # a decorator hid that it is async
        call.close()
        raise TypeError("on_event must be a plain def, as nothing awaits it")


async def _in_task(call: Awaitable[object]) -> object:
    mark = _in_its_task.set(True)  # the tasks that it starts inherit this
    try:
        return await call
    finally:
        _in_its_task.reset(mark)


def interrupter(why: str) -> Callable[[], None]:
    """Returns what another thread calls to raise `Interrupted` in a strategy, if one is running.

    It takes a signal handler, and so the main thread.
    """
    callers = (Host.price.__code__, Host.prepare_params.__code__, _call.__code__)
    main = threading.get_ident()

    def on_signal(_: int, frame: FrameType | None) -> None:
        while frame is not None:
            if frame.f_code in callers or _in_its_task.get():
                raise Interrupted(why)
            frame = frame.f_back

    signal.signal(signal.SIGURG, on_signal)
    return lambda: signal.pthread_kill(main, signal.SIGURG)


def place_of(thread: int) -> str:
    """Words for the line that a thread is on, which is a strategy's if that holds the loop."""
    frame = sys._current_frames().get(thread)
    if frame is None:
        return ""
    return f"; the loop is at {Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
