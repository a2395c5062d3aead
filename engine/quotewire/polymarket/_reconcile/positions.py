"""Books what a position shows: legs, shares that no trade explains, and how it ended."""

from fractions import Fraction

from msgspec import structs

from quotewire._core.commitment import Commitment
from quotewire._core.money import from_micros
from quotewire._risk.book import Book
from quotewire._risk.exposure import ANY
from quotewire.polymarket._ids import fill_id, key_in
from quotewire.polymarket._prices.legs import Legs
from quotewire.polymarket._quotes import MATCHED, QuoteTracker
from quotewire.polymarket._reconcile.rows import Position, other_side_of
from quotewire.polymarket._reconcile.trades import CENT, HELD, Settlements, found, held_id, is_after
from quotewire.polymarket._terms import in_e6

DUST_E6 = 10_000  # of a share; the lists may round
EXECUTES_WITHIN_MS = 3_600_000  # our guess; only CONFIRMED and FAILED end an execution
CLOCKS_AGREE_MS = 60_000
LEGS_PATIENCE_MS = 600_000  # for legs to show why their combo resolved; then we book the worst


class Positions:
    def __init__(self, book: Book, tracker: QuoteTracker, legs: Legs, settled: Settlements) -> None:
        self._book, self._tracker, self._legs, self._settled = book, tracker, legs, settled
        self._unclear_since: dict[str, int] = {}
        self._waiting: dict[str, tuple[int, int]] = {}  # by token: the most it has won, and lost

    def fills_by_token(self) -> dict[str, list[str]]:
        index: dict[str, list[str]] = {}
        for key in self._book.fills:
            index.setdefault(key_in(key), []).append(key)
        self._unclear_since = {key: it for key, it in self._unclear_since.items() if key in index}
        self._waiting = {key: it for key, it in self._waiting.items() if key in index}
        return index

    def foresee(self, found: dict[str, Position]) -> None:
        """Before any is settled, so that one loss does not halt us ahead of the win beside it."""
        index = self.fills_by_token()
        for key, position in found.items():
            if position.is_resolved:
                self._note_waiting(key, position.pays, self._held(index.get(key, [])))
                if (other := other_side_of(key)) not in found:  # it may be listed later
                    pays = 1 - position.pays[1], 1 - position.pays[0]
                    self._note_waiting(other, pays, self._held(index.get(other, [])))

    def _note_waiting(
        self, key: str, pays: tuple[Fraction, Fraction], fills: list[Commitment]
    ) -> None:
        if fills:
            self._waiting[key] = (
                sum(max(_profit(fill, pays[1]), 0) for fill in fills),
                sum(max(-_profit(fill, pays[0]), 0) for fill in fills),
            )

    def take(self, position: Position, ids: list[str], now_ms: int, listed_by_ms: int) -> None:
        """`ids` are our fills of its token. Any trade before `listed_by_ms` has been listed."""
        for fill in self._held(ids):
            if (named := self._named(fill, position)) != fill:
                self._book.amend(fill.id, named)
        if position.is_resolved:
            ids = [*ids, *self._add_the_rest(position, self._held(ids), now_ms)]
            self._trim_the_rest(position, self._held(ids), listed_by_ms)
            self._settle(position, self._held(ids), now_ms, listed_by_ms)
        else:
            self._count_the_rest(position, self._held(ids), now_ms, listed_by_ms)

    def judge_unlisted(
        self, fill: Commitment, position: Position | None, ids: list[str], listed_by_ms: int
    ) -> None:
        """Give up on a match that has had its hour, unless the position has room for it."""
        trail = self._tracker.executing.get(fill.id)
        if trail and trail.is_confirmed and (trail.tx_hash or not self._has_a_stray_row(fill, ids)):
            return
        listed = sum(each.liability_micros for each in self._held(ids) if not each.estimated)
        is_old_news = position and position.is_resolved and position.key in self._settled
        if self._has_run_its_course(fill, listed_by_ms) and (
            position is None or position.cost <= listed or is_old_news
        ):
            self._tracker.give_up_on(fill.id)

    def _has_a_stray_row(self, fill: Commitment, ids: list[str]) -> bool:
        """One that was booked beside it, as several quotes could have been meant."""
        rows = (it for it in self._held(ids) if not (it.estimated or it.id.startswith(HELD)))
        return any(not row.request_id and is_after(row.at_ms, fill) for row in rows)

    def unbooked(self) -> tuple[int, int]:
        """The most that fills of resolved combos have won, and lost, while they wait to settle."""
        ends = self._waiting.values()
        return sum(wins for wins, _ in ends), sum(losses for _, losses in ends)

    def _has_run_its_course(self, fill: Commitment, listed_by_ms: int) -> bool:
        patience_ms = EXECUTES_WITHIN_MS if fill.id.startswith(MATCHED) else 0
        trail = self._tracker.executing.get(fill.id)
        last_word_ms = max(fill.at_ms, fill.expires_at_ms, trail.heard_ms if trail else 0)
        return last_word_ms <= listed_by_ms - patience_ms

    def _under_its_hash(self, fill: Commitment) -> str:
        """Give a match the id that its row would, so that a late row is not booked again."""
        trail = self._tracker.executing.get(fill.id)
        if not (trail and trail.is_confirmed and trail.tx_hash.isalnum()):
            return fill.id
        if self._book.is_booked(key := fill_id(trail.tx_hash, trail.key, self._tracker.wallet)):
            return fill.id
        self._book.amend(fill.id, structs.replace(fill, id=key))
        return key

    def _held(self, ids: list[str]) -> list[Commitment]:
        return [self._book.fills[key] for key in ids if key in self._book.fills]

    def _named(self, fill: Commitment, position: Position) -> Commitment:
        if (fill.legs and ANY not in fill.assets) or not (legs := fill.legs or position.legs):
            return fill
        events, titles = self._legs.describe(legs)
        if ANY in events:
            self._legs.want(legs)
        return structs.replace(fill, legs=legs, assets=events, windows=fill.windows or titles)

    def _count_the_rest(
        self, position: Position, fills: list[Commitment], now_ms: int, listed_by_ms: int
    ) -> None:
        """It grows by what no fill explains, and shrinks only by fills that it surely includes."""
        book, rest_id = self._book, held_id(position.key, self._tracker.wallet)
        known = [fill for fill in fills if fill.id != rest_id]
        (shares, paid), held = _totals(known), book.fills.get(rest_id)
        if not book.is_booked(rest_id) and _is_older(position, known):
            shares, paid = _totals(_surely_listed(known, listed_by_ms))
        elif held and position.size_e6 - shares < in_e6(held.size):
            shares, paid = _totals(_surely_listed(known, listed_by_ms))
            if position.size_e6 - shares >= in_e6(held.size):
                return None
        size, cost = position.size_e6 - shares, position.cost - paid
        if size <= DUST_E6:
            return book.release_fill(rest_id, "superseded")
        share_of_cost = position.cost * size // position.size_e6
        cost = min(cost if cost > 0 else share_of_cost, size)
        rest = self._named(found(rest_id, position.updated_ms or now_ms, size, cost), position)
        if not book.is_booked(rest_id):
            book.fill(rest)
        elif held is None or (held.size, held.liability_micros) != (rest.size, cost):
            book.amend(rest_id, rest)
        return None

    def _add_the_rest(self, position: Position, fills: list[Commitment], now_ms: int) -> list[str]:
        """What a resolved position has beyond our fills. Once redeemed, we assume no gain on it."""
        book, rest_id = self._book, held_id(position.key, self._tracker.wallet)
        if not fills or position.key in self._settled or book.has_company:
            return []
        shares, paid = _totals(fills)
        cost = position.cost - paid
        size = position.size_e6 - shares if position.size_e6 else cost
        if size <= DUST_E6 or cost <= CENT * len(fills):
            return []
        if held := book.fills.get(rest_id):
            size, cost, now_ms = size + in_e6(held.size), cost + held.liability_micros, held.at_ms
        rest = self._named(found(rest_id, now_ms, size, min(cost, size)), position)
        if not book.fill(rest):
            book.amend(rest_id, rest)
        return [] if held else [rest_id]

    def _trim_the_rest(
        self, position: Position, fills: list[Commitment], listed_by_ms: int
    ) -> None:
        """A trade may have explained it since. This goes by cost, as redeeming takes the shares."""
        rest = self._book.fills.get(held_id(position.key, self._tracker.wallet))
        _, paid = _totals(
            _surely_listed([each for each in fills if each is not rest], listed_by_ms)
        )
        cost = position.cost - paid
        if rest is None or not (paid and position.cost) or cost >= rest.liability_micros:
            return
        if (size := in_e6(rest.size) * cost // rest.liability_micros) <= DUST_E6:
            self._book.release_fill(rest.id, "superseded")
        else:
            smaller = structs.replace(rest, size=from_micros(size), liability_micros=cost)
            self._book.amend(rest.id, smaller)

    def _settle(
        self, position: Position, fills: list[Commitment], now_ms: int, listed_by_ms: int
    ) -> None:
        least, most = position.pays
        self._note_waiting(position.key, position.pays, fills)
        has_a_rest = _is_older(position, fills) or any(it.id.startswith(HELD) for it in fills)
        unsure = [fill for fill in fills if has_a_rest or fill.id.startswith(MATCHED)]
        if not all(self._has_run_its_course(fill, listed_by_ms) for fill in unsure):
            return  # a row may yet show that two of these are one, or that one is smaller
        if least != most:
            since_ms = self._unclear_since.setdefault(position.key, now_ms)
            if now_ms - since_ms < LEGS_PATIENCE_MS:
                return
        self._waiting.pop(position.key, None)
        at_ms = min(position.resolved_ms or now_ms, now_ms)
        for fill in fills:
            is_unlisted, profit = fill.id.startswith(MATCHED), _profit(fill, least)
            outcome = "won" if profit > 0 else "lost" if profit < 0 else "voided"
            profit = min(profit, 0) if is_unlisted else profit  # it may have been the least part
            has_no_size = fill.id.startswith(HELD) and in_e6(fill.size) == fill.liability_micros
            key, is_estimate = (
                self._under_its_hash(fill),
                is_unlisted or has_no_size or least != most,
            )
            self._book.settle(key, outcome, profit, at_ms, estimated=is_estimate)
            self._settled.add(key)


def _surely_listed(fills: list[Commitment], listed_by_ms: int) -> list[Commitment]:
    """A match may fail, and the position may be behind the list of trades."""
    return [fill for fill in fills if not fill.estimated and fill.at_ms <= listed_by_ms]


def _is_older(position: Position, fills: list[Commitment]) -> bool:
    """Then it has shares that are none of these, even if it is too far behind to show more."""
    first_ms = min((fill.at_ms for fill in fills), default=0)
    return position.opened_ms is not None and position.opened_ms < first_ms - CLOCKS_AGREE_MS


def _profit(fill: Commitment, payout: Fraction) -> int:
    return int(in_e6(fill.size) * payout) - fill.liability_micros


def _totals(fills: list[Commitment]) -> tuple[int, int]:
    """Their shares, and what those cost."""
    return sum(in_e6(it.size) for it in fills), sum(it.liability_micros for it in fills)
