"""A config's engines and strategies against simulators, in memory and on a virtual clock."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import trio

from quotewire import Action, Connect, Event, Machine, UsageError
from quotewire.testing import Client, World
from quotewire_runtime._base.errors import first_error
from quotewire_runtime._bot.plan import Plan, checked_strategies
from quotewire_runtime._config.file import Config
from quotewire_runtime._strategy.host import Host, OnExit
from quotewire_runtime._strategy.virtual import LEAST_STEP, VirtualCaller, VirtualClock
from quotewire_runtime._venues import CONFIG, VENUES, throwaway_keys

ORIGIN = "ws://localhost"  # never dialled: a world tells its venues apart by path
_HAS_TASKS = attrgetter("has_tasks")


def simulate(
    config: str | Path | Mapping[str, Any],
    world: World,
    seconds: float,
    *,
    strategies: Mapping[str, object] | None = None,
) -> list[Event]:
    """Quote in a world of simulators for so many virtual seconds. Returns the makers' events.

    It takes the config's strategies, params and limits. It uses no key, address or ledger.
    """
    if trio.lowlevel.in_trio_task():
        raise UsageError("simulate runs trio itself; call it from plain code, or from a thread")
    if not isinstance(world, World):
        raise UsageError("simulate takes a quotewire.testing.World, made from your simulators")
    if not 0 <= seconds < math.inf:
        raise UsageError("seconds must be a finite number, and not negative")
    settings, happened, clock = CONFIG.load(config), list[Event](), VirtualClock()
    sections = {name: settings.table[name] for name in settings.venues}
    given = checked_strategies(settings, strategies)
    stage = Stage(settings, sections, world, clock, happened.append, given)

    async def play() -> None:
        async with trio.open_nursery() as nursery:
            await stage.start(nursery, _pass_on)
            await stage.run(seconds)
            nursery.cancel_scope.cancel()

    try:
        trio.run(play, clock=clock)
    except BaseExceptionGroup as group:
        error = first_error(group)
        raise error from error.__cause__
    finally:
        for client in stage.clients.values():
            client.kill()
    return happened


def _pass_on(error: BaseException) -> None:
    raise error


class Stage:
    def __init__(
        self,
        config: Config,
        sections: Mapping[str, dict[str, Any]],
        world: World,
        clock: VirtualClock,
        observe: Callable[[Event], object],
        strategies: Mapping[str, object],
        host: type[Host] = Host,
    ) -> None:
        table = {
            name: VENUES[name].simulation.point_at(ORIGIN, each) for name, each in sections.items()
        }
        config = CONFIG.from_table(table, config.directory)
        seed = world.rng.getrandbits(63)
        plan = Plan(
            config, throwaway_keys(), quoting=True, live=True, seed=seed, strategies=strategies
        )
        self.engines = plan.build({}, host)
        self.clients: dict[str, Client[Machine]] = {}
        self._world, self._clock, self._observe = world, clock, observe
        self._listeners = {}
        for name, each in self.engines.hosts.items():
            caller = VirtualCaller(partial(self._call, name))
            maker = self.engines.makers[name]
            if listener := each.attach(maker, caller, lambda: world.now, offline=True):
                self._listeners[name] = listener

    async def start(self, nursery: trio.Nursery, on_exit: OnExit | None = None) -> None:
        await self._clock.follow(lambda: self._world.time)
        for name, part in self.engines.parts.items():
            self.clients[name] = self._world.add(part.engine, partial(self._on_action, name))
        for host in self.engines.hosts.values():
            host.start(nursery, on_exit)

    async def run(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        world, clock, end = self._world, self._clock, self._world.time + seconds
        while True:
            if self._has_tasks():
                await clock.settle()
            if world.time >= end or until():
                return
            if wait := clock.seconds_to_next_task if self._has_tasks() else math.inf:
                world.run(min(wait, end - world.time), lambda: until() or self._has_a_task_ready())
            else:
                world.run(min(LEAST_STEP, end - world.time))

    def _has_tasks(self) -> bool:
        return any(map(_HAS_TASKS, self.engines.hosts.values()))

    def _has_a_task_ready(self) -> bool:
        return self._has_tasks() and not self._clock.seconds_to_next_task

    def _call(self, name: str, *args: Any, **options: Any) -> None:
        self.clients[name].call(*args, **options)

    def _on_action(self, name: str, action: Action) -> None:
        if isinstance(action, Connect):
            path = action.url.removeprefix(ORIGIN).partition("?")[0]
            if all(venue.socket_path != path for venue in self._world.venues):
                raise UsageError(f"the world has no simulator for {name}, at {path}")
        elif isinstance(action, Event) and name in self.engines.makers:
            self._observe(action)
            if name in self._listeners:
                self._listeners[name](action)
