"""Making markets in option RFQs: when to price, place and renew. Venues say how."""

import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from random import Random
from typing import Any

from msgspec import Struct, structs

from quotewire._core.actions import Action, Now
from quotewire._core.answers import DEFER, Decline, unpriced
from quotewire._core.commitment import MAX_ID_LENGTH, MAX_STORED, Commitment, Snapshot
from quotewire._core.errors import DecodeError, UsageError
from quotewire._core.money import EXACT, from_micros, plain, to_micros
from quotewire._core.nonce import Nonces
from quotewire._core.recent import RecentIds
from quotewire._core.scheduler import Flow
from quotewire._risk.exposure import Limits
from quotewire.events import Skipped, SkipReason
from quotewire.options._desk import REMEMBERED_FINAL_IDS, Report, Resting, Status
from quotewire.options._keeper import RETRY_AFTER, Auction, Keeper, ReadFailed
from quotewire.options._model import OptionLimits, OptionRfq, Price, Side, Strategy
from quotewire.options._terms import (
    Instrument,
    Term,
    check_prices,
    commitment_of,
    shape_of,
    terms_for,
)

DEFAULT_LIFETIME = 30.0
MAX_OPEN_RFQS = 2000
MAX_INSTRUMENTS = 50_000


class Offer(Struct, frozen=True):
    """A quote that has passed the gate, and the one that it is to replace."""

    quote: Resting
    rfq: OptionRfq
    side: Side
    terms: tuple[Term, ...]
    old: Resting | None


