"""The gate between every option strategy and the venue: from prices to quotes that may be sent."""

import math
from collections.abc import Iterable
from decimal import Decimal
from random import Random

from msgspec import Struct, structs

from quotewire._core.answers import unpriced
from quotewire._core.commitment import MAX_STORED, Commitment, Snapshot
from quotewire._core.errors import DecodeError, UsageError
from quotewire._core.money import plain, to_micros
from quotewire._core.nonce import Nonces
from quotewire._core.scheduler import Flow
from quotewire.events import Skipped, SkipReason
from quotewire.options._auctions import Auction, Auctions
from quotewire.options._budget import Need
from quotewire.options._desk import Resting
from quotewire.options._keeper import CANCELS_WITHIN, RETRY_AFTER, ReadFailed
from quotewire.options._model import MarketData, OptionLimits, OptionRfq, Price, Side
from quotewire.options._sharer import Sharer
from quotewire.options._terms import Term, check_prices, commitment_of, terms_for

ASK_FOR_ROOM_EVERY = 1.0
LONGEST_REFUSAL = 60.0
NEGLIGIBLE = 10_000  # one part in this many, of the premium


class Offer(Struct, frozen=True):
    """A quote that has passed the gate, and the one that it is to replace."""

    quote: Resting
    auction: Auction
    side: Side
    terms: tuple[Term, ...]
    old: Resting | None
    need: Need


