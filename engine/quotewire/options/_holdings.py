"""Our count of positions: moved by each fill, and checked against the venue's own list.

That list has no sequence number, and may be ahead of our fills or behind them. So a difference
counts both ways until neither could explain it, and only then do we take the venue's word.
"""

from collections.abc import Callable, Container, Sequence
from decimal import Decimal, localcontext
from itertools import accumulate

from msgspec import Struct

from quotewire._core.actions import Action
from quotewire._core.commitment import Commitment
from quotewire._core.money import EXACT, from_micros, plain
from quotewire._core.portfolio import Dispute, Portfolio, Position
from quotewire._risk.sharing import Marks
from quotewire.events import Notice
from quotewire.options._desk import READ_LAG
from quotewire.options._listed import PRICE_STEP, Gap, Guess, Listed
from quotewire.options._netting import ZERO, Holding, Netting, in_micros
from quotewire.options._terms import Contract, Trade, trades_of
from quotewire.options._today import Today

_LAG_MS = 1000 * READ_LAG
_ADOPTION_STANDS_AFTER_MS = 5 * _LAG_MS
_UNCLEAR_FOR_MS = 5 * _LAG_MS  # while several amounts would fit every read


class _Adoption(Struct):
    """Taken on the list's word. It may yet prove to be a fill of which we had not heard."""

    at_ms: int
    quantity: Decimal
    price: Decimal
    first_mark: Decimal | None  # from which it counts in today's profit
    awaits_a_mark: bool = False  # to be its price


class _Recent(Struct):
    at_ms: int  # when we heard of it
    stamp_ms: int
    quantity: Decimal
    is_counted: bool  # False: made just before we started, so perhaps missing from our start


