"""Marks what we hold in one underlying all together, since half a hedge's move is no loss."""

from collections import Counter
from collections.abc import Callable, Iterable
from decimal import Decimal

from quotewire._core.clock import DAY_MS
from quotewire._core.money import to_micros
from quotewire.options._black import YEAR_MS, black
from quotewire.options._holdings import Holdings
from quotewire.options._listed import Listed
from quotewire.options._markets import AWAITED, Markets, Tick
from quotewire.options._netting import ZERO
from quotewire.options._terms import Contract

NEAR_EXPIRY_MS = 60_000  # a mark from then on will do until the settlement
READS_FOR_A_SETTLEMENT = 3
DAY_ENDS_MS = 2500
USUAL_VOLATILITY = 0.6
SAME_MOMENT = 0.0002  # of the index: how near a listed mark must be to the one in the data


class Marker:
    def __init__(
        self,
        markets: Markets,
        holdings: Holdings,
        contract_named: Callable[[str], Contract],
        stored_at_ms: int,
    ) -> None:
        self.unsettled: set[str] = set()  # underlyings with a missed expiry that has no value yet
        self._markets, self._holdings, self._contract_named = markets, holdings, contract_named
        self._marked_at_ms = dict.fromkeys(holdings.held, stored_at_ms)
        self._listed: dict[str, Decimal] = {}
        self._newly_listed: set[str] = set()  # underlyings
        self._reads_unsettled = Counter[str]()
        self._traded: set[str] = set()  # underlyings, since they were last marked
        self._indices: dict[str, tuple[float, float]] = {}  # when each one's changed, and to what
        self._carried: dict[str, Decimal] = {}  # by underlying: what moving marks on has gained
        self._by_list: dict[str, Decimal] = {}  # and what the list's marks have, over fresh data's
        self._unchecked: set[str] = set()  # instruments that have had only the list's marks
        self._given_up: dict[str, Decimal] = {}  # by underlying: their fall from their best
        self._anchors: dict[str, Tick] = {}  # each one's last mark from the venue, with its index
        self._just_marked: dict[str, Decimal] = {}
        self.note_trade(holdings.held)

    @property
    def is_balanced(self) -> bool:
        """False until stored marks are renewed, and while a new trade stands beside old ones."""
        return not self._traded

    @property
    def awaits_a_settlement(self) -> bool:
        return any(reads <= READS_FOR_A_SETTLEMENT for reads in self._reads_unsettled.values())

    @property
    def assumed_loss_micros(self) -> int:
        """What the fresh data does not bear out. It may rest on one bad index or listed mark."""
        gains = (*self._carried.values(), *self._by_list.values())
        return to_micros(-sum((min(it, ZERO) for it in gains), ZERO))

    @property
    def unseen_loss_micros(self) -> int:
        """What the fresh data shows, where we go by the list."""
        return to_micros(sum((max(it, ZERO) for it in self._by_list.values()), ZERO))

    def note_trade(self, names: Iterable[str]) -> None:
        self._traded.update(self._contract_named(name).underlying for name in names)

    def note_list(self, rows: Iterable[Listed], now_ms: int) -> None:
        """Its marks stand in for data that has failed."""
        held = list(map(self._contract_named, self._holdings.held))
        self._listed = {row.instrument: row.mark for row in rows if row.mark}
        self._newly_listed = {self._contract_named(name).underlying for name in self._listed}
        self._newly_listed.update(each.underlying for each in held)
        self._reads_unsettled.update(each.name for each in self._missed(now_ms))

    def mark(self, now_ms: int) -> set[str]:
        """Returns the instruments that got no fresh mark."""
        books: dict[str, list[Contract]] = {}
        names = {*self._holdings.held, *self._holdings.disputed_names()}
        for contract in map(self._contract_named, sorted(names)):
            books.setdefault(contract.underlying, []).append(contract)
        self._marked_at_ms = {n: self._marked_at_ms.get(n, now_ms) for n in self._holdings.held}
        self._indices = {n: it for n, it in self._indices.items() if n in names}
        self._anchors = {n: it for n, it in self._anchors.items() if n in names}
        self._unchecked &= names
        self._given_up = {key: it for key, it in self._given_up.items() if key in books}
        self._carried = {key: it for key, it in self._carried.items() if key in books}
        self._by_list = {key: it for key, it in self._by_list.items() if key in books}
        self._traded.intersection_update(books)
        missed = self._missed(now_ms)
        self._reads_unsettled = Counter({it.name: self._reads_unsettled[it.name] for it in missed})
        waiting = {
            each.underlying
            for each in missed
            if self._reads_unsettled[each.name] <= READS_FOR_A_SETTLEMENT
        }
        unmarked, self._just_marked = set(self._holdings.held), {}
        for underlying, contracts in books.items():
            if underlying not in waiting and self._is_ready(underlying, contracts, now_ms):
                unmarked -= self._mark_together(underlying, contracts, now_ms)
                self._newly_listed.discard(underlying)
                self._traded.discard(underlying)
        self.unsettled = {each.underlying for each in missed if each.name in unmarked}
        return unmarked

    def price_differences(self) -> None:
        """That a list has just shown. The next marks may be another list away."""
        for name, mark in self._just_marked.items():
            self._holdings.revalue(name, mark)

    def _missed(self, now_ms: int) -> list[Contract]:
        held = map(self._contract_named, self._holdings.held)
        return [each for each in held if self._was_missed(each, now_ms)]

    def _was_missed(self, contract: Contract, now_ms: int) -> bool:
        marked_at_ms = self._marked_at_ms.get(contract.name, now_ms)
        return contract.has_expired(now_ms) and not contract.has_expired(
            marked_at_ms + NEAR_EXPIRY_MS
        )

    def _is_ready(self, underlying: str, contracts: list[Contract], now_ms: int) -> bool:
        live = (each.name for each in contracts if not each.has_expired(now_ms))
        problems = {self._markets.problem(name, to_value=True) for name in live} - {None}
        if not problems or AWAITED in problems:
            return not problems
        is_days_end = now_ms % DAY_MS >= DAY_MS - DAY_ENDS_MS  # or the last moves are tomorrow's
        can_move_on = all(each.name in self._anchors for each in contracts)
        return underlying in self._newly_listed or (is_days_end and can_move_on)

    def _latest_index(self, underlying: str, ticks: dict[str, Tick]) -> float | None:
        """The one that changed last, since a feed that is stuck may go on with new time stamps."""
        for name, tick in ticks.items():
            if name not in self._indices or self._indices[name][1] != tick.index:
                self._indices[name] = tick.stamp_ms, tick.index
        if ticks:
            return max(self._indices[name] for name in ticks)[1]
        for name, tick in self._markets.latest.items():
            is_its = self._contract_named(name).underlying == underlying
            if is_its and not self._markets.problem(name, to_value=True):
                return tick.index
        return None

    def _mark_together(self, underlying: str, contracts: list[Contract], now_ms: int) -> set[str]:
        markets, holdings, marked = self._markets, self._holdings, set[str]()
        live = {each.name for each in contracts if not each.has_expired(now_ms)}
        ticks = {
            n: markets.latest[n] for n in sorted(live) if not markets.problem(n, to_value=True)
        }
        # What has expired is worth what it was, however its data goes on.
        valued = [each for each in contracts if each.name in live or self._was_missed(each, now_ms)]
        index, listed = self._latest_index(underlying, ticks), self._take_listed(valued)
        if live.isdisjoint(listed.keys() - ticks):  # else they stand for all, being of one moment
            listed = {name: mark for name, mark in listed.items() if name not in ticks}
        self._anchors |= ticks
        if index:
            self._anchor(listed, ticks, index)
        marks, carried, by_list = dict[str, Decimal](), ZERO, ZERO
        for contract in valued:
            name, quantity = contract.name, holdings.quantity(contract.name)
            tick = self._anchors.get(name)
            if index and self._was_missed(contract, now_ms):
                value = black(contract.is_call, index, contract.strike, 0, 1)[0]
                marks[name] = Decimal(f"{value:.4f}")
                marked.add(name)
            elif name in listed:
                marks[name] = listed[name]
                by_list += quantity * (listed[name] - ticks[name].mark) if name in ticks else ZERO
            elif index and tick:
                marks[name] = _moved_on(contract, tick, index, now_ms)
                carried += quantity * (marks[name] - tick.mark)
        self._carried[underlying], self._by_list[underlying] = carried, by_list
        self._just_marked |= marks
        self._revalue(underlying, marks, listed.keys() - ticks)
        marked.update(ticks, listed)
        self._marked_at_ms |= dict.fromkeys(marked, now_ms)
        return marked

    def _anchor(self, listed: dict[str, Decimal], ticks: dict[str, Tick], index: float) -> None:
        """Pair listed marks with this index, unless the list and the data are of two moments."""
        gaps = [abs(float(listed[name] - ticks[name].mark)) for name in listed.keys() & ticks]
        if max(gaps, default=0) > SAME_MOMENT * index:
            return
        for name in listed.keys() - ticks - (set() if gaps else self._anchors.keys()):
            known = self._markets.last_good.get(name)
            volatility = known.volatility if known else USUAL_VOLATILITY  # a rough one will do
            tick = Tick(index, index, volatility, 1, listed[name], 0, 0, None, True, False)
            self._anchors[name] = tick

    def _revalue(self, underlying: str, marks: dict[str, Decimal], listed_only: set[str]) -> None:
        """A gain on marks that only the list has given may be a wrong one put right.

        That would hide a loss, so it counts only as far as it undoes or hedges one.
        """
        holdings, unchecked = self._holdings, self._unchecked & marks.keys()
        self._unchecked -= unchecked - listed_only
        self._unchecked |= {name for name in listed_only if holdings.last_mark(name) is None}
        gains = {name: holdings.revalue(name, mark) for name, mark in marks.items()}
        gain = sum((gains.pop(name) for name in unchecked), ZERO)
        given_up = self._given_up.get(underlying, ZERO) if unchecked else ZERO
        holdings.forgo(max(gain - given_up + min(sum(gains.values(), ZERO), ZERO), ZERO))
        self._given_up[underlying] = max(given_up - gain, ZERO)

    def _take_listed(self, contracts: list[Contract]) -> dict[str, Decimal]:
        marks = {}
        for contract in contracts:
            mark = self._listed.pop(name := contract.name, None)
            earlier = self._holdings.last_mark(name) or self._holdings.price(name)
            if mark and self._markets.believes(contract, mark, earlier):
                marks[name] = mark
        return marks


def _moved_on(contract: Contract, tick: Tick, index: float, now_ms: int) -> Decimal:
    """The venue's mark, moved on to a later index than its own."""
    if index == tick.index:
        return tick.mark
    forward = tick.forward * index / tick.index
    gain = forward - tick.forward
    if contract.expiry_ms is not None:
        rest = contract.strike, (contract.expiry_ms - now_ms) / YEAR_MS, tick.volatility
        new, old = (black(contract.is_call, each, *rest)[0] for each in (forward, tick.forward))
        gain = tick.discount * (new - old)
    return Decimal(f"{max(float(tick.mark) + gain, 0):.6f}")
