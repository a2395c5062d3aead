"""Net positions and their profit: moved by each fill, and checked against the venue's own list.

That list has no sequence number, and may be ahead of our fills or behind them. So a difference
counts both ways until neither could explain it, and only then do we take the venue's word.
"""

from collections.abc import Callable, Container, Sequence
from decimal import Decimal, localcontext
from itertools import accumulate

from msgspec import Struct

from quotewire._core.actions import Action
from quotewire._core.commitment import MAX_STORED, Commitment
from quotewire._core.money import EXACT, from_micros, plain
from quotewire._core.portfolio import Dispute, Portfolio, Position
from quotewire._core.recent import RecentIds
from quotewire.events import Notice, Realised
from quotewire.options._desk import READ_LAG
from quotewire.options._listed import PRICE_STEP, Gap, Guess, Listed
from quotewire.options._terms import Contract, Trade, trades_of
from quotewire.options._today import Today

ZERO = Decimal(0)
MAX_ESTIMATED_FEES = REMEMBERED_NAMES = 1000
_LAG_MS = 1000 * READ_LAG
_ADOPTION_STANDS_AFTER_MS = 5 * _LAG_MS


class Holding(Struct):
    quantity: Decimal = ZERO
    average_price: Decimal = ZERO
    mark: Decimal | None = None
    # Set while it has had only the list's marks: how far it has fallen from the best of them.
    unchecked_loss: Decimal | None = None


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


