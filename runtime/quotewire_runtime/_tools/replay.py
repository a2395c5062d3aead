"""Reruns a recording offline, with any strategy and throwaway keys."""

import copy
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import msgspec
import trio

from quotewire import Now, UsageError
from quotewire._host import Share
from quotewire_runtime._bot.plan import Engines, Plan
from quotewire_runtime._bot.reloading import Change
from quotewire_runtime._config import params
from quotewire_runtime._config.file import Config
from quotewire_runtime._observe.recording import Line, Reader
from quotewire_runtime._strategy.virtual import LEAST_STEP, VirtualCaller, VirtualClock
from quotewire_runtime._tools.player import Outcome, Player
from quotewire_runtime._venues import CONFIG, VENUES, throwaway_keys

LONGEST_GAP = 60.0  # between two lines, that a strategy's tasks live through

_ARGUMENTS: dict[str, Any] = {
    "receive": tuple[str | None],
    "disconnected": tuple[str, int | None, str | None],
    "http_reply": tuple[int, str, int, str, str | None, str],
    "decision": tuple[str, str],
    "_take_share": tuple[Share],
    "reload": tuple[dict[str, Any]],
    **dict.fromkeys(("halt", "release", "suspend"), tuple[str]),
    **dict.fromkeys(("start", "connected", "tick", "stop", "resume", "pinged"), tuple[()]),
}

_Input = tuple[Line, tuple[Any, ...]]


def replay(
    file: IO[bytes],
    strategy: str | None = None,
    venue: str | None = None,
    on_done: Callable[[Outcome], object] = lambda _: None,
) -> Outcome:
    """`on_done` gets the outcome at once, as a strategy's task may refuse to end."""
    reader = Reader(file)
    header, outcome = reader.header, Outcome()
    table = copy.deepcopy(header.config)
    recorded = [name for name in VENUES if isinstance(table.get(name), dict)]
    if strategy is not None and recorded:
        if (venue := venue or recorded[0]) not in recorded:
            raise UsageError(f"--venue: the recording has only {', '.join(recorded)}")
        is_file = strategy.rpartition(":")[0].endswith(".py")
        table[venue]["strategy"] = str(Path(strategy).absolute()) if is_file else strategy
    config = CONFIG.from_table(table, Path(header.directory))
    plan = Plan(
        config,
        throwaway_keys(),
        quoting=True,
        live=header.live,
        seed=header.seed,
        estimates=header.estimates,
        has_market_data=header.has_market_data,
    )
    inputs = _at_their_answers(_inputs(reader, None if strategy is None else venue))
    first = list(itertools.islice(inputs, 1))
    start = Now(first[0][0].monotonic, first[0][0].wall_ms) if first else Now(0, 0)
    engines, is_old = plan.build(header.snapshots), not header.has_market_data
    for name, maker in engines.makers.items() if is_old else ():
        VENUES[name].as_first_released(maker)
    for maker in engines.makers.values() if config.fleet and header.live else ():
        maker._join()
    show = _Show(config, engines, outcome, start, strays=is_old or strategy is not None)

    async def play() -> None:
        async with trio.open_nursery() as nursery:
            await show.play(itertools.chain(first, inputs), nursery)
            outcome.cut_at_line = reader.cut_at
            on_done(outcome)
            nursery.cancel_scope.cancel()

    trio.run(play, clock=show.clock)
    return outcome


def _inputs(reader: Reader, with_new_strategy: str | None) -> Iterator[_Input]:
    for number, line in reader:
        try:
            args = msgspec.convert(line.args, _ARGUMENTS[line.kind])
            if not (0 <= line.monotonic < 1e12 and 0 <= line.wall_ms < 2**60):
                raise KeyError("time")
            if line.kind == "reload":
                args = (params.from_json(*args),)
        except (KeyError, ValueError, msgspec.ValidationError):
            reader.cut_at = number
            return
        if (line.engine, line.kind) != (with_new_strategy, "suspend"):  # that was the old one's
            yield line, args


def _at_their_answers(inputs: Iterator[_Input]) -> Iterator[_Input]:
    """A replayed strategy answers at once, so its RFQ is put off to when the slow original did.

    The time goes into a resting quote's name, by which the venue's later messages know it.
    """
    held: _Input | None = None
    for line, args in inputs:
        if held is not None:
            is_its_answer = line.kind == "decision" and line.engine == held[0].engine
            if is_its_answer and line.engine in VENUES and VENUES[line.engine].quotes_rest:
                held[0].monotonic, held[0].wall_ms = line.monotonic, line.wall_ms
            yield held
        held = line, args
    if held is not None:
        yield held


class _Show:
    """Plays the lines in order, and between them lets the strategies' tasks run."""

    def __init__(
        self, config: Config, engines: Engines, outcome: Outcome, start: Now, *, strays: bool
    ) -> None:
        self.clock = VirtualClock()
        self._now = start
        self._config, self._hosts, self._makers = config, engines.hosts, engines.makers
        self._players = {
            name: Player(name, part.engine, outcome, strays=strays)
            for name, part in engines.parts.items()
        }
        for name, host in self._hosts.items():
            player = self._players[name]
            caller = VirtualCaller(partial(self._call, player))
            if listener := host.attach(self._makers[name], caller, lambda: self._now, offline=True):
                player.listeners.append(listener)

    async def play(self, inputs: Iterator[_Input], nursery: trio.Nursery) -> None:
        await self.clock.follow(lambda: self._now.monotonic)
        for host in self._hosts.values():
            host.start(nursery)
        for line, args in inputs:
            await self._run_tasks_until(line.monotonic)
            if line.monotonic >= self._now.monotonic:
                self._now = Now(line.monotonic, line.wall_ms)
            if line.kind == "reload" and line.engine in self._hosts:
                self._reload(line.engine, *args)
            elif line.engine in self._players:  # a new strategy may have no use for the price feed
                self._players[line.engine].play(line, args)
        await self._run_tasks_until(self._now.monotonic)

    def _reload(self, name: str, written: dict[str, Any]) -> None:
        table = {name: self._config.table[name] | written}
        section = CONFIG.from_table(table, self._config.directory).venues[name]
        change = Change(name, section, self._makers[name], self._hosts[name])
        self._call(self._players[name], change.reload, written)

    async def _run_tasks_until(self, end: float) -> None:
        while any(host.has_tasks for host in self._hosts.values()):
            await self.clock.settle()
            now, wait = self._now, self.clock.seconds_to_next_task or LEAST_STEP
            if (due := max(now.monotonic + wait, end - LONGEST_GAP)) > end or due == now.monotonic:
                return
            self._now = Now(due, now.wall_ms + round(1000 * (due - now.monotonic)))

    def _call(self, player: Player, method: Callable[..., Any], *args: Any, **options: Any) -> None:
        player.take(method(*args, self._now, **options))
