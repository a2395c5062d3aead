"""Keeps one maker's book in step with its fleet's."""

from collections import Counter

import msgspec

from quotewire._core.clock import DAY_MS
from quotewire._risk.book import Book
from quotewire._risk.claim import Claim
from quotewire._risk.outbox import BY_TIME, RENAMED, Outbox
from quotewire._risk.sharing import Entry, Share, Stake


class Liabilities:
    """For a venue where each fill is a liability until it settles.

    Our account's fills go into our own book, where they explain the venue's balance, and where we
    can settle them if their maker is gone. Other accounts' only count against the limits.
    """

    def __init__(self, book: Book, limits: msgspec.Struct) -> None:
        self._book = book
        counted = (*book.quotes.values(), *book.fills.values())
        self._claim = book.exposure.claim = Claim(book.exposure, limits, counted)
        book.exposure.refresh()
        self._profit_by_day: dict[int, int] = {}
        self.outbox = Outbox(book, book.exposure.mark_shared)
        book.profit_on = self._profit_on

    def stake(self, limits: msgspec.Struct, horizon: float, accounted_until: float) -> Stake:
        claim, entries, exposure = self._claim, self.outbox.next_batch(), self._book.exposure
        used, whole = claim.used_without(each.fill.id for each in entries), exposure.highest()
        return Stake(
            limits=msgspec.to_builtins(limits),
            caps=claim.caps,
            booked={name: max(whole[name] - used[name], 0) for name in claim.caps},
            used=used,
            standing=dict.fromkeys(claim.caps, self._book.unexplained),
            wants=claim.take_wants(),
            entries=entries,
            is_all_told=len(entries) == len(self.outbox.waiting),
            horizon=horizon,
            accounted_until=accounted_until,
        )

    def hear(self, share: Share) -> None:
        book = self._book
        if share.is_whole:
            listed = {entry.fill.id for entry in share.entries}
            for key in [key for key in book.abroad if key not in listed]:
                book.count_abroad(key, None)
            lost = book.fills.keys() - listed  # ended while we were away, or lost in a failover
            for key in sorted(lost - self.outbox.waiting.keys()):
                book.unshare(book.fills[key])
            self.outbox.tell_again(lost)
        for entry in share.entries:
            book.count_abroad(entry.fill.id, None)
            if entry.released is None:
                self._hear_open(entry, is_our_account=entry.account == share.account)
            elif settled := entry.settled:
                terms = settled.outcome, settled.profit_micros, settled.at_ms
                book.settle(settled.id, *terms, estimated=settled.estimated)
            elif entry.released not in BY_TIME:
                is_renamed = entry.released == RENAMED  # so its old name must leave our ledger
                book.release_fill(entry.fill.id, "superseded" if is_renamed else entry.released)
            self.outbox.has_arrived(entry)
        if share.profit_by_day is not None:
            self._profit_by_day = share.profit_by_day
        self._claim.hold_to(share)

    def _hear_open(self, entry: Entry, *, is_our_account: bool) -> None:
        book, fill = self._book, entry.fill
        if fill.id in book.fills:
            if entry.rank > self.outbox.rank_of(fill.id) and fill != book.fills[fill.id]:
                book.amend(fill.id, fill)
        elif is_our_account:
            book.fill(fill)
        elif not book.is_booked(fill.id):
            book.count_abroad(fill.id, fill)

    def _profit_on(self, day: int) -> int:
        unshared: Counter[int] = Counter()
        for entry in self.outbox.waiting.values():
            if entry.settled:
                unshared[entry.settled.at_ms // DAY_MS] += entry.settled.profit_micros
        return self._profit_by_day.get(day, 0) + unshared[day]
