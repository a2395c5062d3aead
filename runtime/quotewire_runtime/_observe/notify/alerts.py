"""Chooses what the operator's phone hears of."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from quotewire import Event, Maker, State, events
from quotewire._host import DAY_MS
from quotewire_runtime._config.file import Notify
from quotewire_runtime._observe.narration import describe, summarise
from quotewire_runtime._observe.tally import Meter

LOST_FOR, TROUBLED_FOR, OBSTRUCTED_FOR = 60.0, 15.0, 300.0
HEARD = (
    events.Halted,
    events.Resumed,
    events.Notice,
    events.Stopped,
    events.Reconciled,
    events.Filled,
)

Send = Callable[[str, str], object]  # takes a topic and a line


@dataclass
class _Trouble:
    """Something that is told of once it has lasted, and again when it is over."""

    topic: str
    patience: float
    since: float = math.inf
    was_told: bool = False

    def watch(self, send: Send, now: float, complaint: str | None, all_clear: str) -> None:
        self.since = min(self.since, now) if complaint else math.inf
        if self.was_told != (is_due := now - self.since >= self.patience):
            self.was_told = is_due
            send(self.topic, complaint or all_clear)


class _Venue:
    def __init__(self, maker: Maker, day: Meter) -> None:
        self.maker, self.day = maker, day
        self.lost = _Trouble("connections", LOST_FOR)
        self.obstructed = _Trouble("obstacles", OBSTRUCTED_FOR)
        self.reconciling = _Trouble("reconciliation", TROUBLED_FOR)


class Alerts:
    tells_all = True  # of the account's fills; a fleet's member tells only of its own quotes'

    def __init__(
        self, send: Send, settings: Notify, makers: Mapping[str, Maker], days: Mapping[str, Meter]
    ) -> None:
        self.settings = settings
        self._send = send
        self._venues = {name: _Venue(maker, days[name]) for name, maker in makers.items()}
        self._halts_told: set[str] = set()  # every venue reports each halt
        self._day: int | None = None

    def on_event(self, name: str, event: Event) -> None:
        match event:
            case events.Halted(reason) if reason not in self._halts_told:
                self._halts_told.add(reason)
                topic = "the daily loss" if reason.startswith("daily_loss") else "halts"
                self._send(topic, f"The bot is halted: {reason}. `quotewire resume` lifts that.")
            case events.Resumed() if self._halts_told:
                self._halts_told.clear()
                self._send("halts", "The bot has resumed.")
            case events.Notice("suspended", detail):
                self._send("stops", f"{name} has stopped quoting: {detail}")
            case events.Notice("expiry_over_limit", detail):
                self._send("expiries", f"On {name}, {detail}.")
            case events.Stopped(error) if error:
                self._send("stops", f"{name} has given up: {error}")
            case events.Filled(fill, closes) if self.settings.fills and (closes or self.tells_all):
                self._send("fills", f"{name} filled {describe(name, fill)}")
            case events.Reconciled(problem):  # only a second report shows that trouble has lasted
                venue = self._venues[name]
                complaint = problem and f"{name} reconciliation is in trouble: {problem}"
                all_clear = f"{name} reconciliation works again."
                venue.reconciling.watch(self._send, venue.maker.now.monotonic, complaint, all_clear)

    def watch(self, name: str, now: float, obstacle: str | None) -> None:
        venue = self._venues[name]
        maker, complaint = venue.maker, None
        if maker.stopped:
            return
        if maker.state is not State.READY:
            why = "" if maker.halted is not None else f": {maker.why_not_quoting}"
            complaint = f"{name} has been lost for over a minute{why}"
        venue.lost.watch(self._send, now, complaint, f"{name} is connected again.")
        if maker.why_not_quoting is None:
            complaint = obstacle and f"{name} has not quoted for five minutes: {obstacle}"
            venue.obstructed.watch(self._send, now, complaint, f"{name} is quoting again.")

    def watch_the_date(self, now_ms: int) -> None:
        day, self._day = self._day, max(self._day or 0, now_ms // DAY_MS)
        for name, venue in self._venues.items() if day not in (None, self._day) else ():
            line = summarise(venue.day.read(reset=True), venue.maker.liability_micros)
            if self.settings.daily_summary:
                self._send("summaries", f"{name} daily summary: {line}")
