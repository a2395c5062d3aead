"""The Longshot maker: log in, subscribe, and answer RFQs with signed quotes."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from random import Random
from typing import Any, cast
from uuid import UUID

from quotewire._core.actions import Action, Now, Send
from quotewire._core.answers import Decline
from quotewire._core.bucket import TokenBucket
from quotewire._core.commitment import Snapshot
from quotewire._core.errors import DecodeError
from quotewire._core.json import dump
from quotewire._core.scheduler import Flow
from quotewire._core.session import State
from quotewire._risk.exposure import Limits
from quotewire._risk.parlay_maker import ParlayMaker
from quotewire._risk.sharing import Share, Stake
from quotewire.events import Notice, VenueError
from quotewire.longshot import _frames as frames
from quotewire.longshot import _login as login
from quotewire.longshot._caps import Caps
from quotewire.longshot._codec import layout_of
from quotewire.longshot._inbox import Inbox
from quotewire.longshot._model import (
    Quote,
    Rfq,
    Strategy,
    Tier,
)
from quotewire.longshot._quoter import Quoter
from quotewire.longshot._quotes import QuoteTracker
from quotewire.longshot._reconcile import Reconciler
from quotewire.longshot._recovery import RECOVERIES, UNKNOWN_CODE, Step
from quotewire.longshot._renewal import Renewal
from quotewire.signing import Signer

QUOTES_PER_SECOND = dict(zip(Tier, (100, 200, 400, 800, 800), strict=True))  # bursts: twice that
AMPLE_POOL = 256  # presignatures
LONGEST_PAUSE = 300.0
PING_UNITS_MS = (1, 1000, 0.001, 0.000_001)  # that of a ping's stamp is not published
PLAUSIBLE_STAMP_MS = 60_000
DECIDED_WITHIN = 20.0  # of an RFQ's expiry
STALE_RFQS, STALE_SECONDS = 5, 3.0  # so many, for so long, with none in time: blame the clock


class Maker(ParlayMaker[Limits]):
    """Longshot's maker protocol, in either wire version.

    Without a `strategy` it only watches. With `live=False` it prices and checks, but signs no
    quote. With an `api_url` it reconciles, and its driver must serve `HttpRequest`.
    """

    _limits_kind, _limits_name = Limits, "longshot.Limits"

    def __init__(
        self,
        url: str,
        signer: Signer,
        strategy: Strategy | None = None,
        *,
        limits: Limits = Limits(),  # noqa: B008 (immutable)
        live: bool = True,
        subscribe: Iterable[str] = ("all",),
        version: int | None = None,
        tier: Tier = Tier.STANDARD,
        quotes_per_second: float | None = None,
        api_url: str | None = None,
        snapshot: Snapshot | None = None,
        rng: Random | None = None,
    ) -> None:
        super().__init__(url, subscribe, rng, limits, snapshot, live=live and strategy is not None)
        self.account = self._signer = signer
        self._pinned = None if version is None else layout_of(version).version
        self._version = login.V1
        rate = quotes_per_second or QUOTES_PER_SECOND[tier]
        self._wallets_rate = None if quotes_per_second else rate
        self._bucket = TokenBucket(rate, max(2 * rate, 1))
        self._quotes = QuoteTracker(self._book, self._scheduler, self._clock, self._quote_text)
        self._renewal = Renewal()
        caps = Caps()
        self._quoter = Quoter(
            scheduler=self._scheduler,
            clock=self._clock,
            signer=signer,
            strategy=strategy,
            limits=limits,
            caps=caps,
            exposure=self._book.exposure,
            tracker=self._quotes,
            bucket=self._bucket,
            clean=self._quote_text,
            ignore=self._ignore,
            live=live,
        )
        for item in (*self._book.fills.values(), *self._book.quotes.values()):
            with suppress(ValueError):  # a fill found by reconciliation names no RFQ
                self._quoter.seen[UUID(item.request_id).bytes] = None
        self._reconciler: Reconciler | None = None
        if api_url:
            self._reconciler = Reconciler(
                api_url,
                book=self._book,
                tracker=self._quotes,
                caps=caps,
                scheduler=self._scheduler,
                venue_time_ms=lambda: self.venue_time_ms,
                clean=self._quote_text,
                on_change=self._review_obstacles,
                on_token_refused=self._renewal.ask,
            )
        self._unconfirmed: deque[list[str]] = deque()
        self._challenged = self._owes_pong = self._was_unlisted = False
        self._opened_at = 0.0
        self._last_in_time = (0, 0, 0.0)  # the counts of RFQs in time and expired, and when
        handlers: dict[type, Callable[[Any], object]] = {
            frames.Challenge: self._on_challenge,
            frames.AuthResult: self._on_auth_result,
            frames.Subscribed: self._on_subscribed,
            frames.Ping: self._on_ping,
            frames.RateLimit: self._on_rate_limit,
            frames.Error: self._on_error,
            frames.FairValues: lambda _: None,
        }
        inbox = Inbox(self, self._quoter, self._quotes, handlers, self._ignore)
        self._on_message = inbox.on_message  # type: ignore[method-assign]

    @property
    def pool_depth(self) -> int:
        return self._signer.pool_depth

    def _on_limits(self, limits: Limits) -> None:
        self._quoter.bound_odds(limits)

    def room_for(self, rfq: Rfq) -> int:
        return self._quoter.room_for(rfq)

    def answer(
        self,
        request_id: UUID,
        quote: Quote | Decline | BaseException | None,
        now: Now,
        *,
        asked: Rfq | None = None,
    ) -> list[Action]:
        """Answer an RFQ that the strategy deferred. Every check is made afresh.

        An RFQ that has already lapsed, or been answered, has had its event and gives no action.
        No RFQ is asked about twice, so `asked` is needed only on the option venues.
        """
        self._scheduler.now = now
        self._quoter.answer(request_id, quote)
        return self._scheduler.take_actions()

    def release(self, commitment_id: str, now: Now) -> list[Action]:
        self._quotes.file_all()
        return super().release(commitment_id, now)

    def idle(self) -> bool:
        return (
            self._quotes.file_ahead()
            or self._quoter.forget_old_rfqs()
            or (self._open and self._is_live and self._signer.refill())
        )

    @property
    def idle_can_wait(self) -> bool:
        return not self._quotes.is_filing_ahead() and self._signer.pool_depth >= AMPLE_POOL

    # In a fleet.

    def _on_join(self) -> None:
        super()._on_join()
        self._quoter.join(self._check_lease)

    def _stake(self) -> Stake:
        weighed_from = self._reconciler.weighed_from if self._reconciler else -math.inf
        return self._stake_until(self._quoter.horizon, weighed_from - DECIDED_WITHIN)

    def _on_share(self, before: Share, share: Share) -> None:
        self._quoter.serve(share)
        if share.on_wallet != before.on_wallet and self._wallets_rate:
            rate = self._wallets_rate / share.on_wallet
            self._bucket.set_rate(rate, max(2 * rate, 1))
        super()._on_share(before, share)

    # Login and subscriptions.

    def _topic(self, name: str) -> str:
        return login.topic(name)

    def _on_open(self) -> None:
        self._opened_at = self.now.monotonic
        self._emit(Send(frames.AUTH))

    def _on_challenge(self, challenge: frames.Challenge) -> None:
        if self.state is not State.LOGGING_IN or self._challenged:
            return self._ignore("unexpected", "a second login challenge")
        version = login.V1 if challenge.challenge_id is None else login.V2
        try:
            message, venue_ms = version.read_challenge(challenge, self._signer.address)
        except DecodeError as error:
            return self._ignore("malformed", error)
        spoken = version.layout.version
        if self._pinned not in (None, spoken):
            return self._give_up(
                f"the venue speaks wire version {spoken}, but version is set to {self._pinned}; "
                f'set it to {spoken} or "auto"'
            )
        self._version, self._challenged = version, True
        self._quoter.use_layout(version.layout, version.layout.client_ids(self._rng))
        signature = self._signer.sign_message(message).hex()
        reply = {"wallet_address": self._signer.address, "signature": signature}
        self._emit(Send(dump({"type": "auth_response", **reply})))
        round_trip_ms = 1000 * (self.now.monotonic - self._opened_at)
        return self._note_venue_time(venue_ms, version.clock_resolution_ms + round_trip_ms)

    def _on_auth_result(self, result: frames.AuthResult) -> None:
        self._keep_secret(result.session_token or "")
        if self.state is not State.LOGGING_IN or (result.success and not self._challenged):
            self._ignore("unexpected", "a login result that we did not ask for")
        elif result.success:
            self._renewal.logged_in(self.now.monotonic)
            self._book.date_profit(self.venue_time_ms)
            self._quoter.serve(self._share or Share())  # by the venue's clock, now that we have it
            self._login_done()
            if self._owes_pong:
                self._emit(Send(frames.PONG))
            if self._reconciler:
                self._reconciler.logged_in(result.session_token, self._version.layout.version)
            self._review_obstacles()
        elif result.error in RECOVERIES and RECOVERIES[result.error].wait:
            self._on_error(frames.Error(result.error, "login refused"))
        else:  # trying again would only earn a ban
            self._give_up(
                f"the venue refused wallet {self._signer.address} "
                f"({self._quote_text(result.error or 'no reason given')}). Check the key, and ask "
                "the venue to allow-list the user_id that `quotewire login --maker` shows"
            )

    def _request_topics(self, topics: list[str]) -> None:
        self._unconfirmed.append(topics)
        self._emit(Send(self._version.subscribe_frame(topics)))

    def _on_subscribed(self, frame: frames.Subscribed) -> None:
        confirmed = frame.protocol_version or 1
        if not self._unconfirmed:
            self._ignore("unexpected", "a subscription that we did not ask for")
        elif confirmed == self._version.layout.version:
            self._confirm_topics(self._unconfirmed.popleft())
        else:
            mismatch = (
                f"the venue logged us in with wire version {self._version.layout.version} "
                f"but subscribed us with version {self._quote_text(confirmed)}"
            )
            (self._give_up if self._pinned else self._reconnect)(mismatch)

    def _on_ping(self, ping: frames.Ping) -> None:
        if self._logged_in:
            self._emit(Send(frames.PONG))
            self._read_stamp(ping.timestamp)
        else:
            self._owes_pong = True  # any other frame before login is an error

    def _read_stamp(self, stamp: object) -> None:
        for unit_ms in PING_UNITS_MS if type(stamp) is int and 0 < stamp < 2**64 else ():
            stamp_ms = int(cast(int, stamp) * unit_ms)
            clocks_ms = (self.venue_time_ms, self.now.wall_ms)
            if any(abs(stamp_ms - clock_ms) < PLAUSIBLE_STAMP_MS for clock_ms in clocks_ms):
                self._clock.advance(stamp_ms, self.now)

    # Errors.

    def _on_rate_limit(self, frame: frames.RateLimit) -> None:
        millis = min(max(frame.retry_after_ms, 0), int(LONGEST_PAUSE * 1000))
        self._bucket.pause(self.now.monotonic, millis / 1000)
        self._emit(Notice("rate_limit", f"the venue paused us for {millis} ms; is tier right?"))

    def _on_error(self, frame: frames.Error) -> None:
        code = self._quote_text(frame.code)
        recovery = RECOVERIES.get(code, UNKNOWN_CODE)
        self._emit(VenueError(code, self._quote_text(frame.message or "")))
        reason = f"{code}: {recovery.advice}" if recovery.advice else code
        match recovery.step:
            case Step.CARRY_ON:
                pass
            case Step.LOG_IN_FIRST if self.state is State.LOGGING_IN:
                pass
            case Step.SLOW_DOWN if self.state is State.READY:
                self._bucket.pause(self.now.monotonic, recovery.wait)
            case Step.RECONNECT_ONCE if self._was_unlisted:
                self._give_up(reason)
            case step:
                self._was_unlisted |= step is Step.RECONNECT_ONCE
                self._reconnect(reason, recovery.wait)

    # Upkeep.

    def _own_obstacle(self) -> str | None:
        if self._renewal.is_draining:
            return "renewing the login"
        if self._daily_loss and self._daily_loss.obstacle:
            return self._daily_loss.obstacle
        if self._reconciler and self._reconciler.is_pausing:
            return "pausing to read the balance with no quote in flight"
        return None

    def _on_change(self) -> None:
        super()._on_change()
        self._quoter.blocked = (
            (self._blocked, self.why_not_quoting or "") if self._blocked else None
        )

    def _on_stable(self) -> None:
        super()._on_stable()
        self._was_unlisted = False

    def _on_housekeeping(self) -> None:
        if self._quotes.doubt_overdue(self.now.monotonic) and self._reconciler:
            self._reconciler.hurry()
        self._quoter.keep_house()
        if self._reconciler is None:
            self._book.release_ended(self._certain_time_ms(), assume_filled=True)
        self._book.exposure.refresh()
        self._watch_expiries()
        if self._renewal.is_due(self.now.monotonic, quiet=not self._quotes.awaits_results()):
            self._reconnect("renewing the login", at_once=True)
        self._review_obstacles()

    def _unread(self) -> tuple[int, int] | None:
        if not self._clock.is_set:  # the login tells the day, and nothing is quoted before it
            return None
        reconciler = self._reconciler
        return (reconciler.unread_wins, reconciler.unread_losses()) if reconciler else (0, 0)

    def _watch_expiries(self) -> None:
        """v1 tells the time only to the second, and an RFQ may last less than that."""
        expired, now = self._quoter.expired_on_arrival, self.now.monotonic
        in_time = self.rfqs_seen - expired
        in_time_before, expired_before, since = self._last_in_time
        if in_time != in_time_before or expired == expired_before:
            self._last_in_time = (in_time, expired, now)
        elif expired - expired_before >= STALE_RFQS and now - since >= STALE_SECONDS:
            self._last_in_time = (in_time, expired, now)
            self._clock.fall_back()
            detail = "every RFQ has expired by the time it is read; check NTP and the network"
            self._emit(Notice("stale_rfqs", detail))

    def _wind_down(self) -> Flow[None]:
        while self._open and self._quotes.awaits_results():
            yield from self._scheduler.sleep(0.05)

    def _on_lost(self) -> None:
        self._signer.discard()
        self._quotes.doubt_overdue(math.inf)
        self._quoter.drop_deferred()
        self._unconfirmed.clear()
        self._challenged = self._owes_pong = False
        self._renewal.logged_out()