class OptionMaker(Keeper):
    _can_replace = False

    def __init__(
        self,
        url: str,
        subscriptions: Iterable[str],
        strategy: Strategy | None,
        limits: OptionLimits,
        live: bool,
        quote_lifetime: float,
        snapshot: Snapshot | None,
        rng: Random | None,
    ) -> None:
        live = live and strategy is not None
        premium = _premium_limits(limits, live=live)
        if not quote_lifetime >= 2:
            raise UsageError("quote_lifetime must be at least 2 seconds")
        super().__init__(
            url,
            subscriptions,
            rng,
            premium,
            snapshot,
            live=live,
            watching=strategy is None,
            lifetime=quote_lifetime,
        )
        self._strategy = strategy
        self._limits = limits
        self._nonces = Nonces(self._rng)
        self._ended_rfqs = RecentIds(REMEMBERED_FINAL_IDS)
        self._instruments: dict[str, Instrument] = {}

    @property
    def limits(self) -> OptionLimits:
        return self._limits

    def set_limits(self, limits: OptionLimits, now: Now) -> list[Action]:
        """Resting quotes that no longer fit are withdrawn, the newest first."""
        self._book.set_limits(_premium_limits(limits, live=self.live))
        self._scheduler.now, self._limits = now, limits
        for quote in [self._desk.resting[each.id] for each in self.resting_over_limits]:
            quote.placed_at = -math.inf  # its lifetime is over
            self._review_quote(quote)
        return self._scheduler.take_actions()

    @property
    def resting_over_limits(self) -> tuple[Commitment, ...]:
        limits, exposure, over = self._limits, self._book.exposure, []
        size, premium = exposure.size, exposure.total
        for quote in reversed(self._book.quotes.values()):
            pairs = (
                (quote.size, limits.size_per_quote),
                (size, limits.size_total),
                (from_micros(quote.liability_micros), limits.premium_per_quote),
                (from_micros(premium), limits.premium_total),
            )
            if any(limit is not None and used > limit for used, limit in pairs):
                over.append(quote)
                size, premium = EXACT.subtract(size, quote.size), premium - quote.liability_micros
        return tuple(over)

    def room_for(self, rfq: OptionRfq) -> int:
        size = sum((leg.quantity for leg in rfq.legs), Decimal(0))
        if self._binding_limit(Commitment(id="", at_ms=0, liability_micros=0, size=size)):
            return 0
        return self._book.exposure.room((), (), "")[0]

    def answer(
        self,
        request_id: str,
        prices: Sequence[Price] | Decline | BaseException | None,
        now: Now,
        *,
        asked: OptionRfq | None = None,
    ) -> list[Action]:
        """Answer an RFQ that the strategy deferred. Every check is made afresh.

        An RFQ is priced again and again, so pass the object that the strategy was given as `asked`.
        Without it, answers are taken to come one for each call, in the order of the calls.
        """
        self._scheduler.now = now
        auction = self._auctions.get(request_id)
        if auction is None:
            pass
        elif auction.abandoned and asked is None:
            auction.abandoned -= 1
            self._skip(request_id, SkipReason.EXPIRED, "it answers an earlier call")
            if auction.asked is not None:  # in case the earlier one is never answered, ask again
                auction.dropped_one, auction.due_at = True, self.now.monotonic + RETRY_AFTER
        elif auction.asked is not None and asked in (None, auction.asked):
            if auction.dropped_one:
                auction.due_at = self._next_pricing()
            auction.asked, auction.dropped_one = None, False
            self._offer(auction, prices)
        return self._scheduler.take_actions()

    def _skip(self, request_id: str, reason: SkipReason, detail: object = "") -> None:
        self._emit(Skipped(request_id, reason, self._quote_text(detail)))

    # What the venue tells us about RFQs.

    def _rfq_opened(self, rfq: OptionRfq) -> None:
        known = rfq.request_id in self._auctions or rfq.request_id in self._ended_rfqs
        if known or self._strategy is None:
            return
        self.rfqs_seen += 1
        if len(self._auctions) >= MAX_OPEN_RFQS:
            self._skip(rfq.request_id, SkipReason.LIMIT, "open_rfqs")
        elif not rfq.legs or any(leg.quantity <= 0 for leg in rfq.legs):
            self._rfq_unreadable(rfq.request_id, "it has no legs, or a leg has no size")
        elif self.venue_time_ms >= rfq.expires_at_ms:
            self._skip(rfq.request_id, SkipReason.EXPIRED)
            self._rfq_ended(rfq.request_id)
        else:
            auction = self._auctions[rfq.request_id] = Auction(rfq)
            if self._blocked:
                self._skip(rfq.request_id, self._blocked, self.why_not_quoting)
            self._review_auction(auction)

    def _rfq_unreadable(self, request_id: str, detail: str) -> None:
        if self._strategy is not None and request_id not in self._ended_rfqs:
            self._skip(request_id, SkipReason.UNREADABLE, detail)
            self._rfq_ended(request_id)

    def _rfq_ended(self, request_id: str) -> None:
        self._ended_rfqs.add(request_id)
        self._auctions.pop(request_id, None)
        for quote in self._desk.of_rfq(request_id):
            self._review_quote(quote)

    def _note(self, report: Report, ours: Resting | None = None) -> None:
        if not 0 < len(report.quote_id) <= MAX_ID_LENGTH:
            raise DecodeError("a quote's id is empty or absurdly long")
        if self._strategy is not None:
            self._desk.apply(report, ours)
        elif report.status is not Status.OPEN:
            self._desk.finished.add(report.quote_id)

    def _each(
        self, rows: list[Any], take: Callable[[Any], None], *, must_be_whole: bool = True
    ) -> None:
        """One bad row loses no other, but it may make the read as a whole a failure."""
        whole = True
        for row in rows:
            try:
                take(row)
            except DecodeError as error:
                self._ignore("malformed", error)
                whole = False
        if must_be_whole and not whole:
            raise ReadFailed("a listing held a row that we cannot read")

    # Pricing and placing.

    def _review_auction(self, auction: Auction) -> None:
        if self.venue_time_ms >= auction.rfq.expires_at_ms:
            self._rfq_ended(auction.rfq.request_id)
        elif (
            not (self._blocked or auction.busy)
            and self.now.monotonic >= auction.due_at
            and (self._can_replace or not self._desk.of_rfq(auction.rfq.request_id))
        ):
            self._scheduler.spawn(self._price(auction))

    def _price(self, auction: Auction) -> Flow[None]:
        rfq = auction.rfq
        auction.busy = True
        try:
            if len(self._instruments) > MAX_INSTRUMENTS:
                self._instruments.clear()
            for leg in rfq.legs:
                if leg.instrument not in self._instruments:
                    yield from self._load_instrument(leg.instrument)
        except ReadFailed as error:
            auction.due_at = self.now.monotonic + 5 * RETRY_AFTER
            return self._skip(rfq.request_id, SkipReason.NOT_READY, error)
        finally:
            auction.busy = False
        if self._blocked:  # it happened while the instruments were read
            return None
        auction.due_at = self._next_pricing()
        answer: object
        rfq = structs.replace(rfq, now_ms=self.venue_time_ms)
        try:
            answer = self._strategy(rfq) if self._strategy else None
        except KeyboardInterrupt:
            raise  # the user's Ctrl-C, and not the strategy's doing
        except BaseException as error:
            answer = error
        auction.abandoned += auction.asked is not None and not auction.dropped_one
        auction.asked, auction.dropped_one = rfq if answer is DEFER else None, False
        return None if answer is DEFER else self._offer(auction, answer)

    def _next_pricing(self) -> float:
        """Where quotes can be replaced, do it just before their lifetime ends."""
        return self.now.monotonic + self._lifetime - self._can_replace

    def _offer(self, auction: Auction, answer: object) -> None:
        """The gate between every strategy and the venue."""
        rfq = auction.rfq
        if not isinstance(answer, list | tuple):
            return self._skip(rfq.request_id, *unpriced(answer, "a list of Price"))
        try:
            for leg in rfq.legs:
                instrument = self._instruments.get(leg.instrument)
                if not (instrument and instrument.active) or leg.quantity < instrument.min_quantity:
                    raise UsageError(f"{leg.instrument} is not tradable in this size")
            prices = check_prices(rfq, answer)
        except UsageError as error:
            return self._skip(rfq.request_id, SkipReason.INVALID_QUOTE, error)
        except BaseException as error:  # reading a subclass of list or of Price runs its code
            return self._skip(rfq.request_id, *unpriced(error, ""))
        priced = False
        for side in (Side.SELL, Side.BUY):
            try:
                if terms := terms_for(rfq, side, prices, self._instruments):
                    priced = True
                    self._offer_side(auction, side, terms)
            except UsageError as error:
                priced = True
                self._skip(rfq.request_id, SkipReason.INVALID_QUOTE, error)
        return None if priced else self._skip(rfq.request_id, SkipReason.DECLINED, "no side priced")

    def _offer_side(self, auction: Auction, side: Side, terms: tuple[Term, ...]) -> None:
        rfq, now, now_ms = auction.rfq, self.now, self.venue_time_ms
        if self._blocked:
            return self._skip(rfq.request_id, self._blocked, self.why_not_quoting)
        if now_ms >= rfq.expires_at_ms or rfq.request_id not in self._auctions:
            return self._skip(rfq.request_id, SkipReason.EXPIRED)
        self._check_terms(rfq, terms)
        shape = shape_of(terms)
        old = next((q for q in self._desk.of_rfq(rfq.request_id) if q.shape == shape), None)
        if old is not None and (old.busy or not old.quote_id or not self._can_replace):
            return self._skip(rfq.request_id, SkipReason.REPEATED, "an earlier quote may be open")
        key = str(self._nonces.next(now_ms))
        quote = commitment_of(key, rfq.request_id, "", terms, now_ms)
        quote = structs.replace(
            quote, side=side.value, expires_at_ms=min(rfq.expires_at_ms, MAX_STORED)
        )
        if limit := self._binding_limit(quote):
            if old is not None:  # it may fit once the old one is gone
                auction.due_at = now.monotonic + RETRY_AFTER
            return self._skip(rfq.request_id, SkipReason.LIMIT, limit)
        if not self.live:
            detail = f"would {side} for a premium of {plain(quote.price.copy_abs())}"
            return self._skip(rfq.request_id, SkipReason.DRY_RUN, detail)
        if not self._take_request_slot():
            auction.due_at = now.monotonic + 1
            return self._skip(rfq.request_id, SkipReason.RATE_LIMITED)
        offer = Offer(self._desk.add(quote), rfq, side, terms, old)
        return self._scheduler.spawn(self._place(offer))

    def _binding_limit(self, quote: Commitment) -> str | None:
        limits, exposure = self._limits, self._book.exposure
        if limits.size_per_quote is not None and quote.size > limits.size_per_quote:
            return "size_per_quote"
        size = EXACT.add(exposure.size, quote.size)
        if limits.size_total is not None and size > limits.size_total:
            return "size_total"
        room, limit = exposure.room(quote.legs, quote.assets, quote.taker)
        if quote.liability_micros <= room:
            return None
        return limit if limit == "open_quotes" else f"premium_{limit}"

    def _place(self, offer: Offer) -> Flow[None]:
        quote = offer.quote
        involved = [quote, offer.old] if offer.old else [quote]
        for each in involved:
            each.busy = True
        try:
            yield from self._create(offer)
        except (DecodeError, ReadFailed) as error:
            self._ignore("malformed", error)
        if not quote.quote_id:
            self._book.doubt(quote.id)
            if self._is_stood_down and quote.id in self._desk.resting:
                self._want_all_cancelled()  # it may have arrived after the halt's own cancel
        for each in involved:
            each.busy = False
            self._review_quote(each)

    def _retry_rfq_soon(self, request_id: str) -> None:
        if auction := self._auctions.get(request_id):
            auction.due_at = self.now.monotonic + RETRY_AFTER

    # Hooks. Each passes what it learns to the desk.

    def _take_request_slot(self) -> bool:
        raise NotImplementedError

    def _check_terms(self, rfq: OptionRfq, terms: tuple[Term, ...]) -> None:
        """Raise UsageError if the venue would refuse them."""

    def _load_instrument(self, name: str) -> Flow[None]:
        raise NotImplementedError

    def _create(self, offer: Offer) -> Flow[None]:
        """A quote that is neither confirmed nor rejected by the end of this is unknown."""
        raise NotImplementedError


def _premium_limits(limits: OptionLimits, *, live: bool) -> Limits:
    """The two that the book holds quotes to."""
    if not isinstance(limits, OptionLimits):
        raise UsageError(f"limits must be an OptionLimits, not a {type(limits).__name__}")
    if live and None in structs.astuple(limits):
        raise UsageError(f"live quoting needs all of {', '.join(limits.__struct_fields__)}")
    total, per_quote = limits.premium_total, limits.premium_per_quote
    return Limits(
        total=None if total is None else to_micros(total),
        per_quote=None if per_quote is None else to_micros(per_quote),
    )
