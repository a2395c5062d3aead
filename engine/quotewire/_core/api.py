"""Reads from a venue's HTTP API, at the pace that it allows."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Generic, TypeVar

from quotewire._core.backoff import retry_after_seconds
from quotewire._core.errors import DecodeError
from quotewire._core.refusal import describe_reply
from quotewire._core.scheduler import Flow, Scheduler
from quotewire.events import Notice

WAITS_AFTER_ERRORS = (0.0, 0.5, 0.0)  # one for each try
TRIES_AFTER_429 = 7
LONGEST_WAIT_IN_A_PASS = 40.0
ITEMS_PER_SLICE = 200

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)


class ReadFailed(Exception):
    def __init__(self, problem: str, status: int = 0) -> None:
        super().__init__(problem)
        self.status = status


class Api:
    """A refused read is tried again where it stands, so that a pass keeps its progress.

    `sign` gives the headers for a route, where each request needs its own.
    """

    def __init__(
        self,
        url: str,
        scheduler: Scheduler,
        venue_time_ms: Callable[[], int],
        clean: Callable[[object], str],
        on_token_refused: Callable[[], object] = lambda: None,
        sign: Callable[[str], dict[str, str]] = lambda route: {},
    ) -> None:
        self.version = 1
        self.not_before = -math.inf
        self.now_ms = venue_time_ms
        self.clean = clean
        self._url = url.rstrip("/")
        self._scheduler = scheduler
        self._on_token_refused = on_token_refused
        self._sign = sign
        self._headers: dict[str, str] = {}
        self._noticed_at = -math.inf

    @property
    def monotonic(self) -> float:
        return self._scheduler.now.monotonic

    @property
    def has_token(self) -> bool:
        return bool(self._headers)

    def use_token(self, token: str | None) -> None:
        usable = token and token.isascii() and token.isprintable()
        self._headers = {"Authorization": f"Bearer {token}"} if usable else {}

    def breathe(self, items_done: int) -> Flow[None]:
        """Between slices of a long job, let RFQs be answered."""
        if items_done % ITEMS_PER_SLICE == ITEMS_PER_SLICE - 1:
            yield from self._scheduler.sleep(0)

    def get_if_offered(self, path: str, parse: Callable[[bytes], T]) -> Flow[T | None]:
        try:
            return (yield from self.get(path, parse))
        except ReadFailed as failure:
            if failure.status in (403, 404, 405):
                return None
            raise

    def get(self, path: str, parse: Callable[[bytes], T]) -> Flow[T]:
        route, errors, slowdowns = path.partition("?")[0], 0, 0
        while True:
            if (wait := self.not_before - self.monotonic) > LONGEST_WAIT_IN_A_PASS:
                raise ReadFailed(f"{route}: the venue asked us to wait {wait:.0f} s", 429)
            if wait > 0:
                yield from self._scheduler.sleep(wait)
            headers = self._headers
            signed = headers | self._sign(route)
            reply = yield from self._scheduler.http("GET", self._url + path, signed)
            if reply.status == 200:
                break
            problem = f"{route}: {describe_reply(reply)}"
            if reply.status == 401 and headers is not self._headers:
                continue  # a new login came meanwhile
            if reply.status == 401:
                self._on_token_refused()
            if reply.status == 429:
                wait, slowdowns = 2.0**slowdowns, slowdowns + 1
            elif reply.status in (0, 408) or reply.status >= 500:
                wait, errors = WAITS_AFTER_ERRORS[errors], errors + 1
            else:
                raise ReadFailed(problem, reply.status)
            wait = retry_after_seconds(reply.retry_after, self.now_ms(), wait)
            if reply.status == 429:
                wait = max(wait, 0.1)
            self.not_before = self.monotonic + wait
            spent = errors == len(WAITS_AFTER_ERRORS) or slowdowns == TRIES_AFTER_429
            if spent or wait > LONGEST_WAIT_IN_A_PASS:
                raise ReadFailed(problem, reply.status)
            if reply.status == 429 and self.monotonic - self._noticed_at >= 60:
                self._noticed_at = self.monotonic
                self._scheduler.emit(Notice("http_rate_limit", self.clean(problem)))
        try:
            return parse(reply.body)
        except DecodeError as error:
            raise ReadFailed(f"{route}: {error}") from None


class Rota(Generic[K]):
    """Shares a few seconds of each pass among look-ups, longest unasked first."""

    def __init__(self, api: Api, seconds: float) -> None:
        self.cut_short = False
        self._api = api
        self._seconds = seconds
        self._asked_at: dict[K, float] = {}

    def turns(self, keys: Iterable[K]) -> Iterator[K]:
        self._asked_at = {key: self._asked_at.get(key, -math.inf) for key in keys}
        deadline, self.cut_short = self._api.monotonic + self._seconds, False
        for key in sorted(self._asked_at, key=self._asked_at.__getitem__):
            if self._api.monotonic > deadline:
                self.cut_short = True
                return
            self._asked_at[key] = self._api.monotonic
            yield key
