"""Books the positions that we had missed, and completes those that we had only guessed at."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal

from msgspec import structs

from quotewire._core.api import Api, ReadFailed, Rota
from quotewire._core.commitment import ANY_TAKER, MAX_STORED, Commitment
from quotewire._core.money import from_micros, to_micros
from quotewire._core.recent import RecentIds
from quotewire._core.scheduler import Flow
from quotewire._risk.book import Book
from quotewire.longshot._model import EVEN_ODDS, Asset
from quotewire.longshot._quotes import UNNAMED, QuoteTracker
from quotewire.longshot._reconcile._listing import Lists, Row, RowLeg
from quotewire.longshot._terms import PriceWindow, last_end_ms, odds_as_decimal

LOOKUP_SECONDS = 10.0


class _Sources:
    """The quotes and unnamed fills that a position may have come from, found without a search."""

    def __init__(self, book: Book) -> None:
        self._book = book
        self._by_legs: dict[frozenset[str], list[Commitment]] = defaultdict(list)
        self._by_payout: dict[int, list[Commitment]] = defaultdict(list)
        unnamed = (fill for key, fill in book.fills.items() if key.startswith(UNNAMED))
        for item in (*unnamed, *book.quotes.values(), *book.shadows.values()):
            self._by_legs[frozenset(item.legs)].append(item)
            self._by_payout[to_micros(item.size) + item.liability_micros].append(item)

    def of(self, row: Row) -> list[Commitment]:
        if row.legs:
            alike = self._by_legs.get(frozenset(leg.name for leg in row.legs), [])
        else:
            alike = self._by_payout.get(row.payout_micros, [])
        smallest = min(row.wager_micros, row.payout_micros - row.wager_micros)
        book = self._book
        return [
            item
            for item in (*alike, *self._by_legs.get(frozenset(), []))
            if (item.id in book.quotes or item.id in book.fills or item.id in book.shadows)
            and (smallest <= item.liability_micros or not item.legs)
        ]


class Adopter:
    def __init__(
        self,
        api: Api,
        lists: Lists,
        book: Book,
        tracker: QuoteTracker,
        read_reserved: Callable[[], Flow[int | None]],
    ) -> None:
        self.rota = Rota[str](api, LOOKUP_SECONDS)
        self._api = api
        self._lists = lists
        self._book = book
        self._tracker = tracker
        self._read_reserved = read_reserved
        self._wager_is_stake: bool | None = None  # in rows without a role, once we can tell
        self._strangers = RecentIds(20_000)  # rows of the history that no quote of ours explains

    def adopt_open(self, rows: list[Row]) -> Flow[None]:
        """Whoever made them, these are the wallet's liability."""
        wanting = {row.key: row for row in rows if self._is_wanting(row)}
        if not wanting:
            return
        yield from self._read_legs(wanting)
        sources = self._sources()
        for row in wanting.values() if self._wager_is_stake is None else ():
            self._learn_side(row, sources.of(row)[:1])
        if self._wager_is_stake is None and any(row.role is None for row in wanting.values()):
            with suppress(ReadFailed):
                self._learn_side_from_balance(rows, (yield from self._read_reserved()))
            sources = self._sources()
        for count, row in enumerate(wanting.values()):
            if self._is_wanting(row):
                self._book_row(row, sources.of(row))
            yield from self._api.breathe(count)

    def adopt_past(self, rows: Iterable[Row]) -> Flow[bool]:
        """History shows no role, so take only what our own quotes explain.

        False if a row could not be told apart from them.
        """
        book = self._book
        new = {r.key: r for r in rows if not (book.is_booked(r.key) or r.key in self._strangers)}
        if not new:
            return True
        yield from self._read_legs(new)
        sources, all_told = self._sources(), True
        for count, row in enumerate(new.values()):
            if book.is_booked(row.key):
                pass  # its result came meanwhile
            elif origins := sources.of(row):
                self._book_row(row, origins)
            elif row.legs:
                self._strangers.add(row.key)
            else:
                all_told = False
            yield from self._api.breathe(count)
        return all_told

    def complete(self, row: Row) -> None:
        """Take from a row what the first report of its fill lacked."""
        if row.key in self._book.fills and self._is_wanting(row):
            self._book_row(row, [])

    def _sources(self) -> _Sources:
        self._tracker.file_all()
        return _Sources(self._book)

    def _is_wanting(self, row: Row) -> bool:
        if known := self._book.fills.get(row.key):
            if known.request_id and not known.estimated:
                self._learn_side(row, [known])
            return known.estimated or not known.legs
        return not row.is_over and (
            row.key in self._book.lapsed or not self._book.is_booked(row.key)
        )

    def _read_legs(self, rows: dict[str, Row]) -> Flow[None]:
        """A row is booked all the same without them: unknown legs count against every limit."""
        for key in self.rota.turns(key for key, row in rows.items() if not row.legs):
            try:
                detail = yield from self._lists.detail(key)
            except ReadFailed:
                return
            rows[key].legs = detail.legs if detail else None

    def _learn_side(self, row: Row, sources: list[Commitment]) -> None:
        other = row.payout_micros - row.wager_micros
        for source in sources if row.role is None and other != row.wager_micros else ():
            if _pays(source, row.wager_micros, row) != _pays(source, other, row):
                self._wager_is_stake = _pays(source, row.wager_micros, row)

    def _learn_side_from_balance(self, rows: list[Row], reserved: int | None) -> None:
        wagers = sum(row.wager_micros for row in rows)
        others = sum(row.payout_micros for row in rows) - wagers
        if wagers != others and reserved in (wagers, others):
            self._wager_is_stake = reserved == others

    def _book_row(self, row: Row, sources: list[Commitment]) -> None:
        book = self._book
        if lapsed := book.lapsed.get(row.key):  # the venue's word beats the timer that freed it
            return book.amend(row.key, lapsed)
        self._learn_side(row, sources)
        fill = self._as_fill(row)
        fitting = [item for item in sources if _fits(item, row, fill)]
        unnamed = (item for item in fitting or sources if item.id.startswith(UNNAMED))
        if known := book.fills.get(row.key) or next(unnamed, None):
            amended = _completed(known, fill)
            return None if amended == known else book.amend(known.id, amended)
        if book.has_company:
            book.fill(_with_takers(fill, row, [], is_shared=True))
        elif len(fitting) == 1 and row.legs:
            [quote] = fitting
            terms = {"size": fill.size, "liability_micros": fill.liability_micros}
            book.fill(structs.replace(quote, id=fill.id, at_ms=fill.at_ms, **terms), quote.id)
        else:
            book.fill(_with_takers(fill, row, fitting or sources))
        return None

    def _as_fill(self, row: Row) -> Commitment:
        legs, clean = row.legs or [], self._api.clean
        liability = row.wager_micros
        stake = max(row.payout_micros - liability, 0)
        if row.role is None and self._wager_is_stake:
            liability, stake = stake, liability
        odds = min(row.payout_micros * EVEN_ODDS // stake, MAX_STORED) if stake else 0
        windows = list(map(_window_of, legs))
        assets = dict.fromkeys((leg.asset or "").upper() for leg in legs)
        return Commitment(
            id=row.key,
            at_ms=min(row.created_at_ms or MAX_STORED, self._api.now_ms()),
            liability_micros=liability,
            size=from_micros(stake),
            price=odds_as_decimal(odds) if odds else Decimal(0),
            legs=tuple(clean(leg.name) for leg in legs),
            assets=tuple(asset for asset in assets if asset in Asset.__members__),
            taker=clean(row.taker_address or "").lower(),
            ends_at_ms=last_end_ms(windows),
            windows=tuple(str(window or "") for window in windows),
        )


def _window_of(leg: RowLeg) -> PriceWindow | None:
    asset = (leg.asset or "").upper()
    if asset in Asset.__members__ and leg.duration_secs and leg.window_start_ms:
        return PriceWindow(asset, leg.duration_secs, leg.window_start_ms)
    return None


def _pays(source: Commitment, stake: int, row: Row) -> bool:
    """Whether this stake, at the odds that we quoted, gives the row's payout."""
    return stake * to_micros(source.price) // 1_000_000 == row.payout_micros


def _fits(source: Commitment, row: Row, fill: Commitment) -> bool:
    named_another = fill.taker and source.taker not in ("", fill.taker)
    within = fill.size <= source.size and _pays(source, to_micros(fill.size), row)
    return within and not named_another


def _completed(known: Commitment, listed: Commitment) -> Commitment:
    if not known.legs and listed.legs:
        where = ("legs", "assets", "windows", "ends_at_ms")
        known = structs.replace(known, **{name: getattr(listed, name) for name in where})
    if known.estimated:
        terms = ("liability_micros", "size", "price", "estimated")
        known = structs.replace(known, **{name: getattr(listed, name) for name in terms})
    return structs.replace(known, id=listed.id)


def _with_takers(
    fill: Commitment, row: Row, sources: list[Commitment], *, is_shared: bool = False
) -> Commitment:
    """Count a fill against every taker that it could be. Hidden takers share the name ""."""
    takers = {source.taker for source in sources} | ({""} if is_shared and fill.taker else set())
    if fill.taker:
        takers = {fill.taker} | takers & {""}
    elif not takers:
        takers = {""} if row.role else {ANY_TAKER}
    if len(takers) == 1 and ANY_TAKER not in takers:
        return structs.replace(fill, taker=takers.pop())
    return structs.replace(fill, possible_takers=tuple(sorted(takers)))
