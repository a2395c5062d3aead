"""The Longshot maker: log in, subscribe, and answer RFQs with signed quotes."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from random import Random
from typing import Any
from uuid import UUID

from quotewire import _maker
from quotewire._actions import Action, Now, Send
from quotewire._bucket import TokenBucket
from quotewire._commitment import Snapshot
from quotewire._errors import DecodeError, UsageError
from quotewire._exposure import Limits
from quotewire._json import SURELY_SHALLOW, UNREADABLE, dump, refuse_deep
from quotewire._money import from_micros, plain
from quotewire._scheduler import Flow
from quotewire._session import State
from quotewire._strategy import Decline
from quotewire.events import Notice, VenueError
from quotewire.longshot import _frames as frames
from quotewire.longshot import _login as login
from quotewire.longshot._codec import layout_of
from quotewire.longshot._frames import RfqFrame, decode_frame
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
from quotewire.signing import Signer

QUOTES_PER_SECOND = dict(zip(Tier, (100, 200, 400, 800, 800), strict=True))  # bursts: twice that
LONGEST_PAUSE = 300.0
# A login lasts an hour. Renew it at the first quiet moment after 55 minutes. If none comes,
# stop quoting to make one, and in the end renew regardless.
RENEW_FROM, DRAIN_FROM, RENEW_BY = 3300.0, 3480.0, 3540.0


class Maker(_maker.Maker):
    """Longshot's maker protocol, in either wire version.

    Without a `strategy` it only watches. With `live=False` it prices and checks, but signs no
    quote. With an `api_url` it reconciles, and its driver must serve `HttpRequest`.
    """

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
        if strategy is not None and live and limits.total is None:
            raise UsageError("live quoting needs a cap: pass limits=Limits(total=...)")
        super().__init__(url, subscribe, rng, limits, snapshot)
        self._signer = signer
        self._daily_loss = limits.daily_loss
        self._accepted_loss = 0
        self._signs_quotes = live and strategy is not None
        self._pinned = None if version is None else layout_of(version).version
        self._version = login.V1
        rate = quotes_per_second or QUOTES_PER_SECOND[tier]
        self._bucket = TokenBucket(rate, max(2 * rate, 1))
        self._quotes = QuoteTracker(self._book, self._scheduler, self._quote_text)
        self._quoter = Quoter(
            *(self._scheduler, signer, strategy, limits, self._book.exposure),
            *(self._quotes, self._bucket, self._quote_text),
            live=live,
        )
        for item in (*self._book.fills.values(), *self._book.quotes.values()):
            with suppress(ValueError):  # a fill found by reconciliation names no RFQ
                self._quoter.seen[UUID(item.request_id).bytes] = None
        self._reconciler = api_url and Reconciler(
            api_url, self._book, self._scheduler, self._certain_time_ms, self._quote_text
        )
        self._unconfirmed: deque[list[str]] = deque()
        self._challenged = self._owes_pong = self._draining = self._was_unlisted = False
        self._logged_in_at = math.inf
        self._handlers: dict[type, Callable[[Any], object]] = {
            frames.Challenge: self._on_challenge,
            frames.AuthResult: self._on_auth_result,
            frames.Subscribed: self._on_subscribed,
            frames.Ack: self._on_ack,
            frames.Result: self._on_result,
            frames.Ping: self._on_ping,
            frames.RateLimit: self._on_rate_limit,
            frames.Error: self._on_error,
            frames.FairValues: lambda _: None,
        }

    @property
    def pool_depth(self) -> int:
        return self._signer.pool_depth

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

    def resume(self, now: Now) -> list[Action]:
        """Lift a halt. Past `daily_loss`, any further loss halts again."""
        if self.halted is not None:
            self._accepted_loss = self._loss_today()
        return super().resume(now)

    def idle(self) -> bool:
        quotes = self._quotes
        if quotes.fresh or quotes.unfiled:
            quotes.track()
            quotes.file(next(iter(quotes.unfiled)))
            return True
        return self._open and self._signs_quotes and self._signer.refill()

    def _on_message(self, text: str) -> None:
        try:
            if len(text) > SURELY_SHALLOW:
                refuse_deep(text)
            frame = decode_frame(text)
        except UNREADABLE as error:
            self._ignore("unknown" if "$.type" in str(error) else "malformed", error)
            return
        if type(frame) is RfqFrame:
            self.rfqs_seen += 1
            if not self._quoter.on_rfq(frame.data):
                self.ignored += 1
        else:
            if self._quotes.fresh:
                self._quotes.track()
            self._handlers[type(frame)](frame)

    # Login and subscriptions.

    def _topic(self, name: str) -> str:
        return login.topic(name)

    def _on_open(self) -> None:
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
        self._quoter.use_layout(version.layout, self._rng)
        signature = self._signer.sign_message(message).hex()
        reply = {"wallet_address": self._signer.address, "signature": signature}
        self._emit(Send(dump({"type": "auth_response", **reply})))
        return self._note_venue_time(venue_ms, version.clock_resolution_ms)

    def _on_auth_result(self, result: frames.AuthResult) -> None:
        self._keep_secret(result.session_token or "")
        if self.state is not State.LOGGING_IN or (result.success and not self._challenged):
            self._ignore("unexpected", "a login result that we did not ask for")
        elif result.success:
            self._logged_in_at = self.now.monotonic
            self._login_done()
            if self._owes_pong:
                self._emit(Send(frames.PONG))
            if self._reconciler:
                self._reconciler.logged_in(result.session_token, self._version.layout.version)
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

    def _on_ping(self, _: frames.Ping) -> None:
        if self._logged_in:
            self._emit(Send(frames.PONG))
        else:
            self._owes_pong = True  # any other frame before login is an error

    # News of our quotes, and errors.

    def _on_ack(self, ack: frames.Ack) -> None:
        if not self._quotes.on_ack(ack):
            self._ignore("unexpected", "an ack for no open quote")

    def _on_result(self, result: frames.Result) -> None:
        if not self._quotes.on_result(result):
            self._ignore("unexpected", "a result for no open quote")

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
        return "renewing the login" if self._draining else None

    def _on_change(self) -> None:
        super()._on_change()
        self._quoter.blocked = (
            (self._blocked, self.why_not_quoting or "") if self._blocked else None
        )

    def _on_stable(self) -> None:
        super()._on_stable()
        self._was_unlisted = False

    def _on_housekeeping(self) -> None:
        now = self.now
        self._quotes.doubt_overdue(now.monotonic)
        self._quoter.keep_house()
        # After a long stop, first give the venue a chance to say what became of old quotes.
        if not self._reconciler or self._reconciler.attempted:
            self._book.release_ended(self._certain_time_ms())
        if self._reconciler:
            self._quoter.max_payout = self._reconciler.max_payout
        self._book.exposure.refresh()
        self._check_daily_loss()
        self._renew_login(now.monotonic - self._logged_in_at)

    def _on_start(self) -> None:
        super()._on_start()
        self._book.on_settled = self._check_daily_loss
        self._check_daily_loss()

    def _loss_today(self) -> int:
        return self._book.loss_today(self._certain_time_ms() or self.now.wall_ms)

    def _check_daily_loss(self) -> None:
        if self._daily_loss is not None:
            loss = self._loss_today()
            self._accepted_loss = max(min(self._accepted_loss, loss), 0)
            if loss >= self._daily_loss and loss > self._accepted_loss:
                self._halt(f"daily_loss: {plain(from_micros(loss))} USDC lost today (UTC)")

    def _renew_login(self, age: float) -> None:
        if age >= RENEW_BY or (age >= RENEW_FROM and not self._quotes.awaited):
            self._reconnect("renewing the login", at_once=True)
        elif age >= DRAIN_FROM:
            self._draining = True
            self._on_change()

    def _wind_down(self) -> Flow[None]:
        self._quotes.track()
        while self._open and self._quotes.awaited:
            yield from self._scheduler.sleep(0.05)

    def _on_lost(self) -> None:
        self._signer.discard()
        self._quotes.doubt_overdue(math.inf)
        self._quoter.drop_deferred()
        self._unconfirmed.clear()
        self._challenged = self._owes_pong = self._draining = False
        self._logged_in_at = math.inf
