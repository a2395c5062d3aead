"""`reload`: new limits and params for a running bot. All of them take effect, or none does."""

from collections.abc import Awaitable, Callable, Container, Mapping
from pathlib import Path
from typing import Any

import trio
from msgspec import structs

from quotewire import Action, Maker, Now, UsageError
from quotewire._host import describe_failure
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._base.log import log, redact
from quotewire_runtime._base.text import describe_resting, read_text
from quotewire_runtime._bot.halting import CANCEL_WITHIN
from quotewire_runtime._bot.plan import Engines
from quotewire_runtime._config.changes import RELOADABLE, Fingerprints, changes, fingerprints
from quotewire_runtime._config.file import Config
from quotewire_runtime._config.section import Section
from quotewire_runtime._ledger.database import is_running
from quotewire_runtime._ledger.mailbox import Mailbox, NoAnswer, Reply, Request
from quotewire_runtime._ledger.registry import ledger_of_running_bot
from quotewire_runtime._net.dispatch import Dispatcher
from quotewire_runtime._strategy.host import Host
from quotewire_runtime._venues import CONFIG, VENUES


def ask_to_reload(path: Path) -> Reply:
    """Returns once the bot holds to the file. Raises NoAnswer if none is there to ask."""
    try:
        config = CONFIG.from_text(text := read_text(path), path)
    except UsageError as error:
        raise UsageError(f"nothing was changed: {error}") from None
    ledger = ledger_of_running_bot(path) or config.ledger
    if not is_running(ledger):
        raise NoAnswer(f"no bot is running on {ledger}; one that starts will read the file")
    try:
        reply = Mailbox(ledger).ask(Request(str(path.absolute()), text))
    except OSError as error:
        raise LedgerError(f"cannot write beside {ledger}: {error.strerror}") from None
    if reply.error:
        raise UsageError(f"nothing was changed: {reply.error}")
    return reply


class Change:
    """One venue's new limits and params, checked in full and not yet in force."""

    def __init__(self, name: str, section: Section, maker: Maker, host: Host) -> None:
        self._maker = maker
        self._limits = VENUES[name].limits(section, live=maker.live)
        self._use_params, self.remark = host.prepare_params(section.params)

    def reload(self, written: dict[str, Any], now: Now) -> list[Action]:
        """Takes them as they were written too, so that a recording holds them."""
        self._use_params()
        return self._maker.set_limits(self._limits, now)


class Reloader:
    """`on_change` is given what `status` compares a file with, the config, and changed venues."""

    def __init__(
        self,
        config: Config,
        engines: Engines,
        drivers: Mapping[str, Dispatcher],
        on_change: Callable[[Fingerprints, Config, Container[str]], object],
        until_stored: Callable[[], Awaitable[None]],
    ) -> None:
        self._engines, self._drivers = engines, drivers
        self._on_change, self._until_stored = on_change, until_stored
        self._mailbox = Mailbox(config.ledger)
        self._in_force = fingerprints(config)
        on_change(self._in_force, config, ())

    def look_for_request(self, nursery: trio.Nursery) -> None:
        if request := self._mailbox.take():
            nursery.start_soon(self._serve, request)

    @trio.lowlevel.enable_ki_protection
    async def _serve(self, request: Request) -> None:
        reply = self._apply(request)
        with trio.move_on_after(CANCEL_WITHIN):
            while reply.applied and self._over_limits():
                await trio.sleep(0.05)
        await self._until_stored()  # so that `status` agrees
        self._mailbox.answer(structs.replace(reply, still_resting=self._over_limits()))

    def _over_limits(self) -> list[str]:
        return [
            describe_resting(name, quotes)
            for name, maker in self._engines.makers.items()
            if maker.live and (quotes := maker.resting_over_limits)
        ]

    def _apply(self, request: Request) -> Reply:
        try:
            config = CONFIG.from_text(request.text, Path(request.path))
            found = changes(self._in_force, in_file := fingerprints(config))
            prepared = self._prepare(config, {key.partition(".")[0] for key in found.reload})
        except Exception as error:  # no file may stop a bot that is running
            why = redact(str(error) if isinstance(error, UsageError) else describe_failure(error))
            log.warning("a reload changed nothing: %s", why)
            return Reply(request.id, why)
        for name, change in prepared.items():
            written = {key: config.table[name].get(key) for key in RELOADABLE}
            self._drivers[name].call(change.reload, written)
        kept = {key: value for key, value in self._in_force.items() if key not in found.reload}
        self._in_force = kept | {key: in_file[key] for key in found.reload if key in in_file}
        self._on_change(self._in_force, config, prepared)
        log.info("reloaded %s", ", ".join(found.reload) or "nothing, as no limit or param differs")
        if found.restart:
            log.warning("only a restart applies %s", ", ".join(found.restart))
        remarks = [change.remark for change in prepared.values() if change.remark]
        return Reply(request.id, None, found.reload, found.restart, remarks)

    def _prepare(self, config: Config, changed: set[str]) -> dict[str, Change]:
        makers, hosts = self._engines.makers, self._engines.hosts
        sections = {
            name: each for name, each in config.venues.items() if name in changed & {*makers}
        }
        for name, section in sections.items():  # before any of the user's code runs
            makers[name].check_limits(VENUES[name].limits(section, live=makers[name].live))
        return {name: Change(name, it, makers[name], hosts[name]) for name, it in sections.items()}
