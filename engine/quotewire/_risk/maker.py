from collections.abc import Iterable
from random import Random
from typing import Any

from msgspec import Struct

from quotewire._core.actions import Action, Now
from quotewire._core.commitment import Commitment, Snapshot
from quotewire._core.portfolio import Portfolio
from quotewire._core.session import Session, State
from quotewire._risk.book import Book
from quotewire._risk.sharing import Share, Stake
from quotewire.events import Halted, Notice, Resumed, SkipReason

HOUSEKEEPING_EVERY = 1.0
QUIET_FEED_AFTER = 300.0
OUT_OF_TOUCH = "out of touch with the fleet"


class Maker(Session):
    """A session that puts money at risk: it has a book, limits and a kill switch."""

    account: object  # who we are at the venue: what a `Ledger` is given

    def __init__(
        self,
        url: str,
        subscriptions: Iterable[str],
        rng: Random | None,
        limits: Struct,
        snapshot: Snapshot | None,
        *,
        live: bool,
    ) -> None:
        super().__init__(url, subscriptions, rng)
        self._is_live = live
        self.started_from = snapshot
        snapshot = snapshot or Snapshot()
        self.halted: str | None = snapshot.halted
        self.rfqs_seen = 0
        self._book = Book(limits, snapshot, self._emit)
        self._blocked: SkipReason | None = SkipReason.NOT_READY
        self._suspended: str | None = None
        self._share: Share | None = None  # in a fleet
        self._has_lapsed = False
        self._quiet = (-1, 0.0)  # an RFQ count, and since when it has stood

    @property
    def live(self) -> bool:
        """Whether it signs and sends quotes. That is fixed when it is made; to stop, `halt`."""
        return self._is_live

    @property
    def url(self) -> str:
        return self._url

    @property
    def liability_micros(self) -> int:
        """Everything that counts against the total limit."""
        return self._book.exposure.total

    @property
    def fills(self) -> tuple[Commitment, ...]:
        """Those that still count against the limits, oldest first."""
        return tuple(self._book.fills.values())

    @property
    def resting_quotes(self) -> tuple[Commitment, ...]:
        """Quotes that may stand at the venue until someone cancels them."""
        return ()

    @property
    def resting_over_limits(self) -> tuple[Commitment, ...]:
        """Those of them for which the limits leave no room, since `set_limits` lowered one."""
        return ()

    @property
    def portfolio(self) -> Portfolio | None:
        """Positions, greeks and profit, where trades net off and the positions have been read."""
        return None

    @property
    def limits(self) -> Any:
        """Those in force, as the engine was given them."""
        raise NotImplementedError

    @property
    def pool_depth(self) -> int:
        """How many presignatures are ready."""
        return 0

    @property
    def why_not_quoting(self) -> str | None:
        if self.halted is not None:
            return f"halted: {self.halted}"
        if self._stopping:
            return "stopping"
        if self._suspended is not None:
            return self._suspended
        if self._share and (self._share.why_not or self._has_lapsed):
            return self._share.why_not or OUT_OF_TOUCH
        if self.state is not State.READY:
            return f"not connected ({self.state}){self._why_lost and ': '}{self._why_lost}"
        return self._own_obstacle()

    def room_for(self, rfq: Any) -> int:
        """The most liability, in micros, that the limits leave for a quote on this RFQ."""
        raise NotImplementedError

    def answer(
        self, request_id: Any, answer: Any, now: Now, /, *, asked: Any = None
    ) -> list[Action]:
        """Answer an RFQ that the strategy deferred. Every check is made afresh."""
        raise NotImplementedError

    def market(self, instrument: str) -> Any:
        """The latest believable data of an instrument that we hold or were asked for, or None."""
        return None

    def reprice(self, request_id: str | None, now: Now) -> list[Action]:
        """Ask the strategy again about one open RFQ, or with None about all. Quotes must rest."""
        return []

    def withdraw(self, request_id: str, now: Now) -> list[Action]:
        """Ask the venue to cancel our quote on this RFQ, where a quote is made only once."""
        return []

    def check_limits(self, limits: Any) -> None:
        """Raises UsageError if `set_limits` would, for a reason that only this engine knows."""

    def set_limits(self, limits: Any, now: Now) -> list[Action]:
        """Hold every later quote to these limits. What is already at risk counts against them."""
        raise NotImplementedError

    def suspend(self, reason: str, now: Now) -> list[Action]:
        """Like `halt`, but no ledger keeps it and no `resume` lifts it. Fills are still booked."""
        self._scheduler.now = now
        if self._suspended is None and not self.stopped:
            self._suspended = self._quote_text(reason)
            self._on_change()
            self._emit(Notice("suspended", self._suspended))
            self._on_halt()
        return self._scheduler.take_actions()

    def halt(self, reason: str, now: Now) -> list[Action]:
        """Sign nothing until `resume`, and withdraw what the venue lets us withdraw."""
        self._scheduler.now = now
        self._halt(reason)
        return self._scheduler.take_actions()

    def resume(self, now: Now) -> list[Action]:
        self._scheduler.now = now
        if self.halted is not None:
            self.halted = None
            self._on_change()
            self._emit(Resumed())
        return self._scheduler.take_actions()

    def release(self, commitment_id: str, now: Now) -> list[Action]:
        """Stop counting a quote or a fill, on an operator's word."""
        self._scheduler.now = now
        self._book.release(commitment_id)
        return self._scheduler.take_actions()

    # For a fleet's member, and no part of the public API.

    def _join(self) -> None:
        """Before the start. From then on it quotes only under a share."""
        self._share = Share(why_not=OUT_OF_TOUCH)
        self._on_join()

    def _take_share(self, share: Share, now: Now) -> list[Action]:
        self._scheduler.now = now
        before, self._share, self._has_lapsed = self._share or Share(), share, False
        self._book.has_company = share.has_company or share.lapsed_at is not None
        self._scheduler.after("lease", max(share.lease_ends - now.monotonic, 0), self._check_lease)
        self._check_lease()
        self._on_change()
        self._on_share(before, share)
        return self._scheduler.take_actions()

    @property
    def _awaits_the_fleet(self) -> bool:
        """Until it has spoken, we know neither the day's loss nor what was forgiven."""
        return self._share is not None and not self._share.account

    def _check_lease(self) -> None:
        """Also before each quote, since a process that was frozen has missed its timers."""
        share, now = self._share, self.now
        if share is None or share.why_not or self._has_lapsed:
            return
        if now.monotonic >= share.lease_ends - 1e-6 or now.wall_ms > share.lease_ends_ms:
            self._has_lapsed = True
            self._on_change()
            self._on_lapse()

    def _on_join(self) -> None:
        raise NotImplementedError

    def _stake(self) -> Stake:
        raise NotImplementedError

    def _on_share(self, before: Share, share: Share) -> None:
        raise NotImplementedError

    def _on_lapse(self) -> None:
        """The lease has ended."""

    # Halting, and upkeep.

    @property
    def _is_stood_down(self) -> bool:
        return self.halted is not None or self._suspended is not None

    def _halt(self, reason: str) -> None:
        if self.halted is None:
            self._report_halt(reason)
            self._on_halt()

    def _report_halt(self, reason: str) -> None:
        self.halted = reason
        self._on_change()
        self._emit(Halted(reason))

    def _on_change(self) -> None:
        if self.halted is not None:
            self._blocked = SkipReason.HALTED
        else:
            self._blocked = SkipReason.NOT_READY if self.why_not_quoting else None

    def _on_start(self) -> None:
        super()._on_start()
        self._scheduler.after("housekeeping", HOUSEKEEPING_EVERY, self._keep_house)

    def _keep_house(self) -> None:
        self._scheduler.after("housekeeping", HOUSEKEEPING_EVERY, self._keep_house)
        count, since = self._quiet
        if count != self.rfqs_seen or self.state is not State.READY:
            self._quiet = (self.rfqs_seen, self.now.monotonic)
        elif self.now.monotonic - since >= QUIET_FEED_AFTER:
            self._quiet = (count, self.now.monotonic)
            detail = f"the venue is alive but sent no RFQ for {QUIET_FEED_AFTER:g} s"
            self._emit(Notice("quiet_feed", detail))
        self._watch_clock()
        self._on_housekeeping()

    def _own_obstacle(self) -> str | None:
        """Why this venue cannot quote although it is connected. Changes need `_on_change`."""
        raise NotImplementedError

    def _on_housekeeping(self) -> None:
        raise NotImplementedError

    def _on_halt(self) -> None:
        """Quoting has just been halted or suspended."""
