"""From an RFQ to a signed quote: the fast path, and the risk gate on it."""

import itertools
from collections.abc import Callable, Iterator
from uuid import UUID
from zlib import crc32

from msgspec import to_builtins
from pybase64 import b64decode

from quotewire._core.actions import Now, Send
from quotewire._core.answers import DEFER, unpriced
from quotewire._core.bucket import TokenBucket
from quotewire._core.clock import VenueClock
from quotewire._core.scheduler import Scheduler
from quotewire._risk.exposure import Exposure, Limits
from quotewire._risk.sharing import Share
from quotewire.events import Skipped, SkipReason
from quotewire.longshot import _kernels
from quotewire.longshot._caps import Caps
from quotewire.longshot._events import Deferred, Quoted, RfqSeen
from quotewire.longshot._layout import V1_LAYOUT, Layout
from quotewire.longshot._model import (
    EVEN_ODDS,
    MAX_ODDS,
    MIN_ODDS,
    OrderType,
    Quote,
    Rfq,
    Strategy,
    why_refused,
    with_plain_ints,
)
from quotewire.longshot._quotes import QuoteTracker
from quotewire.longshot._terms import describe_terms, sums_of
from quotewire.signing import Signer
from quotewire.signing._hashing import personal_prefix
from quotewire.signing._keccak import PrefixedKeccak

REMEMBERED_RFQS = 32_768
FORGOTTEN_AT_ONCE = 32
MAX_UNFORGOTTEN = 4096
MAX_DEFERRED = 4096
# Others free a dead member's claim once its auctions must be over, so they have to know when.
FIRST_HORIZON, LONGEST_HORIZON = 70.0, 86_400.0
_WHOLE_BOOK_LIMITS = ("total", "per_quote", "open_quotes")


