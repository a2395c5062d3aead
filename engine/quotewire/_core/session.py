"""The life of a WebSocket connection, which is the same at every venue."""

from collections.abc import Iterable
from enum import StrEnum
from random import Random

from quotewire._core.actions import Action, Close, Connect, Now
from quotewire._core.backoff import Backoff, retry_after_seconds
from quotewire._core.clock import MAX_SKEW_MS, VenueClock
from quotewire._core.commitment import MAX_STORED
from quotewire._core.errors import UsageError
from quotewire._core.machine import Machine
from quotewire._core.refusal import describe_status
from quotewire._core.scheduler import Flow
from quotewire.events import ClockSkew, Disconnected, Ignored, Notice, Ready

STEP_TIMEOUT = 10.0  # for each of connecting, logging in and subscribing
STABLE_AFTER = 30.0  # this long in READY earns a fresh backoff
WIND_DOWN_TIMEOUT = 1.5
WAIT_IF_TOLD_TO_GO = 5.0
_TOLD_TO_GO = (301, 308, 404, 410, 429)  # for good, or for a while


class State(StrEnum):
    IDLE = "idle"
    CONNECTING = "connecting"
    LOGGING_IN = "logging_in"
    SUBSCRIBING = "subscribing"
    READY = "ready"
    WAITING = "waiting"
    STOPPED = "stopped"


TRANSITIONS = {
    State.IDLE: {"dial": State.CONNECTING, "stop": State.STOPPED},
    State.CONNECTING: {"opened": State.LOGGING_IN, "lost": State.WAITING, "stop": State.STOPPED},
    State.LOGGING_IN: {"login": State.SUBSCRIBING, "lost": State.WAITING, "stop": State.STOPPED},
    State.SUBSCRIBING: {"subscribed": State.READY, "lost": State.WAITING, "stop": State.STOPPED},
    State.READY: {"lost": State.WAITING, "stop": State.STOPPED},
    State.WAITING: {"dial": State.CONNECTING, "stop": State.STOPPED},
    State.STOPPED: {},
}
_OPEN = (State.LOGGING_IN, State.SUBSCRIBING, State.READY)


