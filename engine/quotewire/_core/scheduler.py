"""Timers and multi-step conversations, with no clock and no event loop.

A *flow* is a generator that reads like blocking code: `reply = yield from scheduler.http(...)`.
It is parked while it waits, and resumed by the input that answers it or by its timeout.
"""

import itertools
import math
from collections.abc import Callable, Generator, Hashable
from typing import Any, TypeAlias, TypeVar

from quotewire._core.actions import Action, HttpReply, HttpRequest, Now

HTTP_TIMEOUT = 5.0

T = TypeVar("T")
# A flow yields the key it waits on and for how long. It is sent the answer, or None.
Flow: TypeAlias = Generator[tuple[Hashable, float], Any, T]


class Scheduler:
    def __init__(self) -> None:
        self.now = Now(0.0, 0)
        self.actions: list[Action] = []
        self._timers: dict[Hashable, tuple[float, Callable[[], object]]] = {}
        self._parked: dict[Hashable, Flow[Any]] = {}
        self._earliest: float | None = None  # None: work it out again
        self._request_ids = itertools.count(1)
        self._closed = False

    def emit(self, action: Action) -> None:
        if not self._closed:
            self.actions.append(action)

    def take_actions(self) -> list[Action]:
        actions, self.actions = self.actions, []
        return actions

    @property
    def deadline(self) -> float:
        if self._earliest is None:
            self._earliest = min((due for due, _ in self._timers.values()), default=math.inf)
        return self._earliest

    def after(self, key: Hashable, seconds: float, callback: Callable[[], object]) -> None:
        """Set the timer called `key`, replacing any earlier setting."""
        if not self._closed:
            self._timers[key] = (self.now.monotonic + seconds, callback)
            self._earliest = None

    def no_later_than(self, key: Hashable, seconds: float, callback: Callable[[], object]) -> None:
        """As `after`, but an earlier setting that comes sooner stands."""
        if key not in self._timers or self.now.monotonic + seconds < self._timers[key][0]:
            self.after(key, seconds, callback)

    def cancel(self, *keys: Hashable) -> None:
        for key in keys:
            self._timers.pop(key, None)
        self._earliest = None

    def close(self) -> None:
        """No action or timer after this, even from code that is part way through a step."""
        self._closed = True
        self._parked.clear()
        self.cancel(*self._timers)

    def run_due(self) -> None:
        due = [item for item in self._timers.items() if item[1][0] <= self.now.monotonic]
        for key, timer in sorted(due, key=lambda item: item[1][0]):
            if self._timers.get(key) is timer:  # an earlier callback may have changed it
                self.cancel(key)
                timer[1]()

    def spawn(self, flow: Flow[Any]) -> None:
        self._advance(flow, None)

    def wake(self, key: Hashable, answer: object = None) -> bool:
        """Resume the flow that waits on `key`. False if there is none."""
        flow = self._parked.pop(key, None)
        if flow is None:
            return False
        self.cancel(key)
        self._advance(flow, answer)
        return True

    def _advance(self, flow: Flow[Any], answer: object) -> None:
        try:
            key, seconds = flow.send(answer)
        except StopIteration:
            return
        self._parked[key] = flow
        self.after(key, seconds, lambda: self.wake(key))

    def sleep(self, seconds: float) -> Flow[None]:
        yield object(), seconds

    def http(
        self, method: str, url: str, headers: dict[str, str] | None = None, body: bytes = b""
    ) -> Flow[HttpReply]:
        request_id = next(self._request_ids)
        self.emit(HttpRequest(request_id, method, url, headers or {}, body, HTTP_TIMEOUT))
        # A second late, so that a driver's own, more telling, error comes first.
        reply: HttpReply | None = yield ("http", request_id), HTTP_TIMEOUT + 1
        return reply or HttpReply(request_id, 0, error="timed out")
