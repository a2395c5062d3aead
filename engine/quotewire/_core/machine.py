import math
from typing import Any

from quotewire._core.actions import Action, HttpReply, Now
from quotewire._core.errors import UsageError
from quotewire._core.redaction import MIN_SECRET_LENGTH, redacted
from quotewire._core.scheduler import Flow, Scheduler
from quotewire.events import OrderUnknown, Stopped, TakerDone, TakerFailed

MAX_VENUE_TEXT = 300


JobResult = dict[str, Any] | OrderUnknown


class JobFailed(Exception):
    """Ends a taker's job that made no trade."""


class Machine:
    """The contract between any engine and its driver.

    Every input carries the time and returns the actions to take, in order. Call `tick` at
    `deadline`; calling it early is harmless. The last action is `Stopped`.
    """

    def __init__(self) -> None:
        self._scheduler = Scheduler()
        self._emit = self._scheduler.emit
        self._secrets: list[str] = []
        self._longest_first: list[str] = []
        self._started = False
        self.stopped = False

    @property
    def now(self) -> Now:
        """The time given with the latest input."""
        return self._scheduler.now

    @property
    def deadline(self) -> float | None:
        """The monotonic time at which to call `tick`."""
        deadline = self._scheduler.deadline
        return None if deadline == math.inf else deadline

    def start(self, now: Now) -> list[Action]:
        if self._started or self.stopped:
            raise UsageError("an engine starts only once; make a new one")
        self._started = True
        self._scheduler.now = now
        self._on_start()
        return self._scheduler.take_actions()

    def tick(self, now: Now) -> list[Action]:
        self._scheduler.now = now
        self._scheduler.run_due()
        return self._scheduler.take_actions()

    def http_reply(self, reply: HttpReply, now: Now) -> list[Action]:
        self._scheduler.now = now
        self._scheduler.wake(("http", reply.id), reply)
        return self._scheduler.take_actions()

    def stop(self, now: Now) -> list[Action]:
        """Wind down. Keep driving until `Stopped`, which comes within two seconds."""
        self._scheduler.now = now
        if not self.stopped:
            self._on_stop()
        return self._scheduler.take_actions()

    def idle(self) -> bool:
        """Do one small piece of work ahead of time. True if there is more."""
        return False

    @property
    def idle_can_wait(self) -> bool:
        """Whether `idle` may be put off for some milliseconds. Its work costs less in one go."""
        return False

    def redact(self, text: str) -> str:
        """Blank out the credentials that this engine knows."""
        return redacted(text, self._longest_first)

    def _keep_secret(self, secret: str) -> None:
        if len(secret) >= MIN_SECRET_LENGTH:
            self._secrets = [*self._secrets[-7:], secret]
            self._longest_first = sorted(self._secrets, key=len, reverse=True)

    def _quote_text(self, text: object) -> str:
        """Make a peer's words fit for an event."""
        return self.redact(str(text))[:MAX_VENUE_TEXT]

    def _begin_job(self, job: str, flow: Flow[JobResult], now: Now) -> list[Action]:
        """Run a taker's flow, so that it ends in exactly one event."""

        def run() -> Flow[None]:
            try:
                outcome = yield from flow
            except (JobFailed, UsageError) as error:
                self._emit(TakerFailed(job, self._quote_text(error)))
            else:
                self._emit(TakerDone(job, outcome) if isinstance(outcome, dict) else outcome)

        if self.stopped:
            raise UsageError("this taker has stopped; make a new one")
        self._scheduler.now = now
        self._scheduler.spawn(run())
        return self._scheduler.take_actions()

    def _finish(self, error: str | None = None) -> None:
        if not self.stopped:
            self.stopped = True
            self._emit(Stopped(error))
            self._scheduler.close()

    def _on_start(self) -> None:
        raise NotImplementedError

    def _on_stop(self) -> None:
        self._finish()
