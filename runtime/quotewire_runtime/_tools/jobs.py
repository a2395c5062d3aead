"""Runs one taker job to its end, for `take` and the commands beside it."""

import os
from collections.abc import Callable
from typing import Any

import trio

from quotewire import Action, Event, events
from quotewire_runtime._base.text import printable
from quotewire_runtime._bot.plan import driver_for
from quotewire_runtime._bot.signals import StopRequest, run_until_signalled
from quotewire_runtime._config.file import Config
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._net.dispatch import NO_QUOTES
from quotewire_runtime._observe.logs import EventLog
from quotewire_runtime._venues.taker import Ending, Taker
from quotewire_runtime._venues.venue import Part


class CommandErrand:
    def __init__(self, config: Config, venue: str, taker: Taker[Any], *, quiet: bool) -> None:
        self.keys = Keys(os.environ)
        self.observers: list[Callable[[Event], object]] = []
        self._config, self._venue, self._taker, self._quiet = config, venue, taker, quiet

    def say(self, text: str) -> None:
        if not self._quiet:
            print(printable(text), flush=True)

    def run(
        self, part: Part, job: Callable[..., list[Action]], *args: Any, **options: Any
    ) -> Ending:
        driver = driver_for(self._config, self._config.venues[self._venue], part, NO_QUOTES)
        driver.observers.append(EventLog(self._venue, part.engine.redact, self._taker.notable))
        driver.observers += self.observers
        endings: list[Ending] = []

        async def main(stop: StopRequest) -> None:
            def observe(event: Event) -> None:
                if isinstance(event, Ending):
                    endings.append(event)
                if isinstance(event, Ending | events.Stopped):
                    stop.set()

            driver.observers.insert(0, observe)
            async with trio.open_nursery() as nursery:
                await nursery.start(driver.run)
                driver.call(job, *args, **options)
                await stop.wait()
                driver.call(driver.engine.stop)

        run_until_signalled(main)
        if endings and not (driver.error and isinstance(endings[0], events.TakerFailed)):
            return endings[0]
        return events.TakerFailed(job.__name__, driver.error or "stopped, with no trade made")
