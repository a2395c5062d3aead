"""Holds engines to the kill switch and to the ledger, under our driver or a user's."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from time import monotonic

from quotewire import Event, Maker, events
from quotewire_runtime._base.observers import ByKind, Observer, Selective
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.switch import KillSwitch

COMMIT_AT_LEAST_EVERY = 2.0  # with nothing to store, to notice a full disk or a `release`


class Controls:
    """`call(venue, method, *args)` gives an engine an input, and carries out its actions."""

    def __init__(
        self, books: Bookkeeper, makers: Mapping[str, Maker], call: Callable[..., object]
    ) -> None:
        self.switch = KillSwitch(books.database.path)
        self._books = books
        self._makers = makers
        self._call = call
        self._switch_is_on = False
        self._reason_given: str | None = None
        self._committed_at = 0.0

    def start(self) -> None:
        """A stored halt holds even if the switch's file has been lost."""
        if (recorded := self._books.database.halt_reason()) is not None:
            self._switch_is_on = self.switch.reason() is not None
            self.halt(recorded)

    def obey(self, switch_reason: str | None) -> None:
        """Takes what `switch.reason` has just returned."""
        was_on, self._switch_is_on = self._switch_is_on, switch_reason is not None
        if reason := switch_reason or self._books.failure:
            self.halt(reason)
        elif was_on:
            for name, maker in self._makers.items():
                if not self._switch_is_on:  # one venue may halt again as it resumes
                    self._call(name, maker.resume)

    def halt(self, reason: str) -> None:
        self._reason_given = reason
        if not self._switch_is_on:
            self._throw_switch(reason)
        for name, maker in self._makers.items():
            if maker.halted is None:
                self._call(name, maker.halt, reason)

    def observer(self, venue: str) -> Selective:
        return ByKind(partial(self._observer_of, venue))

    def _observer_of(self, venue: str, kind: type[Event]) -> Observer | None:
        keep = self._books.keeper_of(venue, kind)
        if keep is None:
            return None
        return partial(
            self._follow_halt if kind in (events.Halted, events.Resumed) else self._keep, keep
        )

    def _keep(self, keep: Observer, event: Event) -> None:
        try:
            keep(event)
        except Exception as error:
            self.halt(f"the ledger missed an event ({error!r}); restart the bot")
            raise

    def _follow_halt(self, keep: Observer, event: events.Halted | events.Resumed) -> None:
        self._keep(keep, event)
        if type(event) is events.Halted and event.reason != self._reason_given:
            self._throw_switch(event.reason)  # even if it was on: it may be about to be lifted
            self.halt(event.reason)  # one venue's own halt is everyone's
        elif type(event) is events.Resumed:
            self._reason_given = None

    @property
    def is_commit_due(self) -> bool:
        return self._books.has_pending or monotonic() - self._committed_at >= COMMIT_AT_LEAST_EVERY

    def after_commit(self, releases: list[tuple[str, str]]) -> None:
        self._committed_at = monotonic()
        for venue, key in releases:
            if venue in self._makers:
                self._call(venue, self._makers[venue].release, key)
        if self._books.failure:
            self.halt(self._books.failure)

    def _throw_switch(self, reason: str) -> None:
        with suppress(OSError):  # then it holds in memory, until a restart
            self.switch.throw(reason)
            self._switch_is_on = True
