"""A running bot's rounds with its fleet. They go over a thread, and no RFQ ever waits for one."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeVar

import trio

from quotewire import Maker, UsageError
from quotewire._host import ROUND_EVERY, Halt, Member, Place, Report, View
from quotewire_runtime._base.clock import now
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._base.log import log
from quotewire_runtime._base.text import printable
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._config.file import Fleet
from quotewire_runtime._ledger.controls import Controls
from quotewire_runtime._ledger.database import Database
from quotewire_runtime._ledger.fleet.connection import Connection, FleetError
from quotewire_runtime._ledger.fleet.copying import Copier
from quotewire_runtime._ledger.fleet.roll import Shown
from quotewire_runtime._ledger.fleet.seat import SeatAt, identify
from quotewire_runtime._net.dispatch import Dispatcher
from quotewire_runtime._observe.fleet_status import describe_disagreement
from quotewire_runtime._venues import VENUES

PATIENCE = 3.0  # for one statement
RETRY_EVERY, SOON = 0.5, 0.02
COPY_EVERY, SHOW_EVERY = 2.0, 1.0
LEAVE_WITHIN = 0.7

T = TypeVar("T")


class Membership:
    """Raises UsageError for a fault that no waiting would cure, such as a wrong password."""

    def __init__(
        self, settings: Fleet, plan: Plan, makers: Mapping[str, Maker], ledger: Database
    ) -> None:
        self.problem: str | None = None
        self._url, self._path, self._makers = settings.required_url(), ledger.path, makers
        self._ledger_id, seat = identify(ledger)
        self._accounts = {name: str(owner) for name, owner in plan.owners().items()}
        places = {
            name: Place(
                maker,
                self._accounts[name],
                VENUES[name].wallet_name(maker.account),
                must_split=VENUES[name].quotes_rest,
            )
            for name, maker in makers.items()
        }
        self._member = Member(seat, settings.required_name(), places, split=settings.split)
        self._halt, self._obeys = Halt(), -1
        self._own_thread = trio.CapacityLimiter(1)  # a strategy can use up trio's shared ones
        self._told: set[str] = set()
        self._was_quoting: bool | None = None
        self._is_leaving = False
        self._has_left = trio.Event()
        try:
            Connection(self._url, PATIENCE).close()
        except FleetError as error:
            if error.is_hopeless:
                raise UsageError(str(error)) from None

    @trio.lowlevel.enable_ki_protection
    async def run(
        self,
        drivers: Mapping[str, Dispatcher],
        controls: Controls,
        why_not_quoting: Callable[[str], str | None],
        alert: Callable[[str], object],
    ) -> None:
        self._drivers, self._controls, self._why_not_quoting = drivers, controls, why_not_quoting
        while not self._is_leaving:
            try:
                await self._take_part()
            except Exception as error:  # the lease then runs out, which is safe whatever it was
                self._member.lose_touch()
                is_known = isinstance(error, LedgerError)
                problem = str(error) if is_known else f"the fleet's round failed: {error!r}"
                if problem != self.problem:
                    log.warning("%s", problem, exc_info=not is_known)
                if self.problem is None:
                    alert(problem)
                self.problem = problem
                await trio.sleep(RETRY_EVERY)
        self._has_left.set()

    async def leave(self) -> None:
        """Hand back our claim and our name. Call it once the engines have stopped."""
        self._is_leaving = True
        with trio.move_on_after(LEAVE_WITHIN):
            await self._has_left.wait()

    async def _take_part(self) -> None:
        member, db = self._member, await self._in_thread(Connection, self._url, PATIENCE)
        with db:
            seat = await self._in_thread(SeatAt, db, member.seat, member.name, list(self._makers))
            copier = await self._in_thread(
                Copier, db, self._path, self._ledger_id, member.name, self._accounts
            )
            while await self._in_thread(copier.copy_some):
                pass
            self._hear(await self._in_thread(seat.view))
            await self._go_round(seat, copier)

    async def _go_round(self, seat: SeatAt, copier: Copier) -> None:
        def exchange(report: Report, shown: object) -> View:
            seat.report(report, shown)
            return seat.view()

        copy_at = show_at = 0.0
        last_words: object = None
        while not self._is_leaving:
            began, state = trio.current_time(), (self._member.is_quoting, self._obeys)
            shown = self._shown()
            words = [(each.why_not_quoting, bool(each.resting_quotes)) for each in shown.values()]
            if is_due := began >= show_at or words != last_words:
                show_at, last_words = began + SHOW_EVERY, words
            report = self._member.report(now(), halt=self._halt_to_tell(), obeys=self._obeys)
            self._hear(await self._in_thread(exchange, report, shown if is_due else None))
            if self.problem is not None:
                self.problem = None
                log.info("in touch with the fleet again")
            if began >= copy_at:
                copy_at = began + COPY_EVERY * (not await self._in_thread(copier.copy_some))
            has_changed = state != (self._member.is_quoting, self._obeys)
            await trio.sleep_until(began + (SOON if has_changed else ROUND_EVERY))
        last = self._member.report(
            now(), halt=self._halt_to_tell(), obeys=self._obeys, is_leaving=True
        )
        await self._in_thread(seat.report, last, self._shown())
        await self._in_thread(copier.copy_some)

    async def _in_thread(self, function: Callable[..., T], *args: object) -> T:
        return await trio.to_thread.run_sync(
            function, *args, limiter=self._own_thread, abandon_on_cancel=True
        )

    def _hear(self, view: View) -> None:
        self._follow(view.halt)  # first, so that no lease is renewed past a halt
        for venue, share in self._member.hear(view, now()).items():
            if not self._makers[venue].stopped:
                self._drivers[venue].call(self._makers[venue]._take_share, share)
        if view.holder and self._member.is_quoting != self._was_quoting:
            self._was_quoting = self._member.is_quoting
            role = "quoting as" if self._was_quoting else "standing by, as another process is"
            log.info("%s the fleet's member %s", role, self._member.name)
        found = {describe_disagreement(*each) for each in self._member.disagreements()}
        found |= {
            printable(f"{name} uses {theirs}, and we use {ours}; one account would count twice")
            for name, theirs, ours in self._member.aliases()
        }
        for sentence in sorted(found - self._told):
            log.warning("%s", sentence)
        self._told = found

    def _shown(self) -> dict[str, Shown]:
        return {
            name: Shown(self._why_not_quoting(name), len(maker.resting_quotes), maker.portfolio)
            for name, maker in self._makers.items()
        }

    # One kill switch.

    def _follow(self, halt: Halt) -> None:
        switch, self._halt = self._controls.switch, halt
        if halt.reason is not None:
            self._controls.halt(halt.reason)
            switch.tie_to(halt.version)
        elif switch.reason() is not None and (switch.tied_to() or halt.version) < halt.version:
            with suppress(OSError):
                switch.lift()
            self._controls.obey(switch.reason())
        self._obeys = halt.version

    def _halt_to_tell(self) -> str | None:
        if self._halt.reason is not None:
            return None
        reason = self._controls.switch.reason()
        return reason and printable(reason)