class Gate(Sharer):
    _can_replace = False
    _longest_quote = math.inf  # seconds, after which the venue would end it by itself

    def __init__(
        self,
        url: str,
        subscriptions: Iterable[str],
        rng: Random | None,
        limits: OptionLimits,
        rules: MarketData,
        snapshot: Snapshot | None,
        *,
        live: bool,
        watching: bool,
        lifetime: float,
    ) -> None:
        super().__init__(
            url, subscriptions, rng, limits, rules, snapshot, live=live, watching=watching
        )
        if not lifetime >= 2:
            raise UsageError("quote_lifetime must be at least 2 seconds")
        self._lifetime = lifetime
        self._nonces = Nonces(self._rng)
        self._auctions = Auctions()
        self._desk.on_gone = self._on_quote_gone

    def room_for(self, rfq: OptionRfq) -> int:
        limits, worst = self._limits, self._worst_case()
        size = sum((leg.quantity for leg in rfq.legs), Decimal(0))
        if worst.breach(Commitment(id="", at_ms=0, liability_micros=0, size=size)):
            return 0
        total, each = limits.premium_total, limits.premium_per_quote
        rooms = (None if total is None else total - worst.premium, each)
        return min((to_micros(room) for room in rooms if room is not None), default=MAX_STORED)

    def _skip(self, request_id: str, reason: SkipReason, detail: object = "") -> None:
        self._emit(Skipped(request_id, reason, self._quote_text(detail)))

    def _decline(
        self, auction: Auction, reason: SkipReason, detail: object = "", side: Side | None = None
    ) -> None:
        """Withdraw that side, or both. The same reason is given only once in a lifetime."""
        for quote in self._standing(auction, side):
            quote.good_until = -math.inf
        if (said := (reason, str(detail), side)) not in auction.said:
            auction.said.add(said)
            auction.has_decision = True
            self._skip(auction.rfq.request_id, reason, detail)

    def _standing(self, auction: Auction, side: Side | None = None) -> list[Resting]:
        """One that is down no longer stands in the way, once we know which quote it was."""
        quotes = self._desk.of_rfq(auction.rfq.request_id)
        quotes = [quote for quote in quotes if quote.down_at is None or not quote.quote_id]
        if side is None:
            return quotes
        legs = auction.rfq.legs
        sides = (leg.side if side is Side.BUY else leg.side.opposite for leg in legs)
        shape = {f"{ours} {leg.instrument}" for ours, leg in zip(sides, legs, strict=True)}
        return [quote for quote in quotes if quote.shape == shape]

    def _on_quote_gone(self, quote: Resting) -> None:
        auction = self._auctions.open.get(quote.request_id)
        if auction and any(each.shape == quote.shape for each in self._standing(auction)):
            return  # it was replaced
        self._auctions.room_was_freed()
        if auction and auction.asked is None:
            self._auctions.make_due(auction)
            if quote.good_until > self.now.monotonic and quote.quote_id:  # the venue's own doing
                self._back_off(auction)

    def _back_off(self, auction: Auction, at_least: float = 0.0) -> None:
        """The venue would not have a quote. Each such time, wait longer before the next."""
        if (now := self.now.monotonic) >= auction.refused_until:  # both sides count as one
            auction.refusals += 1
        wait = min(RETRY_AFTER * 2 ** min(auction.refusals - 1, 10), LONGEST_REFUSAL)
        auction.refused_until = max(auction.refused_until, now + max(wait, at_least))
        self._auctions.make_due(auction)

    def _offer(self, auction: Auction, answer: object, need: Need) -> None:
        rfq, has_moved = auction.rfq, auction.has_moved
        auction.has_moved = auction.is_favoured = False
        auction.was_offered = auction.has_decision = True
        if not isinstance(answer, list | tuple):
            return self._decline(auction, *unpriced(answer, "a list of Price"))
        try:
            for leg in rfq.legs:
                instrument = self._instruments.get(leg.instrument)
                if not (instrument and instrument.active) or leg.quantity < instrument.min_quantity:
                    raise UsageError(f"{leg.instrument} is not tradable in this size")
            prices = check_prices(rfq, answer)
        except UsageError as error:
            return self._decline(auction, SkipReason.INVALID_QUOTE, error)
        except BaseException as error:  # reading a subclass of list or of Price runs its code
            return self._decline(auction, *unpriced(error, ""))
        priced = [self._offer_side(auction, side, prices, need, has_moved) for side in _SIDES]
        return (
            None if any(priced) else self._decline(auction, SkipReason.DECLINED, "no side priced")
        )

    def _offer_side(
        self, auction: Auction, side: Side, prices: list[Price], need: Need, has_moved: bool
    ) -> bool:
        """False if the strategy gave no price for it."""
        standing = self._standing(auction, side)
        try:
            terms = terms_for(auction.rfq, side, prices, self._instruments)
            if terms:
                self._check_terms(auction, terms)
        except UsageError as error:
            self._decline(auction, SkipReason.INVALID_QUOTE, error, side)
            return True
        # Whatever stands there goes, unless it is found below to be as good as new.
        now = self.now.monotonic
        old = standing[-1] if standing and standing[-1].good_until > now else None
        for each in standing:
            each.good_until = -math.inf
        if not terms:
            return False
        quote = commitment_of("", auction.rfq.request_id, "", terms, self.venue_time_ms)
        before = self._book.quotes[old.id] if old else None
        if old and before and _is_as_good(before, quote, has_moved) and self._holds(old):
            self._renew(old)
        elif refusal := self._why_not(auction, quote, standing, old, need):
            is_safe = old and before and before.price >= quote.price and not has_moved
            is_busy = self._can_replace or self._budget.room(Need.BACKLOG) < 2
            if old and is_safe and is_busy and refusal[0] is not SkipReason.LIMIT:
                self._renew(old)  # wider than we would quote now, which can wait
                auction.basis = auction.basis_before or auction.basis  # but small moves add up
            elif refusal[0] is not None:
                self._decline(auction, refusal[0], refusal[1], side)
        elif not self.live:
            detail = f"would {side} for a premium of {plain(quote.price.copy_abs())}"
            self._decline(auction, SkipReason.DRY_RUN, detail, side)
        else:
            self._send(auction, side, terms, quote, old, need)
        return True

    def _renew(self, quote: Resting) -> None:
        lapses_at = quote.placed_at + self._longest_quote
        quote.good_until = min(self.now.monotonic + self._lifetime, lapses_at)

    def _why_not(
        self,
        auction: Auction,
        quote: Commitment,
        standing: list[Resting],
        old: Resting | None,
        need: Need,
    ) -> tuple[SkipReason | None, object] | None:
        """A reason of None is no skip: the quote follows once the way is clear."""
        rfq, now = auction.rfq, self.now.monotonic
        self._check_lease()
        if self._blocked:
            return self._blocked, self.why_not_quoting
        if self.venue_time_ms >= rfq.expires_at_ms or rfq.request_id not in self._auctions.open:
            return SkipReason.EXPIRED, ""
        if any(not each.quote_id and not each.is_placing for each in standing):
            return SkipReason.REPEATED, "an earlier quote may be open"
        is_free = old and old.quote_id and not old.is_cancelling and len(standing) == 1
        if standing and not (self._can_replace and is_free):
            return None, ""
        if now < auction.refused_until:
            self._auctions.make_due(auction)
            return None, ""
        if limit := self._binding_limit(quote, old):
            self._auctions.cramped[rfq.request_id] = auction
            if auction.is_young(now) and self._make_way(auction, quote, limit):
                auction.was_offered, auction.waits_until = False, now  # it keeps its turn
            elif auction.was_offered:
                auction.waits_until = now + ASK_FOR_ROOM_EVERY
            return SkipReason.LIMIT, limit
        if self.live and not (self._may_place and self._budget.room(need)):
            if not standing:
                self._auctions.make_due(auction)
            return SkipReason.RATE_LIMITED, ""
        return None

    def _binding_limit(self, quote: Commitment, old: Resting | None) -> str | None:
        if self._book.exposure.places_left() <= 0:
            return "open_quotes"
        worst = self._worst_case()
        if old is not None:  # an RFQ fills once, so never both this and the quote that it replaces
            worst.remove(old.id)
        limit = worst.breach(quote, self._others_in_use())
        is_blind = self._needs_data and not worst.unvalued.keys().isdisjoint(("", *quote.assets))
        limit = limit or ("a quote of unknown risk" if is_blind else None)
        return limit or self._beyond_our_share(quote, old.id if old else None)

    def _make_way(self, auction: Auction, quote: Commitment, limit: str) -> bool:
        """If the quote reduces risk, withdraw the older ones that stand in its way."""
        if not hasattr(self._limits, limit):
            return False
        at_zero = structs.replace(self._limits, **{limit: Decimal(0)})
        if self._positions_alone(at_zero).breach(quote):
            return False
        worst, now = self._positions_alone(self._limits), self.now.monotonic
        worst.add(quote)
        for key, other in reversed(self._book.quotes.items()):
            resting, its = self._desk.resting[key], self._auctions.open.get(other.request_id)
            is_older = its is not None and its.opened_at < auction.opened_at
            if its and is_older and resting.may_fill and worst.breach(other):
                resting.good_until, its.waits_until = -math.inf, now + 2 * ASK_FOR_ROOM_EVERY
            else:
                worst.add(other)
        return True

    def _send(
        self,
        auction: Auction,
        side: Side,
        terms: tuple[Term, ...],
        quote: Commitment,
        old: Resting | None,
        need: Need,
    ) -> None:
        key, ends_ms = str(self._nonces.next(quote.at_ms)), auction.rfq.expires_at_ms
        quote = structs.replace(
            quote, id=key, side=side.value, expires_at_ms=min(ends_ms, MAX_STORED)
        )
        resting = self._desk.add(quote)
        resting.underlying = auction.underlying
        self._renew(resting)
        self._scheduler.spawn(self._place(Offer(resting, auction, side, terms, old, need)))

    def _place(self, offer: Offer) -> Flow[None]:
        quote, old = offer.quote, offer.old
        quote.is_placing = True
        if old:
            old.is_cancelling = True
            old.good_until = old.overdue_at = self.now.monotonic + CANCELS_WITHIN
            self._wake_in(CANCELS_WITHIN)
        try:
            yield from self._create(offer)
        except (DecodeError, ReadFailed) as error:
            self._ignore("malformed", error)
        quote.is_placing = False
        if old:
            old.is_cancelling, old.good_until = False, -math.inf
        if not quote.quote_id:
            self._doubt(quote)
        elif (
            quote.id in self._desk.resting and self.now.monotonic - offer.auction.refused_until > 60
        ):
            offer.auction.refusals = 0
        self._advance()

    # Hooks.

    _may_place = False  # whether every quote that must go is gone, or on its way

    def _holds(self, quote: Resting) -> bool:
        """Whether it is still good in everything but its price."""
        return True

    def _check_terms(self, auction: Auction, terms: tuple[Term, ...]) -> None:
        """Raise UsageError if the venue would refuse them."""

    def _create(self, offer: Offer) -> Flow[None]:
        """A quote that is neither confirmed nor rejected by the end of this is unknown."""
        raise NotImplementedError


def _is_as_good(old: Commitment, new: Commitment, has_moved: bool) -> bool:
    """Time alone moves a price by a tick now and then, which is not worth a request."""
    is_near = to_micros(abs(old.price - new.price)) * NEGLIGIBLE <= old.liability_micros
    return sorted(old.legs) == sorted(new.legs) or (is_near and not has_moved)


_SIDES = (Side.SELL, Side.BUY)
