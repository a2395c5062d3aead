"""Making markets in option RFQs: which to price next, and on what data. Venues say how."""

import math
from collections.abc import Iterable, Sequence
from random import Random

from msgspec import structs

from quotewire._core.actions import Action, Now
from quotewire._core.answers import DEFER, Decline
from quotewire._core.commitment import Snapshot
from quotewire._core.recent import RecentIds
from quotewire._core.scheduler import Flow
from quotewire._risk.sharing import Share
from quotewire.events import SkipReason
from quotewire.options._auctions import Auction
from quotewire.options._budget import Need
from quotewire.options._desk import REMEMBERED_FINAL_IDS
from quotewire.options._keeper import RETRY_AFTER
from quotewire.options._markets import AWAITED, FIRST_DATA_WITHIN
from quotewire.options._model import Market, MarketData, OptionLimits, OptionRfq, Price, Strategy
from quotewire.options._subscriber import Subscriber
from quotewire.options._treasurer import UNLISTED

DEFAULT_LIFETIME = 30.0
MAX_OPEN_RFQS = 2000
ANSWER_WITHIN = 0.2  # of a move in the market, or the quotes are pulled meanwhile
FAVOUR_EVERY = 1.5
CALLS_AT_A_TIME = 25  # of the strategy, before the engine takes other inputs