class Session(Machine):
    """An engine that keeps one WebSocket logged in and subscribed. Venues fill in the hooks."""

    # A driver that is behind may deliver any message that lacks this text before those with it.
    can_wait_if_it_has: str | None = None
    needs_pings = False  # WebSocket pings are the venue's only sign of life, so call `pinged`
    _silence_limit = 40.0
    _heartbeat_every: float | None = None

    def __init__(self, url: str, subscriptions: Iterable[str], rng: Random | None) -> None:
        super().__init__()
        self.state = State.IDLE
        self.ignored = 0
        self._url = url
        self._rng = rng or Random()
        self._backoff = Backoff(self._rng)
        self._wanted = dict.fromkeys(map(self._topic, subscriptions))
        if not self._wanted:
            raise UsageError("subscribe to at least one topic")
        self._confirmed: set[str] = set()
        self._open = False
        self._stopping = False
        self._connection = 0  # moves on at each loss, so a waiting flow knows if its own is gone
        self._heard_at = 0.0
        self._why_lost = ""
        self._clock = VenueClock()
        self._reported_skew_ms = 0

    def connected(self, now: Now) -> list[Action]:
        if self.state in (State.WAITING, State.STOPPED):
            return [Close()]  # an attempt that we had already given up on
        self._scheduler.now = now
        self._move("opened")
        self._heard_at = now.monotonic
        self._expect("login")
        self._watch_silence()
        self._on_open()
        return self._scheduler.take_actions()

    def receive(self, message: str | bytes, now: Now) -> list[Action]:
        """Take one whole message: `str` for a text frame, `bytes` for a binary one."""
        if not self._open:
            if self.state in (State.IDLE, State.CONNECTING):
                raise UsageError("call start and then connected before receive")
            return []  # read along with the message that ended the connection
        scheduler = self._scheduler
        scheduler.now = now
        self._heard_at = now.monotonic
        if isinstance(message, str):
            self._on_message(message)
        else:
            self._ignore("malformed", f"a binary message of {len(message)} bytes")
        actions, scheduler.actions = scheduler.actions, []
        return actions

    def pinged(self, now: Now) -> list[Action]:
        """A WebSocket ping or pong came, and every message before it has been delivered."""
        self._scheduler.now = now
        if self._open and self.needs_pings:
            self._heard_at = now.monotonic
            self._on_sign_of_life()
        return self._scheduler.take_actions()

    def disconnected(
        self,
        now: Now,
        reason: str = "connection lost",
        *,
        status: int | None = None,
        retry_after: str | None = None,
    ) -> list[Action]:
        """The socket closed or never opened. Pass the HTTP status of a refused handshake."""
        self._scheduler.now = now
        if "lost" in TRANSITIONS[self.state]:
            default = WAIT_IF_TOLD_TO_GO if status in _TOLD_TO_GO else 0.0
            wait = retry_after_seconds(retry_after, self.venue_time_ms, default)
            if status is not None and str(status) not in reason:
                reason = f"handshake refused: {describe_status(status, retry_after, None)}"
            self._lose(self._quote_text(reason), self._backoff.next_wait(wait))
            if status is not None:
                self._on_refused(status)
        return self._scheduler.take_actions()

    def subscribe(self, topics: Iterable[str], now: Now) -> list[Action]:
        """Add topics. They are restored after every reconnect."""
        self._scheduler.now = now
        checked = dict.fromkeys(map(self._topic, [topics] if isinstance(topics, str) else topics))
        new = [topic for topic in checked if topic not in self._wanted]
        self._wanted.update(checked)
        if new and self._logged_in:
            self._expect("subscribe")
            self._request_topics(new)
        return self._scheduler.take_actions()

    @property
    def venue_time_ms(self) -> int:
        """The venue's time at the latest input. Until the venue has told it, our own."""
        return self._clock.now_ms(self.now)

    def venue_time_at(self, now: Now) -> int:
        """As `venue_time_ms`, for a moment between inputs."""
        return self._clock.now_ms(now)

    @property
    def subscriptions(self) -> frozenset[str]:
        """The topics that the venue has confirmed on this connection."""
        return frozenset(self._confirmed)

    # Steps that a venue takes as its replies arrive.

    @property
    def _logged_in(self) -> bool:
        return self.state is State.READY or self.state is State.SUBSCRIBING

    def _login_done(self) -> None:
        self._move("login")
        self._expect("subscribe")
        self._schedule_heartbeat()
        self._request_topics(list(self._wanted))

    def _confirm_topics(self, topics: Iterable[str]) -> None:
        self._confirmed.update(topic for topic in topics if topic in self._wanted)
        if not self._logged_in or not self._confirmed.issuperset(self._wanted):
            return
        self._scheduler.cancel("step")
        if self.state is State.SUBSCRIBING:
            self._move("subscribed")
            self._scheduler.after("stable", STABLE_AFTER, self._on_stable)
            self._emit(Ready(tuple(self._wanted)))
            self._on_ready()

    def _ignore(self, kind: str, detail: object) -> None:
        self.ignored += 1
        self._emit(Ignored(kind, self._quote_text(detail)))

    def _reconnect(self, reason: str, at_least: float = 0.0, *, at_once: bool = False) -> None:
        if "lost" in TRANSITIONS[self.state]:
            self._emit(Close())
            self._lose(reason, 0.0 if at_once else self._backoff.next_wait(at_least))

    def _give_up(self, error: str | None) -> None:
        """Stop for good, after a short chance to leave things tidy."""
        if not self._stopping:
            self._stopping = True
            self._on_change()
            self._scheduler.cancel("redial")
            self._scheduler.after("wind down", WIND_DOWN_TIMEOUT, lambda: self._shut(error))
            self._scheduler.spawn(self._wind_down_and_shut(error))

    def _note_venue_time(self, venue_ms: int, slack_ms: float = 0.0) -> None:
        """Take a stamp that is at most `slack_ms` old: its resolution, plus the round trip."""
        self._clock.set(venue_ms, self.now, slack_ms)
        self._report_skew(self.now.wall_ms - venue_ms, slack_ms)

    def _note_reported_time(self, venue_ms: object, asked_at: float) -> None:
        if type(venue_ms) is int and 0 < venue_ms < MAX_STORED // 1000:
            self._note_venue_time(venue_ms, 1000 * (self.now.monotonic - asked_at))

    def _watch_clock(self) -> None:
        """Name a step of our wall clock, which the monotonic one does not take."""
        skew_ms = self.now.wall_ms - self.venue_time_ms
        if abs(skew_ms - self._reported_skew_ms) > MAX_SKEW_MS:
            self._report_skew(skew_ms, 0.0)

    def _report_skew(self, ahead_of_stamp_ms: int, slack_ms: float) -> None:
        self._reported_skew_ms = self.now.wall_ms - self.venue_time_ms
        skew_ms = round(ahead_of_stamp_ms - slack_ms / 2)
        self._emit(ClockSkew(skew_ms))
        if abs(skew_ms) > MAX_SKEW_MS + slack_ms / 2:
            detail = f"our clock is {skew_ms / 1000:+.1f} s from the venue's; check NTP"
            self._emit(Notice("clock_skew", detail))

    def _certain_time_ms(self) -> int:
        """A time that has surely passed, so that one clock jumping ahead frees no exposure."""
        return min(self.now.wall_ms, self.venue_time_ms) if self._clock.is_set else 0

    # The shared mechanics.

    def _move(self, trigger: str) -> None:
        if trigger not in TRANSITIONS[self.state]:
            raise UsageError(f"{trigger!r} cannot happen while the engine is {self.state}")
        self.state = TRANSITIONS[self.state][trigger]
        self._open = self.state in _OPEN
        self._on_change()

    def _on_start(self) -> None:
        self._dial()

    def _on_stop(self) -> None:
        self._give_up(None)

    def _dial(self) -> None:
        self._move("dial")
        self._expect("connect")
        self._emit(Connect(self._connect_url()))

    def _expect(self, step: str) -> None:
        reason = f"{step} took longer than {STEP_TIMEOUT:g} s"
        self._scheduler.after("step", STEP_TIMEOUT, lambda: self._reconnect(reason))

    def _watch_silence(self) -> None:
        # Messages only note the time, so that they never have to move a timer.
        left = self._heard_at + self._silence_limit - self.now.monotonic
        if left > 0.001:
            self._scheduler.after("silence", left, self._watch_silence)
        else:
            self._reconnect(f"the venue was silent for {self._silence_limit:g} s")

    def _schedule_heartbeat(self) -> None:
        def beat() -> None:
            self._schedule_heartbeat()
            self._send_heartbeat()

        if self._heartbeat_every is not None:
            self._scheduler.after("heartbeat", self._heartbeat_every, beat)

    def _lose(self, reason: str, wait: float) -> None:
        self._why_lost = reason
        self._move("lost")
        self._scheduler.cancel("step", "silence", "stable", "heartbeat")
        self._confirmed.clear()
        if not self._stopping:
            self._scheduler.after("redial", wait, self._dial)
            self._emit(Disconnected(reason, wait))
        self._connection += 1
        self._on_lost()

    def _wind_down_and_shut(self, error: str | None) -> Flow[None]:
        yield from self._wind_down()
        self._shut(error)

    def _shut(self, error: str | None) -> None:
        if self.state is State.STOPPED:
            return
        if "lost" in TRANSITIONS[self.state]:
            self._emit(Close())
        self._move("stop")
        self._connection += 1
        self._on_lost()
        self._finish(error)

    # Hooks.

    def _topic(self, name: str) -> str:
        """The canonical spelling of a topic. Raises UsageError if there is none."""
        raise NotImplementedError

    def _on_open(self) -> None:
        raise NotImplementedError

    def _on_message(self, text: str) -> None:
        raise NotImplementedError

    def _request_topics(self, topics: list[str]) -> None:
        raise NotImplementedError

    def _send_heartbeat(self) -> None:
        raise NotImplementedError

    def _connect_url(self) -> str:
        return self._url

    def _wind_down(self) -> Flow[None]:
        yield from ()

    def _on_stable(self) -> None:
        self._backoff.reset()

    def _on_refused(self, status: int) -> None:
        """The handshake was answered with this HTTP status."""

    def _on_sign_of_life(self) -> None:
        """The connection works, and nothing is waiting on it."""

    def _on_change(self) -> None:
        """The state changed, or the engine began to stop."""

    def _on_ready(self) -> None:
        """Logged in and subscribed."""

    def _on_lost(self) -> None:
        """The connection is gone."""
