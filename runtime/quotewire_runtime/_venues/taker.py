"""What `take` and the commands beside it ask of a venue. Each offers those that it can."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from quotewire import Action, Event, events
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._config.section import Section
from quotewire_runtime._venues.flags import NoFlags
from quotewire_runtime._venues.venue import Part

NOT_SENT = "not_sent"

S = TypeVar("S", bound=Section)
Ending = events.TakerDone | events.TakerFailed | events.OrderUnknown


@dataclass(frozen=True)
class Result:
    """It is a success if the reply's `key` is among `good`, or if `good` is None."""

    ending: Ending
    good: tuple[object, ...] | None = None
    key: str = "status"
    secrets: dict[str, str] | None = None  # variables that the user asked for, by name


class Errand(Protocol):
    """One command's means."""

    keys: Keys
    observers: list[Callable[[Event], object]]

    def say(self, text: str) -> None: ...

    def run(
        self, part: Part, job: Callable[..., list[Action]], *args: Any, **options: Any
    ) -> Ending:
        """Drive the taker until that job has ended."""


class Taker(Generic[S]):
    """It has a method for each of these commands that it serves.

    take(section, errand, legs, flags, timeout, live), order(section, errand, request_id),
    cancel(section, errand, request_id), markets(section, errand, market_type) and
    login(section, errand, as_maker). Each returns a `Result`.
    """

    flags: type = NoFlags
    leg_example: str | None = None
    notable: tuple[type, ...] = ()  # its events that are worth a line in the log
