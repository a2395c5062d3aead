"""The Polymarket maker: log in, quote combos, and answer last looks."""

import math
from collections.abc import Callable
from functools import partial
from random import Random
from typing import Any

from quotewire._core.actions import Action, Now, Send
from quotewire._core.api import Api
from quotewire._core.backoff import Backoff
from quotewire._core.commitment import Snapshot
from quotewire._core.errors import DecodeError, UsageError
from quotewire._core.json import UNREADABLE
from quotewire._core.recent import RecentIds
from quotewire._core.scheduler import Flow
from quotewire._core.session import State
from quotewire._risk.parlay_maker import ParlayMaker
from quotewire._risk.sharing import Share, Stake
from quotewire.events import Notice, SkipReason, VenueError
from quotewire.polymarket import _frames as frames
from quotewire.polymarket._account import Account, Credentials, login_frame, private_headers
from quotewire.polymarket._checks import amount
from quotewire.polymarket._clock import LONGEST_WINDOW_MS, Certainty
from quotewire.polymarket._events import Traded
from quotewire.polymarket._last_look import LastLooks
from quotewire.polymarket._orders import OrderSigner
from quotewire.polymarket._prices.legs import Legs
from quotewire.polymarket._quoter import Quoter
from quotewire.polymarket._quotes import QuoteTracker
from quotewire.polymarket._reconcile.cash import Cash
from quotewire.polymarket._reconcile.reconciler import Reconciler
from quotewire.polymarket._recovery import RACES, Step, step_for
from quotewire.polymarket._terms import LastLook, Limits, Rfq, Strategy

TOPIC = "combos"
FUNDS_PAUSE = 5.0
MISTIMED_RFQS = 20  # so many in a row: blame the clock