class Quoter:
    def __init__(
        self,
        *,
        scheduler: Scheduler,
        clock: VenueClock,
        signer: Signer,
        strategy: Strategy | None,
        limits: Limits,
        caps: Caps,
        exposure: Exposure,
        tracker: QuoteTracker,
        bucket: TokenBucket,
        clean: Callable[[object], str],
        ignore: Callable[[str, object], None],
        live: bool,
    ) -> None:
        self.blocked: tuple[SkipReason, str] | None = (SkipReason.NOT_READY, "")
        self.expired_on_arrival = 0
        self.seen: dict[bytes, None] = {}  # request ids, oldest first
        self._scheduler = scheduler
        self._clock = clock
        self._caps = caps
        self._signer = signer
        self._strategy = strategy
        self._exposure = exposure
        self._tracker = tracker
        self._bucket = bucket
        self._clean = clean
        self._ignore = ignore
        self._live = live
        self._deferred: dict[UUID, tuple[Rfq, bytes]] = {}
        self.use_layout(V1_LAYOUT, itertools.repeat(b""))
        self.bound_odds(limits)
        self._check_lease: Callable[[], None] = lambda: None
        self._is_member, self.horizon = False, FIRST_HORIZON
        self.serve(Share())

    def join(self, check_lease: Callable[[], None]) -> None:
        self._check_lease, self._is_member = check_lease, True

    def serve(self, share: Share) -> None:
        self._part, self._parts = share.part, share.parts
        self._lease_ends, self._lease_ends_ms = share.lease_ends, share.lease_ends_ms
        venue_ms = self._clock.now_ms(self._scheduler.now)
        self._latest_expiry_ms = venue_ms + round(1000 * share.horizon)

    def bound_odds(self, limits: Limits) -> None:
        self._min_odds = max(limits.min_odds or 0, MIN_ODDS)
        self._max_odds = MAX_ODDS if limits.max_odds is None else min(limits.max_odds, MAX_ODDS)

    def use_layout(self, layout: Layout, client_ids: Iterator[bytes]) -> None:
        self._reader = layout.new_reader()
        self._layout, self._client_ids = layout, client_ids
        self._keccak = PrefixedKeccak(personal_prefix(layout.terms.size), layout.terms.size)

    def on_frame(self, text: str) -> bool:
        """Answer an RFQ in its usual spelling, which needs no JSON parser. False for all else."""
        try:
            rfq = self._reader.read_frame(text)
        except ValueError:
            return False  # `on_data` will say what is wrong with it
        if rfq is None:
            return False
        self._on_rfq(rfq, self._reader.raw)
        return True

    def on_data(self, data: str) -> None:
        try:
            raw = b64decode(data + "==", None, True)  # both sizes lack two pad characters
            rfq = self._layout.unpack_rfq(raw)
        except ValueError as error:
            self._ignore("malformed", f"unreadable RFQ: {error}")
            self._skip("", SkipReason.UNREADABLE, error)
        else:
            self._on_rfq(rfq, raw)

    def _on_rfq(self, rfq: Rfq, raw: bytes) -> None:
        strategy, now = self._strategy, self._scheduler.now
        if strategy is None:
            self._scheduler.emit(RfqSeen(rfq))
        elif self.blocked:
            self._skip(rfq.request_id, self.blocked[0], self.blocked[1])
        elif (
            now.monotonic * 1000.0 + self._clock.offset_ms >= rfq.expires_at_ms
            and self._clock.has_passed(rfq.expires_at_ms, now)  # the slower test
        ):
            self.expired_on_arrival += 1
            self._skip(rfq.request_id, SkipReason.EXPIRED)
        elif (key := raw[:16]) in self.seen:
            self._skip(rfq.request_id, SkipReason.REPEATED)
        elif self._parts > 1 and crc32(key) % self._parts != self._part:
            self._skip(rfq.request_id, SkipReason.NOT_OURS)
        else:
            self.seen[key] = None
            answer: object
            try:
                answer = strategy(rfq)
            except KeyboardInterrupt:
                raise  # the user's Ctrl-C, and not the strategy's doing
            except BaseException as error:
                answer = error
            if type(answer) is Quote:
                self._quote(rfq, raw, answer)
            else:
                self._on_other_answer(rfq, raw, answer)
            if len(self.seen) >= REMEMBERED_RFQS + MAX_UNFORGOTTEN:  # there is no idle time
                self.forget_old_rfqs()

    def _quote(self, rfq: Rfq, raw: bytes, quote: Quote) -> None:
        """Every quote passes through here, and nothing else signs one."""
        odds, fill, exposure = quote.odds, quote.max_fill_micros, self._exposure
        scheduler = self._scheduler
        now = scheduler.now
        if self._is_member and not self._suits_the_fleet(rfq, now):
            return
        # A quick proof that the quote passes. Anything that it cannot prove goes to `_vet`.
        if not (
            self.blocked is None
            and type(odds) is int
            and type(fill) is int
            and self._min_odds <= odds <= self._max_odds
            and fill <= rfq.wager_micros
            and (payout := fill * odds // EVEN_ODDS) <= self._caps.sure_payout
            and 0 < (liability := payout - fill) <= exposure.safe
            and liability <= exposure.quote_cap
            and liability <= self._caps.sure_liability
        ):
            if type(odds) is not int or type(fill) is not int:
                quote = with_plain_ints(quote)
            if not (fill := self._vet(rfq, quote)):
                return
            odds = quote.odds
            liability = fill * odds // EVEN_ODDS - fill
        if not self._bucket.take(now.monotonic):
            self._skip(rfq.request_id, SkipReason.RATE_LIMITED)
        elif not self._live:
            detail = f"would take {describe_terms(odds, fill)}"
            self._skip(rfq.request_id, SkipReason.DRY_RUN, detail)
        else:
            terms = _kernels.pack_terms(raw, odds, fill, next(self._client_ids))
            raw_quote = terms + self._signer.sign(self._keccak.digest(terms))
            if type(raw_quote) is not bytes:  # a user's signer may return HexBytes
                raw_quote = bytes(raw_quote)
            quoted = Quoted(rfq, odds, fill, liability, now, raw, raw_quote)
            self._tracker.add(quoted, liability)
            actions = scheduler.actions
            actions.append(quoted)
            actions.append(Send(_kernels.quote_frame(raw_quote)))

    def _suits_the_fleet(self, rfq: Rfq, now: Now) -> bool:
        if now.monotonic >= self._lease_ends or now.wall_ms > self._lease_ends_ms:
            self._check_lease()  # which blocks us
        if rfq.expires_at_ms > self._latest_expiry_ms and self.blocked is None:
            lasts = (rfq.expires_at_ms - self._clock.now_ms(now)) / 1000
            self.horizon = max(self.horizon, min(lasts + 10, LONGEST_HORIZON))
            self._skip(
                rfq.request_id, SkipReason.NOT_READY, "the fleet must hear of so long an RFQ"
            )
            return False
        return True

    def _vet(self, rfq: Rfq, quote: Quote) -> int:
        """Check each rule and limit, shrinking an IOC quote to fit. Returns the fill, or 0."""
        if self.blocked:
            refusal = self.blocked
        elif problem := why_refused(quote, rfq.wager_micros):
            refusal = SkipReason.INVALID_QUOTE, problem
        elif not self._min_odds <= quote.odds <= self._max_odds:
            refusal = SkipReason.LIMIT, "min_odds" if quote.odds < self._min_odds else "max_odds"
        else:
            fill, limit = self._largest_fill(rfq, quote)
            if fill >= quote.max_fill_micros:
                return quote.max_fill_micros
            if rfq.order_type is OrderType.IOC and Quote(quote.odds, fill).liability_micros > 0:
                return fill
            refusal = SkipReason.LIMIT, limit
        self._skip(rfq.request_id, refusal[0], refusal[1])
        return 0

    def _largest_fill(self, rfq: Rfq, quote: Quote) -> tuple[int, str]:
        exposure, caps, payout = self._exposure, self._caps, quote.payout_micros
        liability = payout - quote.max_fill_micros
        room, limit = min(exposure.safe, exposure.quote_cap), ""
        if room < liability:
            sums = sums_of(rfq)
            room, limit = exposure.room(*sums)
            if room < liability and limit not in _WHOLE_BOOK_LIMITS:
                self._tracker.sharpen_sums()
                room, limit = exposure.room(*sums)
            if room < liability and exposure.claim:
                may_shrink = rfq.order_type is OrderType.IOC
                exposure.claim.note_shortage(liability, sums, may_shrink=may_shrink)
        if liability <= room and liability <= caps.sure_liability and payout <= caps.sure_payout:
            return quote.max_fill_micros, ""
        max_payout, max_liability = caps.of(rfq)
        if max_liability < room:
            room, limit = max_liability, "venue_cap"
        within_room = ((room + 1) * EVEN_ODDS - 1) // (quote.odds - EVEN_ODDS)
        within_cap = ((max_payout + 1) * EVEN_ODDS - 1) // quote.odds
        return (within_room, limit) if within_room <= within_cap else (within_cap, "venue_cap")

    def room_for(self, rfq: Rfq) -> int:
        self._tracker.sharpen_sums()
        return max(min(self._exposure.room(*sums_of(rfq))[0], self._caps.of(rfq)[1]), 0)

    def _on_other_answer(self, rfq: Rfq, raw: bytes, answer: object) -> None:
        if answer is not DEFER:
            reason, detail = unpriced(answer, "a Quote")
            return self._skip(rfq.request_id, reason, detail)
        if len(self._deferred) >= MAX_DEFERRED:
            self._drop(next(iter(self._deferred)), SkipReason.EXPIRED, "too many deferred")
        self._deferred[rfq.request_id] = (rfq, raw)
        return self._scheduler.emit(Deferred(rfq.request_id))

    def answer(self, request_id: UUID, answer: object) -> None:
        if deferred := self._deferred.pop(request_id, None):
            rfq, raw = deferred
            if self._clock.has_passed(rfq.expires_at_ms, self._scheduler.now):
                self._skip(request_id, SkipReason.EXPIRED, "the answer came too late")
            elif type(answer) is Quote:
                self._quote(rfq, raw, answer)
            else:
                self._on_other_answer(rfq, raw, answer)

    def keep_house(self) -> None:
        for rfq, _ in list(self._deferred.values()):
            if self._clock.has_passed(rfq.expires_at_ms, self._scheduler.now):
                self._drop(rfq.request_id, SkipReason.EXPIRED, "no answer came")

    def drop_deferred(self) -> None:
        for request_id in list(self._deferred):
            self._drop(request_id, SkipReason.NOT_READY, "the connection closed")

    def _drop(self, request_id: UUID, reason: SkipReason, detail: str) -> None:
        del self._deferred[request_id]
        self._skip(request_id, reason, detail)

    def forget_old_rfqs(self) -> bool:
        """False if too few are old. One with an open quote, or one to come, is never forgotten."""
        if len(self.seen) < REMEMBERED_RFQS + FORGOTTEN_AT_ONCE:
            return False
        deferred = {raw[:16] for _, raw in self._deferred.values()}
        for key in list(itertools.islice(self.seen, FORGOTTEN_AT_ONCE)):
            del self.seen[key]
            if key in deferred or self._tracker.is_open(key):
                self.seen[key] = None
        return True

    def _skip(self, request_id: UUID | str, reason: SkipReason, detail: object = "") -> None:
        self._scheduler.emit(Skipped(to_builtins(request_id), reason, self._clean(detail)))
