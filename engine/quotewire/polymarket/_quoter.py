"""From an RFQ to a signed quote, and the risk gate on the way."""

import re
from collections.abc import Callable
from random import Random
from zlib import crc32

from quotewire._core.actions import Send
from quotewire._core.answers import DEFER, unpriced
from quotewire._core.commitment import MAX_STORED
from quotewire._core.errors import DecodeError
from quotewire._core.recent import RecentIds
from quotewire._core.scheduler import Scheduler
from quotewire._risk.exposure import ANY, Exposure
from quotewire._risk.sharing import Share
from quotewire.events import Skipped, SkipReason
from quotewire.polymarket import _checks, _ids
from quotewire.polymarket import _frames as frames
from quotewire.polymarket._clock import LONGEST_WINDOW_MS, Certainty
from quotewire.polymarket._events import Quoted, RfqSeen
from quotewire.polymarket._orders import OrderSigner
from quotewire.polymarket._prices.legs import Legs
from quotewire.polymarket._quotes import QuoteTracker
from quotewire.polymarket._terms import (
    UNIT,
    Direction,
    Quote,
    Rfq,
    Strategy,
    describe_terms,
)

REMEMBERED_RFQS = 65_536
MAX_DEFERRED = 4096
MAX_FRESH = 256  # quotes whose paperwork waits for idle time
_BUY = Direction.BUY
_is_plain_id = re.compile(
    r"[!#-\[\]-~]{1,100}"
).fullmatch  # needs no escaping, and fits the journal

# An RFQ, its legs' ids, and the token that we would buy, as bytes and in decimal.
Asked = tuple[Rfq, tuple[str, ...], bytes, str]


def ask(strategy: Strategy, rfq: Rfq) -> object:
    try:
        return strategy(rfq)
    except KeyboardInterrupt:
        raise  # the user's Ctrl-C, and not the strategy's doing
    except BaseException as error:
        return error