class Holdings(Netting):
    def __init__(
        self,
        stored: Portfolio | None,
        fills: Sequence[Commitment],
        contract_named: Callable[[str], Contract],
        emit: Callable[[Action], None],
    ) -> None:
        self._contract_named, self.has_started = contract_named, stored is not None
        super().__init__(stored := stored or Portfolio(at_ms=0), fills, emit)
        self.since_ms = stored.since_ms
        self.unreadable: dict[str, str] = {}  # by underlying, or "" for all of them: why
        self._inherited: Container[str] = ()  # whose loss so far another member has counted
        self._whole_since_ms: int | None = None  # every list has been readable since then
        self._sees_openings = False
        self._gaps: dict[str, Gap] = {}
        self._adoptions: dict[str, _Adoption] = {}
        self._recent: dict[str, list[_Recent]] = {}
        self._before_start = [] if self.has_started else list(fills)
        for fill in fills if self.has_started else ():
            self._remember(fill, fill.at_ms, is_counted=fill.at_ms > self.since_ms)
        for name, dispute in stored.disputes.items():
            self._take_up(name, dispute, stored.at_ms)

    # What we hold.

    def names(self) -> list[str]:
        unsure = (n for n, fills in self._recent.items() if not all(f.is_counted for f in fills))
        return list(dict.fromkeys((*self.held, *self._gaps, *unsure)))

    def disputed_names(self) -> list[str]:
        return [name for name in self._gaps if name not in self.held]

    def doubts(self, name: str) -> list[Decimal]:
        """Amounts that we may hold as well."""
        amounts = [each.quantity for each in self._recent.get(name, ()) if not each.is_counted]
        if gap := self._gaps.get(name):
            amounts += gap.extremes
        return amounts

    def price(self, name: str) -> Decimal:
        if holding := self.held.get(name):
            return holding.average_price
        row = self._gaps[name].row if name in self._gaps else Listed(name)
        return row.average_price or row.mark or ZERO

    def is_behind(self, fill: Commitment) -> bool:
        """Whether nothing is left of it, and the venue's list must have caught up with that."""
        names = [trade.instrument for trade in trades_of(fill)]
        return not any(name in self.held or name in self._recent for name in names)

    def positions(self) -> tuple[Position, ...]:
        return tuple(
            Position(
                instrument=name,
                underlying=self._contract_named(name).underlying,
                quantity=self.quantity(name),
                average_price=self.price(name),
                mark=self.held[name].mark if name in self.held else None,
                venue_quantity=self._gaps[name].row.quantity if name in self._gaps else None,
            )
            for name in sorted({*self.held, *self._gaps})
        )

    # Profit.

    def loss_today(self, now_ms: int) -> int:
        """Call it before anything else that happens on a new day, or as soon as that is known."""
        self._today.move_to(now_ms)
        for gap in self._gaps.values():
            for guess in filter(None, gap.guesses.values()):
                guess.today.move_to(now_ms)
        return -self.today_micros

    def disputed_micros(self) -> tuple[int, int]:
        """The most that today may have gained, and lost, if the venue's list is right."""
        gains = [[ZERO, *gap.gains()] for gap in self._gaps.values()]
        with localcontext(EXACT):
            return in_micros(sum(map(max, gains), ZERO)), in_micros(-sum(map(min, gains), ZERO))

    def disputes(self) -> dict[str, Dispute]:
        """Those that no lag explains, so that a restart keeps the price that they began at."""
        return {name: it for name, gap in self._gaps.items() if (it := gap.dispute())}

    def _take_up(self, name: str, dispute: Dispute, at_ms: int) -> None:
        row = Listed(name, EXACT.add(self.quantity(name), dispute.amount), dispute.price)
        guess = Guess(dispute.price, Today(dispute.today, at_ms))
        self._gaps[name] = Gap(
            row, [dispute.amount], {dispute.amount}, at_ms, {dispute.amount: guess}, dispute.mark
        )

    def _start_of(self, name: str, amount: Decimal, cost: Decimal | None, mark: Decimal) -> Decimal:
        """Where a new position counts from. Unless we saw it opened, a gain may be an old one."""
        if not cost or name in self._had or name in self._inherited:
            return mark
        if self._sees_openings:
            return cost
        return max(mark, cost) if amount > 0 else min(mark, cost)

    def reckoning(self, now_ms: int) -> tuple[int, Marks]:
        """Today's loss and what we hold, with the trades that only the list shows so far."""
        marks = {k: (it.quantity, it.mark) for k, it in self.held.items() if it.mark is not None}
        loss = self.loss_today(now_ms)
        for name, dispute in self.disputes().items():
            marks[name] = EXACT.add(self.quantity(name), dispute.amount), dispute.mark
            loss -= in_micros(dispute.today)
        return loss, marks

    def carry_on_from(self, loss: int, marks: Marks, now_ms: int, *, at_least: bool) -> bool:
        """Take another's reckoning of this account, moved on to our marks. False if we did not."""
        ours, now = self.reckoning(now_ms)
        with localcontext(EXACT):
            gains = (held * (now[k][1] - mark) for k, (held, mark) in marks.items() if k in now)
            more = loss - in_micros(sum(gains, ZERO)) - ours
        if at_least and more < 0:
            return False
        self._today.add(from_micros(-more))
        self._inherited = marks.keys()
        return True

    def revalue(self, name: str, mark: Decimal) -> Decimal:
        """Returns what the position has gained since its last mark."""
        if gap := self._gaps.get(name):
            cost = None if name in self.held else gap.row.average_price
            gap.revalue(mark, lambda amount: self._start_of(name, amount, cost, mark), self._today)
        if (holding := self.held.get(name)) is None:
            return ZERO
        start = mark if holding.mark is None else holding.mark
        if holding.mark is None and (adoption := self._adoptions.get(name)):
            if adoption.awaits_a_mark:
                adoption.price = holding.average_price = mark
            start = self._start_of(name, holding.quantity, holding.average_price, mark)
            adoption.first_mark = start
        holding.mark, gain = mark, EXACT.multiply(holding.quantity, EXACT.subtract(mark, start))
        self._today.add(gain)
        return gain

    def last_mark(self, name: str) -> Decimal | None:
        return self.held[name].mark if name in self.held else self._gaps[name].mark

    def fill(
        self, fill: Commitment, now_ms: int, *, is_ours: bool, fee: Decimal, is_exact: bool
    ) -> None:
        """`is_ours` means that we quoted it since we started, whatever its time stamp says."""
        if not self.has_started:
            self._before_start.append(fill)
        elif is_ours or fill.at_ms > self.since_ms:
            self._remember(fill, now_ms, is_counted=True)
            is_prompt = is_ours and now_ms - fill.at_ms < _LAG_MS // 2  # so it was not adopted
            late = () if is_prompt else trades_of(fill)
            for gap in filter(None, (self._gaps.get(each.instrument) for each in late)):
                if fill.at_ms <= gap.since_ms:  # whatever difference is left is a new one
                    gap.offsets, gap.guesses = set(), {}
            with localcontext(EXACT):
                gain = sum((self._give_back(each, fill.at_ms) for each in late), ZERO)
                gain += sum(map(self._trade, trades_of(fill)), ZERO)
            self._realise(fill.id, "traded", gain, fee, fill.at_ms, fill.estimated)
            if not is_exact:
                self._await_fee(fill.id, fee)
        else:
            self._remember(fill, fill.at_ms, is_counted=False)

    def settle(self, row: Listed, value: Decimal | None, fee: Decimal, now_ms: int) -> None:
        """An option has expired, and paid `value` for each contract. None: we never learnt it."""
        is_news = row.quantity not in (None, self.quantity(name := row.instrument))
        if is_news:
            self._take_over(row, row.quantity or ZERO, now_ms)
        if (holding := self.held.get(name)) is None:
            return
        guess = holding.average_price if holding.mark is None else holding.mark
        price = guess if value is None else value
        gain = self._trade(Trade(name, holding.quantity.copy_negate(), price))
        is_estimate = value is None or is_news
        self._realise(f"expiry:{name}:{now_ms}", "expired", gain, fee, now_ms, is_estimate)

    # The venue's list.

    def start_from_fills(self, now_ms: int) -> None:
        """For when the venue lists no positions."""
        self.has_started, self.since_ms = True, 0
        for fill in sorted(self._before_start, key=lambda fill: fill.at_ms):
            for trade in trades_of(fill):
                if not self._contract_named(trade.instrument).has_expired(now_ms):
                    self._trade(trade)
        self._before_start, self._today.profit = [], ZERO

    def forget_old_fills(self, read_ms: int) -> None:
        for name, fills in list(self._recent.items()):
            for each in fills:  # it may have been stamped by a clock that was far ahead
                each.at_ms = min(each.at_ms, read_ms + _LAG_MS)
            fills[:] = [each for each in fills if each.at_ms > read_ms - _LAG_MS]
            if not fills:
                del self._recent[name]
        since_ms = read_ms - _ADOPTION_STANDS_AFTER_MS
        self._adoptions = {k: it for k, it in self._adoptions.items() if it.at_ms > since_ms}

    def reconcile(
        self, rows: list[Listed], read_ms: int, unsure: Container[str], *, is_timed: bool
    ) -> None:
        """`rows` were asked for at `read_ms`, and our fills have been read since.

        A difference in an instrument that is `unsure` is given time to explain itself. Unless
        the read `is_timed` every difference is, as we cannot tell which fills the list may lack,
        nor which of its options have expired.
        """
        listed, unread = self._sort_out(rows, read_ms if is_timed else 0)
        if is_first := not self.has_started:
            self.has_started, self.since_ms = True, read_ms
            for fill in self._before_start:
                self._remember(fill, fill.at_ms, is_counted=False)
            self._before_start = []
        is_whole = is_timed and not self.unreadable
        self._whole_since_ms = (self._whole_since_ms or read_ms) if is_whole else None
        self._sees_openings = read_ms - (self._whole_since_ms or read_ms) > _LAG_MS
        if is_timed:
            self.forget_old_fills(read_ms)
        # The legs of a hedge wait together, or half of it would be booked.
        waiting = {self._contract_named(name).underlying for name in self._gaps if name in unsure}
        for name in sorted({*listed, *self.held, *self._gaps}):
            if name not in listed and self._contract_named(name).has_expired(read_ms):
                self._gaps.pop(name, None)
            elif is_first:
                self._open(listed[name], listed[name].quantity or ZERO)
            elif name in listed or not (name in unread or "" in self.unreadable):
                row = listed.get(name, Listed(name, ZERO))
                waits = name in unsure or self._contract_named(name).underlying in waiting
                self._compare(row, read_ms, waits or not is_timed)

    def _sort_out(self, rows: list[Listed], now_ms: int) -> tuple[dict[str, Listed], set[str]]:
        listed, unread, self.unreadable = dict[str, Listed](), set[str](), {}
        for row in rows:
            contract = self._contract_named(name := row.instrument)
            if row.quantity == 0 or contract.has_expired(now_ms):
                continue
            if row.quantity is None or not contract.is_known or name in listed or name in unread:
                listed.pop(name, None)
                unread.add(name)
                where = f" in {name}" if name else ""
                self.unreadable[contract.underlying] = f"a position{where} cannot be read"
            else:
                listed[name] = row
        return listed, unread

    def _compare(self, row: Listed, read_ms: int, is_unsure: bool) -> None:
        name, theirs = row.instrument, row.quantity or ZERO
        recent = self._recent.get(name, [])
        before = self._gaps.pop(name, None)
        offsets = [EXACT.subtract(theirs, ours) for ours in self._counts_lately(name)]
        common = before.offsets.intersection(offsets) if before else set()
        is_elsewhere = before is not None and bool(common) and ZERO not in before.offsets
        if not (offsets[0] or is_elsewhere):
            return
        # A list that lags looks just like one that shows our latest fills undone by something else.
        doubts = offsets[:1] if ZERO in offsets else offsets
        doubts = [*doubts, *common] if is_elsewhere else doubts
        extremes = [each for each in (min(*doubts, ZERO), max(*doubts, ZERO)) if each]
        gap = Gap(row, extremes, set(offsets), read_ms, dict.fromkeys(offsets))
        if before:
            gap.follow(before)
        if before and common:
            gap.offsets, gap.since_ms = common, min(before.since_ms, read_ms)
        waited_ms = read_ms - gap.since_ms
        offset = next(filter(gap.offsets.__contains__, offsets))  # with the least lag
        if recent:  # it may never be quiet for long
            is_lag = ZERO in offsets or not all(it.is_counted for it in recent)
            patience_ms = _LAG_MS if len(gap.offsets) == 1 else _UNCLEAR_FOR_MS
            is_due = waited_ms > patience_ms and not is_lag
        else:  # one read is not enough to undo what we hold
            is_due = waited_ms > _LAG_MS if is_unsure else waited_ms > 0 or name not in self.held
        if is_due:
            guess, quantity = gap.guesses[offset], EXACT.add(self.quantity(name), offset)
            self._take_over(row, quantity, read_ms, guess.price if guess else None)
            if gap.mark is not None:
                self.revalue(name, gap.mark)
                if guess:
                    self._leave_out_earlier_days(name, guess, gap.mark)
            self._compare(row, read_ms, is_unsure=True)
        else:
            self._gaps[name] = gap

    def _counts_lately(self, name: str) -> list[Decimal]:
        """Latest first. News may be out of turn and a stamp may be wrong, so both orders count."""
        as_heard = [each for each in self._recent.get(name, ()) if each.is_counted]
        counts: list[Decimal] = []
        for fills in (as_heard, sorted(as_heard, key=lambda each: each.stamp_ms)):
            amounts = (each.quantity for each in reversed(fills))
            counts += accumulate(amounts, EXACT.subtract, initial=self.quantity(name))
        return counts

    def _open(self, row: Listed, quantity: Decimal) -> Holding:
        """It has no mark until one is believed, and today's profit counts from then."""
        cost = row.mark if row.average_price is None else row.average_price
        holding = self.held[row.instrument] = Holding(quantity, cost or ZERO)
        return holding

    def _take_over(
        self, row: Listed, quantity: Decimal, now_ms: int, mark: Decimal | None = None
    ) -> None:
        """Something else traded, at a price that we do not know."""
        name, ours = row.instrument, self.quantity(row.instrument)
        detail = f"the venue has {plain(row.quantity or ZERO)} of {name}, where our fills came to"
        self._emit(Notice("position_adopted", f"{detail} {plain(ours)}"))
        change = EXACT.subtract(quantity, ours)
        if (holding := self.held.get(name)) is None:
            holding = self._open(row, quantity)
            # If we have had it, the venue's average holds profit that we have booked already.
            if (was_had := name in self._had) and mark is not None:
                holding.average_price = mark
            holding.mark = mark
            self._adoptions[name] = _Adoption(now_ms, change, holding.average_price, mark, was_had)
            return
        price = next(
            each for each in (mark, holding.mark, holding.average_price) if each is not None
        )
        self._adoptions[name] = _Adoption(now_ms, change, price, price)
        if gain := self._trade(Trade(name, change, price)):
            self._realise(f"adopted:{name}:{now_ms}", "adopted", gain, ZERO, now_ms, True)

    def _leave_out_earlier_days(self, name: str, guess: Guess, mark: Decimal) -> None:
        """It has just been booked as if all of its gain were today's."""
        adoption = self._adoptions[name]
        with localcontext(EXACT):
            earlier = adoption.quantity * (mark - guess.price) - guess.today.profit
            adoption.first_mark = (guess.price + earlier / adoption.quantity).quantize(PRICE_STEP)
            self._today.add(-earlier)

    def _give_back(self, trade: Trade, at_ms: int) -> Decimal:
        """Undo as much of an adoption as this late fill explains. Returns the gain on that."""
        adoption = self._adoptions.get(name := trade.instrument)
        if adoption is None or at_ms > adoption.at_ms or adoption.quantity * trade.quantity <= 0:
            return ZERO
        both = min(adoption.quantity, trade.quantity, key=abs)
        adoption.quantity -= both
        if adoption.first_mark is not None:
            self._today.add(both * (adoption.first_mark - adoption.price))
        self._recent[name].append(_Recent(adoption.at_ms, at_ms, both, False))  # in case we err
        return self._trade(Trade(name, -both, adoption.price))

    def _remember(self, fill: Commitment, at_ms: int, *, is_counted: bool) -> None:
        for trade in trades_of(fill):
            recent = _Recent(at_ms, fill.at_ms, trade.quantity, is_counted)
            self._recent.setdefault(trade.instrument, []).append(recent)