class OptionMaker(Subscriber):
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
        market_data: MarketData,
    ) -> None:
        super().__init__(
            *(url, subscriptions, rng, limits, market_data, snapshot),
            live=live and strategy is not None,
            watching=strategy is None,
            lifetime=quote_lifetime,
        )
        self._strategy = strategy
        self._ended_rfqs = RecentIds(REMEMBERED_FINAL_IDS)
        self._listings = {}
        self._favoured_at = -math.inf

    def market(self, instrument: str) -> Market | None:
        if (tick := self._markets.last_good.get(instrument)) is None:
            return None
        return Market(
            index=tick.index,
            forward=tick.forward,
            mark=tick.mark,
            volatility=tick.volatility,
            age=self._markets.age(tick),
            discount=tick.discount,
            fee=self._fee_on(instrument, tick.index, float(tick.mark)),
            tick=self._instruments.get(instrument, UNLISTED).tick,
        )

    def reprice(self, request_id: str | None, now: Now) -> list[Action]:
        self._scheduler.now = now
        for key, auction in self._auctions.open.items():
            if request_id in (None, key):
                self._note_move(auction)
        self._advance()
        return self._scheduler.take_actions()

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
        auction = self._auctions.open.get(request_id)
        if auction is None:
            pass
        elif auction.abandoned and asked is None:
            auction.abandoned -= 1
            self._skip(request_id, SkipReason.EXPIRED, "it answers an earlier call")
            if auction.asked is not None:  # in case the earlier one is never answered, ask again
                auction.dropped_one, auction.due_at = True, now.monotonic + RETRY_AFTER
        elif auction.asked is not None and asked in (None, auction.asked):
            if auction.dropped_one:
                auction.due_at = self._next_pricing()
            auction.asked, auction.dropped_one = None, False
            self._may_place = self._withdraw()
            if not self._is_hindered(auction):
                self._offer(auction, prices, Need.FAVOURED if auction.is_favoured else Need.QUOTE)
            self._advance()
        return self._scheduler.take_actions()

    # What the venue tells us.

    def _rfq_opened(self, rfq: OptionRfq) -> None:
        known = rfq.request_id in self._auctions.open or rfq.request_id in self._ended_rfqs
        if known or self._strategy is None:
            return
        self.rfqs_seen += 1
        if len(self._auctions.open) >= MAX_OPEN_RFQS:
            self._skip(rfq.request_id, SkipReason.LIMIT, "open_rfqs")
        elif not rfq.legs or any(leg.quantity <= 0 for leg in rfq.legs):
            self._rfq_unreadable(rfq.request_id, "it has no legs, or a leg has no size")
        elif self.venue_time_ms >= rfq.expires_at_ms:
            self._skip(rfq.request_id, SkipReason.EXPIRED)
            self._rfq_ended(rfq.request_id)
        else:
            underlying, now = self._contract_named(rfq.legs[0].instrument).underlying, self.now
            self._auctions.add(auction := Auction(rfq, underlying, now.monotonic, now.monotonic))
            if self._blocked:
                self._decline(auction, self._blocked, self.why_not_quoting)
            self._advance()

    def _rfq_unreadable(self, request_id: str, detail: str) -> None:
        if self._strategy is not None and request_id not in self._ended_rfqs:
            self._skip(request_id, SkipReason.UNREADABLE, detail)
            self._rfq_ended(request_id)

    def _rfq_ended(self, request_id: str, *, at_the_venue: bool = False) -> None:
        self._ended_rfqs.add(request_id)
        self._drop_rfq(request_id)
        for quote in self._desk.of_rfq(request_id) if at_the_venue else ():
            if not quote.is_moot:  # it needs no cancel, and word of its end should follow
                quote.is_moot, quote.was_looked_up, quote.heard_at = True, False, self.now.monotonic
        self._advance()

    def _drop_rfq(self, request_id: str) -> None:
        auction = self._auctions.open.get(request_id)
        if auction and not auction.has_decision:
            is_busy = auction.asked is None and self._budget.room(Need.BACKLOG) < 2
            reason = SkipReason.RATE_LIMITED if is_busy else SkipReason.EXPIRED
            self._skip(request_id, reason, "it ended before it was priced")
        self._auctions.drop(request_id)
        for quote in self._desk.of_rfq(request_id):
            quote.good_until = -math.inf

    def _read_rfqs(self) -> Flow[None]:
        known = set(self._auctions.open)
        listed = yield from self._list_rfqs()
        for request_id in sorted(known - listed):  # not ended: the next read may list it again
            self._drop_rfq(request_id)
        for auction in self._auctions.open.values() if not self._synced else ():
            auction.was_offered, auction.new_since = False, self.now.monotonic

    def _on_market(self, name: str, stamp_ms: object, **fields: object) -> None:
        markets = self._markets
        problem_before, before = markets.problem(name), markets.latest.get(name)
        if not markets.note(self._contract_named(name), stamp_ms, **fields):
            return
        tick, has_flipped = markets.latest[name], markets.problem(name) != problem_before
        auctions = self._auctions.naming(name)
        moved = [
            auction
            for auction in auctions
            if auction.basis
            and not (auction.has_moved and auction.asked is None)
            and (has_flipped or markets.has_moved(name, auction.basis[auction.names.index(name)]))
        ]
        for auction in moved:
            self._note_move(auction)
        has_jumped = has_flipped or (not tick.flaw and markets.has_moved(name, before))
        if moved or has_jumped or any(auction.is_torn for auction in auctions):
            self._risk_has_changed()
            if has_flipped and name in self._holdings.held:
                self._review_risk()
            self._advance()

    def _note_move(self, auction: Auction) -> None:
        auction.has_moved = True
        auction.abandon_call()
        self._auctions.make_due(auction)
        for quote in self._standing(auction):
            quote.good_until = min(quote.good_until, self.now.monotonic + ANSWER_WITHIN)

    def _on_halt(self) -> None:
        self._price_all_afresh()
        super()._on_halt()

    def _on_lost(self) -> None:
        self._price_all_afresh()
        super()._on_lost()

    def _price_all_afresh(self) -> None:
        for auction in self._auctions.open.values():
            auction.abandon_call()
            auction.said.clear()
            self._auctions.make_due(auction)

    def _use_limits(self, limits: OptionLimits) -> None:
        super()._use_limits(limits)
        if self._started:
            self._auctions.room_was_freed()

    def _on_share(self, before: Share, share: Share) -> None:
        super()._on_share(before, share)
        if (share.part, share.parts) != (before.part, before.parts):
            for key, auction in self._auctions.open.items():
                self._auctions.make_due(auction)
                for quote in () if self._is_ours(key) else self._standing(auction):
                    quote.good_until = -math.inf
        for auction in self._auctions.cramped.values():
            auction.waits_until = (
                -math.inf if auction.is_young(self.now.monotonic) else auction.waits_until
            )
        if (share.allowed, share.reserved) != (before.allowed, before.reserved):
            self._auctions.room_was_freed()
        if self._started:
            self._advance()

    def _on_housekeeping(self) -> None:
        now, now_ms = self.now.monotonic, self.venue_time_ms
        for key, auction in list(self._auctions.open.items()):
            if now_ms >= auction.rfq.expires_at_ms:
                self._ended_rfqs.add(key)
                self._drop_rfq(key)
            elif now >= auction.due_at:
                auction.due_at = math.inf
                auction.abandon_call()
                auction.said.clear()
                self._auctions.make_due(auction)
        self._watch_data()
        super()._on_housekeeping()
        if self._logged_in and self._rules.enabled:
            self._keep_subscribed()

    def _watch_data(self) -> None:
        """Withdraw at the moment when data goes stale, and not up to a second later."""
        soonest, held = math.inf, set(self._held_names() if self._needs_data else ())
        for name in [*self._quoted_names(), *held] if self._desk.resting else ():
            if (left := self._markets.fresh_for(name)) > 0:
                soonest = min(soonest, left)
                continue
            for auction in self._auctions.naming(name):
                if self._standing(auction):
                    self._note_move(auction)
        if soonest < 1:
            self._scheduler.after("data", soonest + 0.001, self._on_housekeeping)

    # Whose turn it is: cancels, then new RFQs, then refreshes, and last the backlog.

    def _take_turn(self) -> None:
        if self._must_publish:
            self._review_risk()
            self._publish()
        self._may_place = self._withdraw()
        if self._blocked or not self._auctions.due:
            return
        now, calls = self.now.monotonic, 0
        for need, auction in self._queue():
            if auction.rfq.request_id not in self._auctions.due or self._blocked:
                continue
            if calls == CALLS_AT_A_TIME:
                self._wake_in(0)
                break
            if charge := Need.QUOTE if need is Need.CANCEL else self._room_for(auction, need):
                calls += self._price(auction, charge)
                if need is Need.BACKLOG and auction.asked is not None:
                    break  # its answer will need the room that we counted on
        self._may_place = self._withdraw()
        if self._auctions.due:
            next_favour = self._favoured_at + FAVOUR_EVERY - now
            self._wake_in(min(self._budget.next_change(), next_favour if next_favour > 0 else 1.0))

    def _queue(self) -> list[tuple[Need, Auction]]:
        """Newest first within each kind. A refresh, marked CANCEL, is priced whatever the room."""
        now, new, refreshes, backlog = self.now.monotonic, [], [], []
        has_room = self._may_place and self._budget.room(Need.BACKLOG) >= 2
        for auction in self._auctions.due.values():
            standing = self._desk.of_rfq(auction.rfq.request_id)
            is_quoted = any(quote.may_fill and quote.good_until > now for quote in standing)
            if is_quoted and (auction.has_moved or auction.due_at == math.inf):
                refreshes.append((Need.CANCEL, auction))
            elif now < max(auction.waits_until, auction.refused_until):
                continue
            elif auction.is_new(now) or auction.is_favoured:
                new.append((Need.QUOTE, auction))
            elif has_room:
                backlog.append((Need.BACKLOG, auction))
        for kind in (new, refreshes, backlog):
            kind.reverse()
            kind.sort(key=lambda entry: -entry[1].opened_at)
        return [*new, *refreshes, *backlog]

    def _room_for(self, auction: Auction, need: Need) -> Need | None:
        """What its requests are to be charged to, if there is room for a bid and an offer."""
        now, budget = self.now.monotonic, self._budget
        if not self._may_place:
            return None
        if budget.room(need) >= 2 and not auction.is_favoured:
            return need
        if need is Need.BACKLOG or budget.room(Need.FAVOURED) < 2:
            return None
        if not auction.is_favoured and now - self._favoured_at >= FAVOUR_EVERY:
            auction.is_favoured, self._favoured_at = True, now
        return Need.FAVOURED if auction.is_favoured else None

    def _price(self, auction: Auction, need: Need) -> bool:
        """False if the strategy could not be asked yet."""
        rfq, names = auction.rfq, auction.names
        is_ours = self._is_ours(rfq.request_id)
        if is_ours and not (self._is_listed(auction, need) and self._is_subscribed(auction, need)):
            return False
        if self._is_hindered(auction):
            return False
        del self._auctions.due[rfq.request_id]
        self._auctions.cramped.pop(rfq.request_id, None)
        if auction.due_at == math.inf or auction.has_moved:
            auction.due_at = self._next_pricing()
        auction.abandon_call()
        auction.basis_before = auction.basis
        auction.basis = tuple(map(self._markets.latest.get, names))
        rfq = structs.replace(
            rfq,
            now_ms=self.venue_time_ms,
            markets=self._markets_of(auction),
            positions=tuple(map(self._holdings.quantity, names)),
            greeks=self._worst_case().present.greeks(auction.underlying),
        )
        answer: object
        try:
            answer = self._strategy(rfq) if self._strategy else None
        except KeyboardInterrupt:
            raise  # the user's Ctrl-C, and not the strategy's doing
        except BaseException as error:
            answer = error
        auction.asked, auction.dropped_one = rfq if answer is DEFER else None, False
        if answer is not DEFER:
            self._offer(auction, answer, need)
        return True

    def _next_pricing(self) -> float:
        """Housekeeping comes once a second, and this must come before the lifetime ends."""
        return self.now.monotonic + max(self._lifetime - 1.5, 0.5)

    def _markets_of(self, auction: Auction) -> tuple[Market | None, ...]:
        return tuple(map(self.market, auction.names))

    def _is_hindered(self, auction: Auction) -> bool:
        """If so its quotes are withdrawn, and it is tried again as things change."""
        names, markets = auction.names, self._markets
        underlyings = dict.fromkeys(self._contract_named(name).underlying for name in names)
        if not self._is_ours(auction.rfq.request_id):
            self._auctions.due.pop(auction.rfq.request_id, None)
            self._decline(auction, SkipReason.NOT_OURS)
            return True
        found = [(SkipReason.NOT_READY, self._problem_with(each)) for each in underlyings]
        for name in names if self._rules.enabled else ():
            problem = markets.problem(name)
            if not self._contract_named(name).is_known:
                problem = f"{name} is neither an option nor a perpetual"
            if self._needs_data or name in markets.latest or problem is AWAITED:
                found.append((SkipReason.DECLINED, problem))
        problems = [(reason, why) for reason, why in found if why]
        if not problems:
            return self._is_torn(auction)
        self._auctions.make_due(auction)
        for quote in self._standing(auction):
            quote.good_until = -math.inf
        if known := [problem for problem in problems if problem[1] is not AWAITED]:
            auction.is_favoured = False
            self._decline(auction, *known[0])
        else:
            self._wake_in(FIRST_DATA_WITHIN / 4)
        return True

    def _is_torn(self, auction: Auction) -> bool:
        """A move reaches the legs one by one, and a package priced half way is far out."""
        behind = self._markets.behind(list(map(self._contract_named, auction.names)))
        auction.is_torn = behind is not None
        if behind:
            self._auctions.make_due(auction)
            if self._markets.age(self._markets.latest[behind]) > FIRST_DATA_WITHIN + ANSWER_WITHIN:
                self._decline(auction, SkipReason.DECLINED, f"market data lags: {behind}")
        return auction.is_torn

    # Hooks.

    def _list_rfqs(self) -> Flow[set[str]]:
        """Read the open ones. Returns their ids."""
        raise NotImplementedError