class Quoter:
    def __init__(
        self,
        *,
        scheduler: Scheduler,
        certainty: Certainty,
        orders: OrderSigner,
        strategy: Strategy | None,
        legs: Legs,
        exposure: Exposure,
        tracker: QuoteTracker,
        rng: Random,
        check_lease: Callable[[], None],
        clean: Callable[[object], str],
        live: bool,
    ) -> None:
        self.blocked: tuple[SkipReason, str] | None = (SkipReason.NOT_READY, "")
        self.share: Share | None = None
        self.cash = MAX_STORED  # what the wallet can pay, once the venue has refused us for it
        self.needs_events = False
        self.mistimed = 0  # RFQs in a row whose deadlines do not fit our clock
        self.seen = RecentIds(REMEMBERED_RFQS)
        self._scheduler, self._certainty, self._orders = scheduler, certainty, orders
        self._strategy, self._legs, self._exposure = strategy, legs, exposure
        self._tracker, self._salt = tracker, rng.getrandbits
        self._check_lease, self._clean, self._live = check_lease, clean, live
        self._deferred: dict[str, Asked] = {}

    def on_request(self, request: frames.Request) -> None:
        """Raises DecodeError if it does not hold together."""
        now = self._scheduler.now
        asked = self._read(request, now.monotonic)
        rfq, strategy, share = asked[0], self._strategy, self.share
        rfq_id, left_ms = rfq.request_id, rfq.expires_at_ms - now.wall_ms
        self._certainty.note_deadline(rfq.expires_at_ms, now)
        self.mistimed = 0 if 0 < left_ms <= LONGEST_WINDOW_MS else self.mistimed + 1
        if strategy is None:
            self._scheduler.emit(RfqSeen(rfq))
        elif self.blocked:
            self.skip(rfq_id, self.blocked[0], self.blocked[1])
        elif left_ms <= 0:
            self.skip(rfq_id, SkipReason.EXPIRED)
        elif left_ms > LONGEST_WINDOW_MS:
            self.skip(rfq_id, SkipReason.NOT_READY, "its deadline is minutes away; check NTP")
        elif not self.seen.add(rfq_id) or rfq_id in self._tracker.open:
            self.skip(rfq_id, SkipReason.REPEATED)
        elif share and share.parts > 1 and crc32(rfq_id.encode()) % share.parts != share.part:
            self.skip(rfq_id, SkipReason.NOT_OURS)
        else:
            self._on_answer(asked, ask(strategy, rfq))

    def _read(self, request: frames.Request, monotonic: float) -> Asked:
        rfq_id, ids, size = request.rfq_id, request.leg_position_ids, request.requested_size
        taker, is_buy = request.requestor_public_id or "", request.direction is _BUY
        if not _is_plain_id(rfq_id) or len(taker) > 128 or taker == ANY:
            raise DecodeError("an id is too long, or has strange characters")
        if not 0 < request.submission_deadline < MAX_STORED:
            raise DecodeError("its deadline is no time")
        unit, value = "notional" if is_buy else "shares", _checks.amount(size.value_e6)
        if request.side != "YES" or size.unit != unit or not value:
            raise DecodeError(f"it is not for an amount of YES, in {unit}")
        condition = _ids.condition_of(ids)
        yes = str(int.from_bytes(condition) << 8)
        no = yes[:-1] + chr(ord(yes[-1]) + 1)  # an even number's next has no carry
        if (
            request.yes_position_id != yes
            or request.no_position_id != no
            or request.condition_id[2:64].lower() != condition.hex()
        ):
            raise DecodeError("its tokens are not those of its legs")
        legs = self._legs.asked_about(ids, monotonic)
        rfq = Rfq(rfq_id, taker, legs, request.direction, value, request.submission_deadline)
        if is_buy:
            return rfq, ids, condition + b"\x01", no
        return rfq, ids, condition + b"\x00", yes

    def _on_answer(self, asked: Asked, answer: object) -> None:
        rfq_id = asked[0].request_id
        if type(answer) is Quote:
            self._quote(asked, answer)
        elif answer is DEFER:
            if len(self._deferred) >= MAX_DEFERRED:
                self._drop(next(iter(self._deferred)), SkipReason.EXPIRED, "too many deferred")
            self._deferred[rfq_id] = asked
        else:
            reason, detail = unpriced(answer, "a quotewire.polymarket.Quote")
            self.skip(rfq_id, reason, detail)

    def _quote(self, asked: Asked, quote: Quote) -> None:
        """Every quote passes through here, and nothing else signs one."""
        rfq, ids, token, token_id = asked
        rfq_id, exposure, tracker = rfq.request_id, self._exposure, self._tracker
        if self.share is not None:
            self._check_lease()
        if self.blocked:
            return self.skip(rfq_id, self.blocked[0], self.blocked[1])
        if isinstance(terms := _checks.checked_terms(quote, rfq), str):
            return self.skip(rfq_id, SkipReason.INVALID_QUOTE, terms)
        (price, size), (events, titles) = terms, self._legs.describe(ids)
        if self.needs_events and ANY in events:
            return self.skip(rfq_id, SkipReason.LIMIT, "per_event: a leg's event is not known yet")
        cost = UNIT - price if rfq.direction is _BUY else price
        liability = -(-cost * size // UNIT)
        if liability > exposure.safe or liability > exposure.quote_cap or liability > self.cash:
            room, limit = self._room(liability, (ids, events, rfq.taker))
            if room < liability:
                if (size := room * UNIT // cost) < UNIT:
                    return self.skip(rfq_id, SkipReason.LIMIT, limit)
                liability = -(-cost * size // UNIT)
        if not self._live:
            detail = f"would quote {describe_terms(price, size)}"
            return self.skip(rfq_id, SkipReason.DRY_RUN, detail)
        at_ms = self._scheduler.now.wall_ms
        order = self._orders.sign(self._salt(64), token, token_id, liability, size, at_ms // 1000)
        quoted = Quoted(rfq, price, size, at_ms, events, titles)
        exposure.safe -= liability
        exposure.unfiled += liability
        tracker.fresh.append((quoted, token))
        if len(tracker.fresh) >= MAX_FRESH:
            tracker.file()
        frame = (
            f'{{"type":"RFQ_QUOTE","rfq_id":"{rfq_id}","price_e6":"{price}",'
            f'"size_e6":"{size}","signed_order":{order}}}'
        )
        self._scheduler.actions += (quoted, Send(frame))
        return None

    def _room(
        self, wanted: int, parts: tuple[tuple[str, ...], tuple[str, ...], str]
    ) -> tuple[int, str]:
        """By the exact sums, for a quote that may not fit. Also the limit that binds."""
        self._tracker.file()
        room, limit = self._exposure.room(*parts)
        if room < wanted and self._exposure.claim:
            self._exposure.claim.note_shortage(wanted, parts, may_shrink=True)
        return min((room, limit), (self.cash, "cash"))

    def room_for(self, rfq: Rfq) -> int:
        """At a last look, the quote's own liability is room for it."""
        self._tracker.file()
        ids = tuple([leg.position_id for leg in rfq.legs])
        room = self._exposure.room(ids, self._legs.describe(ids)[0], rfq.taker)[0]
        if trail := self._tracker.open.get(rfq.request_id):
            room = min(room + trail.quote.liability_micros, self._exposure.quote_cap)
        return max(room, 0)

    def answer(self, request_id: str, answer: object) -> None:
        if asked := self._deferred.pop(request_id, None):
            if self._scheduler.now.wall_ms >= asked[0].expires_at_ms:
                self.skip(request_id, SkipReason.EXPIRED, "the answer came too late")
            else:
                self._on_answer(asked, answer)

    def keep_house(self) -> None:
        for rfq, *_ in list(self._deferred.values()):
            if self._scheduler.now.wall_ms >= rfq.expires_at_ms:
                self._drop(rfq.request_id, SkipReason.EXPIRED, "no answer came")

    def drop_deferred(self) -> None:
        for request_id in list(self._deferred):
            self._drop(request_id, SkipReason.NOT_READY, "the connection closed")

    def _drop(self, request_id: str, reason: SkipReason, detail: str) -> None:
        del self._deferred[request_id]
        self.skip(request_id, reason, detail)

    def skip(self, request_id: str, reason: SkipReason, detail: object = "") -> None:
        self._scheduler.emit(Skipped(request_id, reason, self._clean(detail)))