class Holdings:
    def __init__(
        self,
        stored: Portfolio | None,
        fills: Sequence[Commitment],
        contract_named: Callable[[str], Contract],
        emit: Callable[[Action], None],
    ) -> None:
        self._contract_named, self._emit = contract_named, emit
        self.has_started = stored is not None
        stored = stored or Portfolio(at_ms=0)
        self.since_ms = stored.since_ms
        self.held = {
            each.instrument: Holding(each.quantity, each.average_price, each.mark)
            for each in stored.positions
            if each.quantity
        }
        self.realised_micros, self.fees_micros = stored.realised_micros, stored.fees_micros
        self.unreadable: dict[str, str] = {}  # by underlying, or "" for all of them: why
        self._today = Today(from_micros(stored.today_micros), stored.at_ms)
        self._had = RecentIds(
            REMEMBERED_NAMES, (it.instrument for f in fills for it in trades_of(f))
        )
        self._gaps: dict[str, Gap] = {}
        self._adoptions: dict[str, _Adoption] = {}
        self._recent: dict[str, list[_Recent]] = {}
        self._estimated_fees: dict[str, Decimal] = {}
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

    def quantity(self, name: str) -> Decimal:
        return self.held[name].quantity if name in self.held else ZERO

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

    @property
    def unrealised_micros(self) -> int:
        with localcontext(EXACT):
            marked = (each for each in self.held.values() if each.mark is not None)
            gains = (each.quantity * ((each.mark or 0) - each.average_price) for each in marked)
            return _micros(sum(gains, ZERO))

    @property
    def today_micros(self) -> int:
        return _micros(self._today.profit)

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
            return _micros(sum(map(max, gains), ZERO)), _micros(-sum(map(min, gains), ZERO))

    def disputes(self) -> dict[str, Dispute]:
        """Those that no lag explains, so that a restart keeps the price that they began at."""
        found = {}
        for name, gap in self._gaps.items():
            amount = EXACT.subtract(gap.row.quantity or ZERO, self.quantity(name))
            guess = gap.guesses.get(amount)
            if guess and gap.mark is not None and ZERO not in gap.guesses:
                found[name] = Dispute(amount, guess.price, gap.mark, guess.today.profit)
        return found

    def _take_up(self, name: str, dispute: Dispute, at_ms: int) -> None:
        row = Listed(name, EXACT.add(self.quantity(name), dispute.amount), dispute.price)
        guess = Guess(dispute.price, Today(dispute.today, at_ms))
        self._gaps[name] = Gap(
            row, [dispute.amount], set(), at_ms, {dispute.amount: guess}, dispute.mark
        )

    def _worse(self, name: str, amount: Decimal, cost: Decimal | None, mark: Decimal) -> Decimal:
        """A new position may have lost since it was opened. A gain may be from another day."""
        if not cost or name in self._had:
            return mark
        return max(mark, cost) if amount > 0 else min(mark, cost)

    def set_loss_today(self, micros: int, now_ms: int) -> None:
        self.loss_today(now_ms)
        self._today.profit = from_micros(-micros)

    def marks(self) -> dict[str, tuple[Decimal, Decimal]]:
        return {k: (it.quantity, it.mark) for k, it in self.held.items() if it.mark is not None}

    def gain_since(self, marks: dict[str, tuple[Decimal, Decimal]]) -> int:
        """In micros, on such of those positions as we have a mark for."""
        now = self.marks()
        with localcontext(EXACT):
            gains = (held * (now[k][1] - mark) for k, (held, mark) in marks.items() if k in now)
            return _micros(sum(gains, ZERO))

    def revalue(self, name: str, mark: Decimal, *, is_listed: bool = False) -> None:
        if gap := self._gaps.get(name):
            cost = None if name in self.held else gap.row.average_price
            gap.revalue(mark, lambda amount: self._worse(name, amount, cost, mark), self._today)
        if holding := self.held.get(name):
            lost = ZERO if is_listed and holding.mark is None else holding.unchecked_loss
            if holding.mark is not None:
                gain = EXACT.multiply(holding.quantity, EXACT.subtract(mark, holding.mark))
                if lost is not None:  # more may be a wrong mark put right, and would hide a loss
                    gain = min(gain, lost)
                    lost = EXACT.subtract(lost, gain)
                self._today.add(gain)
            elif adoption := self._adoptions.get(name):
                if adoption.awaits_a_mark:
                    adoption.price = holding.average_price = mark
                start = self._worse(name, holding.quantity, holding.average_price, mark)
                adoption.first_mark = start
                self._today.add(EXACT.multiply(holding.quantity, EXACT.subtract(mark, start)))
            holding.mark, holding.unchecked_loss = mark, lost if is_listed else None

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
                self._estimated_fees[fill.id] = fee
                if len(self._estimated_fees) > MAX_ESTIMATED_FEES:
                    del self._estimated_fees[next(iter(self._estimated_fees))]
        else:
            self._remember(fill, fill.at_ms, is_counted=False)

    def correct_fee(self, fill_id: str, fee: Decimal, now_ms: int) -> bool:
        estimate = self._estimated_fees.pop(fill_id, fee)
        if estimate != fee:
            self._realise(f"fee:{fill_id}", "fee", ZERO, EXACT.subtract(fee, estimate), now_ms)
        return estimate != fee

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
        if is_timed:
            self.forget_old_fills(read_ms)
        for name in sorted({*listed, *self.held, *self._gaps}):
            if name not in listed and self._contract_named(name).has_expired(read_ms):
                self._gaps.pop(name, None)
            elif is_first:
                self._open(listed[name], listed[name].quantity or ZERO)
            elif name in listed or not (name in unread or "" in self.unreadable):
                row = listed.get(name, Listed(name, ZERO))
                self._compare(row, read_ms, name in unsure or not is_timed)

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
        if not offsets[0]:
            return
        # A list that lags looks just like one that shows our latest fills undone by something else.
        doubts = offsets[:1] if ZERO in offsets else offsets
        extremes = [each for each in (min(*doubts, ZERO), max(*doubts, ZERO)) if each]
        gap = Gap(row, extremes, set(offsets), read_ms, dict.fromkeys(offsets))
        if before:
            gap.follow(before)
        if before and (common := before.offsets & gap.offsets):
            gap.offsets, gap.since_ms = common, min(before.since_ms, read_ms)
        waited_ms = read_ms - gap.since_ms
        offset = next(filter(gap.offsets.__contains__, offsets))  # with the least lag
        if recent:  # it may never be quiet for long
            is_lag = ZERO in offsets or not all(it.is_counted for it in recent)
            is_due = waited_ms > _LAG_MS and not is_lag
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

    # The arithmetic.

    def _remember(self, fill: Commitment, at_ms: int, *, is_counted: bool) -> None:
        for trade in trades_of(fill):
            recent = _Recent(at_ms, fill.at_ms, trade.quantity, is_counted)
            self._recent.setdefault(trade.instrument, []).append(recent)

    def _trade(self, trade: Trade) -> Decimal:
        """Returns the gain on what it closes, against the average price."""
        holding = self.held.setdefault(trade.instrument, Holding())
        with localcontext(EXACT):
            before, after = holding.quantity, holding.quantity + trade.quantity
            if holding.mark is None:
                holding.mark = trade.price
            self._today.add(trade.quantity * (holding.mark - trade.price))
            closed = min(before, -trade.quantity, key=abs) if before * trade.quantity < 0 else ZERO
            gain = closed * (trade.price - holding.average_price)
            if before * after <= 0:
                holding.average_price = trade.price
            elif not closed:
                cost = before * holding.average_price + trade.quantity * trade.price
                holding.average_price = (cost / after).quantize(PRICE_STEP).normalize()
        holding.quantity = after
        if not after:
            del self.held[trade.instrument]
            self._had.add(trade.instrument)
        return gain

    def _realise(
        self, key: str, cause: str, gain: Decimal, fee: Decimal, at_ms: int, estimated: bool = False
    ) -> None:
        profit = _micros(EXACT.subtract(gain, fee))
        self._today.add(fee.copy_negate())
        self.realised_micros += profit
        self.fees_micros += _micros(fee)
        self._emit(Realised(key, cause, profit, at_ms, estimated))


def _micros(amount: Decimal) -> int:
    """A venue may send any number, and the ledger has to be able to add these up."""
    most = MAX_STORED // 1000
    return max(min(round(amount.scaleb(6, EXACT)), most), -most)
