"""Those who hear of events. Most want few kinds, and the commonest come by the thousand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from quotewire import Event

Observer = Callable[[Any], object]


class Selective:
    """An observer that a driver asks once, for each kind of event, whom to call in its place."""

    def observer_of(self, kind: type[Event]) -> Observer | None:
        raise NotImplementedError

    def __call__(self, event: Event) -> None:
        if observer := self.observer_of(type(event)):
            observer(event)


@dataclass(frozen=True)
class ByKind(Selective):
    choose: Callable[[type[Event]], Observer | None]

    def observer_of(self, kind: type[Event]) -> Observer | None:
        return self.choose(kind)


def only(kinds: tuple[type[Event], ...], observer: Observer) -> Selective:
    return ByKind(lambda kind: observer if issubclass(kind, kinds) else None)


def observers_of(kind: type[Event], observers: list[Observer]) -> list[Observer]:
    chosen = (each.observer_of(kind) if isinstance(each, Selective) else each for each in observers)
    return [observer for observer in chosen if observer is not None]