class Maker(ParlayMaker[Limits]):
    """Polymarket's quoter protocol.

    Without a `strategy` it only watches. With `live=False` it prices and checks, but signs no
    quote. A live one reads `data_url` and `clob_url`, so its driver must serve `HttpRequest`.
    """

    _limits_kind, _limits_name = Limits, "polymarket.Limits"
    _silence_limit = 45.0  # the venue pings every 30 s
    can_wait_if_it_has = '"RFQ_REQUEST"'
    needs_pings = True
    account: Account

    def __init__(
        self,
        url: str,
        account: Account,
        credentials: Credentials,
        strategy: Strategy | None = None,
        *,
        limits: Limits = Limits(),  # noqa: B008 (immutable)
        live: bool = True,
        data_url: str | None = None,
        clob_url: str | None = None,
        legs: Legs | None = None,
        last_look_tolerance_bps: int = 100,
        execution_seconds: int = 0,
        snapshot: Snapshot | None = None,
        rng: Random | None = None,
    ) -> None:
        self._knows_events = legs is not None
        super().__init__(url, [TOPIC], rng, limits, snapshot, live=live and strategy is not None)
        if not (isinstance(account, Account) and isinstance(credentials, Credentials)):
            raise UsageError("a Maker takes a polymarket.Account and polymarket.Credentials")
        if self.live and not data_url:
            raise UsageError("live quoting needs data_url, as only that shows that a quote lost")
        if type(execution_seconds) is not int or not 0 <= execution_seconds <= 3600:
            raise UsageError(
                f"execution_seconds is a whole number to 3600, not {execution_seconds!r}"
            )
        self.account, self._credentials = account, credentials
        self._execution_seconds = execution_seconds
        for secret in credentials.reveal():
            self._keep_secret(secret)
        book, scheduler, legs = self._book, self._scheduler, legs or Legs()
        held = (*book.quotes.values(), *book.fills.values())
        self._certainty = Certainty(max((item.at_ms for item in held), default=0))
        serial = partial(self._rng.getrandbits, 64)
        self._quotes = QuoteTracker(book, scheduler, account, serial, self._quote_text)
        self._quoter = Quoter(
            scheduler=scheduler,
            certainty=self._certainty,
            orders=OrderSigner(account),
            strategy=strategy,
            legs=legs,
            exposure=book.exposure,
            tracker=self._quotes,
            rng=self._rng,
            check_lease=self._check_lease,
            clean=self._quote_text,
            live=live,
        )
        for item in held:
            self._quoter.seen.add(item.request_id)
        self._looks: LastLooks | None = None
        if strategy is not None and live:
            self._looks = LastLooks(
                scheduler=scheduler,
                book=book,
                tracker=self._quotes,
                legs=legs,
                strategy=strategy,
                wallet=account.wallet,
                tolerance_bps=last_look_tolerance_bps,
                obstacle=self._why_not_confirming,
                clean=self._quote_text,
            )
        self._reconciler: Reconciler | None = None
        if data_url:
            self._reconciler = self._new_reconciler(data_url, clob_url, legs, snapshot)
        self._trades_seen = RecentIds(4096) if strategy is None else None
        self._pause: str | None = None
        self._slowdowns, self._slowed_at = Backoff(self._rng), -math.inf
        self._was_refused_funds = self._has_blamed_the_clock = False
        self._handlers: dict[type, Callable[[Any], object]] = {
            frames.QuoteAck: self._quotes.on_ack,
            frames.CancelAck: self._quotes.on_cancel_ack,
            frames.Look: self._looks.on_request if self._looks else lambda _: None,
            frames.LookAck: self._looks.on_ack if self._looks else lambda _: None,
            frames.Execution: self._on_execution,
            frames.Trade: self._on_trade,
            frames.Error: self._on_error,
            frames.Auth: self._on_auth,
        }
        self._on_limits(limits)

    def _new_reconciler(
        self, data_url: str, clob_url: str | None, legs: Legs, snapshot: Snapshot | None
    ) -> Reconciler:
        def sign(route: str) -> dict[str, str]:
            seconds = self.now.wall_ms // 1000
            return private_headers(self.account, self._credentials, seconds, f"GET{route}")

        means = self._scheduler, lambda: self.now.wall_ms, self._quote_text
        clob = Api(clob_url, *means, sign=sign) if clob_url else None
        return Reconciler(
            Api(data_url, *means),
            Cash(clob, self._book, self.account.signature_type),
            wallet=self.account.wallet,
            book=self._book,
            tracker=self._quotes,
            legs=legs,
            scheduler=self._scheduler,
            certainty=self._certainty,
            execution_seconds=self._execution_seconds,
            booked_ids=snapshot.booked_ids if snapshot else (),
            on_pass=self._after_a_pass,
        )

    @property
    def pool_depth(self) -> int:
        return self.account.signer.pool_depth

    def room_for(self, rfq: Rfq) -> int:
        return self._quoter.room_for(rfq)

    def answer(
        self, request_id: str, answer: object, now: Now, *, asked: Rfq | None = None
    ) -> list[Action]:
        """Answer an RFQ or a `LastLook` that the strategy deferred. Every check is made afresh.

        Give what was `asked`, so that a late price for an RFQ cannot pass for a fresh one.
        """
        self._scheduler.now = now
        may_be_a_look = asked is None or isinstance(asked, LastLook)
        if not (may_be_a_look and self._looks and self._looks.answer(request_id, answer)):
            self._quoter.answer(request_id, answer)
        return self._scheduler.take_actions()

    def withdraw(self, request_id: str, now: Now) -> list[Action]:
        """Cancel our quote. One that was chosen may still trade, so it goes on counting."""
        self._scheduler.now = now
        self._quotes.cancel(request_id)
        return self._scheduler.take_actions()

    def release(self, commitment_id: str, now: Now) -> list[Action]:
        self._quotes.file()
        return super().release(commitment_id, now)

    def idle(self) -> bool:
        return self._quotes.file() or (
            self._open and self._is_live and self.account.signer.refill()
        )

    # The socket.

    def _topic(self, name: str) -> str:
        if name != TOPIC:
            raise UsageError(f"cannot subscribe to {name!r}: every RFQ comes, once logged in")
        return name

    def _on_open(self) -> None:
        self._emit(Send(login_frame(self.account, self._credentials)))

    def _request_topics(self, topics: list[str]) -> None:
        self._confirm_topics(topics)

    def _on_message(self, text: str) -> None:
        try:
            frame = frames.decode(text)
        except UNREADABLE as error:
            if '"RFQ_REQUEST"' in text:
                return self._on_unreadable("", error)
            return self._ignore("unknown" if "`$.type`" in str(error) else "malformed", error)
        if type(frame) is not frames.Request:
            self._quotes.file()
            self._handlers[type(frame)](frame)
            return None
        try:
            self._quoter.on_request(frame)
            self.rfqs_seen += 1
        except DecodeError as error:
            self._on_unreadable(frame.rfq_id, error)
        return None

    def _on_unreadable(self, rfq_id: str, error: Exception) -> None:
        self.rfqs_seen += 1
        self._ignore("malformed", f"unreadable RFQ: {error}")
        self._quoter.skip(self._quote_text(rfq_id), SkipReason.UNREADABLE, error)

    def _on_sign_of_life(self) -> None:
        self._certainty.note_ping(self.now)

    def _on_auth(self, reply: frames.Auth) -> None:
        if self.state is not State.LOGGING_IN:
            self._ignore("unexpected", "a login result that we did not ask for")
        elif reply.success:
            self._book.date_profit(self.venue_time_ms)
            self._login_done()
            self._review_obstacles()
            self._cancel_again()
            if self._reconciler:
                self._reconciler.hurry()
        elif step_for(str(reply.error).upper().replace(" ", "_")) in _PASSING:
            self._reconnect(f"login refused for now: {self._quote_text(reply.error)}", 5)
        else:
            self._refuse_identity(reply.error or "no reason given")

    def _refuse_identity(self, why: object) -> None:
        self._give_up(
            f"the venue refused wallet {self.account.wallet} ({self._quote_text(why)}). Check "
            "signature_type and wallet, and that the credentials are those of `quotewire login`"
        )

    def _on_execution(self, update: frames.Execution) -> None:
        is_ours = self._quotes.on_execution(update, self._certainty.passed_ms(self.now))
        if not is_ours and self._is_live and not self._book.has_company:
            detail = f"{update.rfq_id[:100]} is no quote of this ledger's; the lists will show it"
            self._emit(Notice("unmatched_fill", self._quote_text(detail)))

    def _on_trade(self, trade: frames.Trade) -> None:
        self._quotes.on_trade(trade)
        if self._trades_seen is not None and self._trades_seen.add(trade.rfq_id):
            amounts = amount(trade.price_e6), amount(trade.size_e6)
            self._emit(Traded(self._quote_text(trade.rfq_id), *amounts))

    def _on_error(self, error: frames.Error) -> None:
        code = self._quote_text(error.code or "")
        step, rfq_id = step_for(code), error.rfq_id if isinstance(error.rfq_id, str) else ""
        if code not in RACES:
            self._emit(VenueError(code, self._quote_text(error.error or "")))
        if step is Step.UNKNOWN_OUTCOME:
            self._quotes.doubt(rfq_id)
        elif error.request_type == "RFQ_QUOTE" and isinstance(error.code, str) and code:
            self._quotes.on_refusal(rfq_id, code)
        if step in _PASSING and error.request_type == "RFQ_QUOTE_CANCEL":
            self._scheduler.no_later_than("cancels", 1.0, self._cancel_again)
        match step:
            case Step.GIVE_UP:
                self._refuse_identity(code)
            case Step.LOG_IN_AGAIN if self.state is State.LOGGING_IN:
                self._refuse_identity(code)
            case Step.LOG_IN_AGAIN:
                self._reconnect(code)
            case Step.OUR_FAULT if self._is_live:
                self._halt(f"Polymarket refused a frame of ours ({code}); check wallet and key")
            case Step.NO_FUNDS:
                self._was_refused_funds = True
                self._pause_for(FUNDS_PAUSE, f"paused for lack of pUSD or of allowance ({code})")
                if self._reconciler:
                    self._reconciler.hurry()
            case Step.SLOW_DOWN if self._pause is None:
                if self.now.monotonic - self._slowed_at > 60:
                    self._slowdowns.reset()
                self._slowed_at = self.now.monotonic
                self._pause_for(self._slowdowns.next_wait(1), f"held back by the venue ({code})")

    def _cancel_again(self) -> None:
        self._quotes.cancel_again(self._certainty.passed_ms(self.now))

    def _pause_for(self, seconds: float, reason: str | None) -> None:
        self._pause = reason
        self._on_change()
        if reason:
            self._scheduler.after("pause", seconds, lambda: self._pause_for(0, None))

    # Upkeep.

    def _own_obstacle(self) -> str | None:
        if self._quoter.mistimed >= MISTIMED_RFQS and self._certainty.behind_ms:
            return "our clock is minutes behind the RFQs' deadlines; check NTP"
        return self._pause or (self._daily_loss.obstacle if self._daily_loss else None)

    def _why_not_confirming(self) -> str | None:
        """A pause stops new quotes only: declining would earn a longer one."""
        self._check_lease()
        if (why := self.why_not_quoting) != self._pause:
            return why
        return self._daily_loss.obstacle if self._daily_loss else None

    def _unread(self) -> tuple[int, int]:
        return self._reconciler.unread() if self._reconciler else (0, 0)

    def _checked(self, limits: Any, *, live: bool) -> Limits:
        checked = super()._checked(limits, live=live)
        if live and checked.per_event is not None and not self._knows_events:
            raise UsageError("per_event needs the catalogue, which only a restart turns on")
        return checked

    def _on_limits(self, limits: Limits) -> None:
        self._quoter.needs_events = limits.per_event is not None

    def _on_change(self) -> None:
        super()._on_change()
        blocked, self._quotes.can_send = self._blocked, self._logged_in
        self._quoter.blocked = (blocked, self.why_not_quoting or "") if blocked else None

    def _after_a_pass(self, spendable: int | None) -> None:
        if self._was_refused_funds and spendable is not None:
            self._quoter.cash = spendable
        self._review_obstacles()

    def _on_housekeeping(self) -> None:
        self._quotes.file()
        self._quoter.keep_house()
        self._book.exposure.refresh()
        if self._reconciler:
            self._reconciler.keep_house()
        is_mistimed = self._quoter.mistimed >= MISTIMED_RFQS
        if is_mistimed and not self._has_blamed_the_clock:
            detail = "no RFQ's deadline fits our clock; check NTP, and the strategy's speed"
            self._emit(Notice("stale_rfqs", detail))
        self._has_blamed_the_clock = is_mistimed
        self._review_obstacles()

    def _on_halt(self) -> None:
        self._quotes.cancel_all(self._certainty.passed_ms(self.now))

    def _wind_down(self) -> Flow[None]:
        self._on_halt()
        if self._open and self._quotes.open:
            yield from self._scheduler.sleep(0.25)  # for the acks that the last cancels need

    def _on_lost(self) -> None:
        self.account.signer.discard()
        self._quotes.doubt_all()
        self._quoter.drop_deferred()
        if self._looks:
            self._looks.drop_deferred()

    # In a fleet.

    def _stake(self) -> Stake:
        until = self._reconciler.accounted_until if self._reconciler else -math.inf
        return self._stake_until(LONGEST_WINDOW_MS / 1000 + self._execution_seconds, until)

    def _on_share(self, before: Share, share: Share) -> None:
        self._quoter.share = share
        super()._on_share(before, share)


_PASSING = (Step.SLOW_DOWN, Step.UNKNOWN_OUTCOME)
