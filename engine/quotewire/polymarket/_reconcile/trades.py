"""Books what the list of trades shows: the true size of a fill, or one that we never heard of."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property

from msgspec import structs

from quotewire._core.commitment import ANY_TAKER, Commitment
from quotewire._core.money import from_micros
from quotewire._risk.book import Book
from quotewire._risk.exposure import ANY
from quotewire.polymarket import _ids
from quotewire.polymarket._quotes import DECIDED_WITHIN_MS, MATCHED, QuoteTracker, Stage, Trail
from quotewire.polymarket._reconcile.rows import Purchase, side_in
from quotewire.polymarket._terms import UNIT, cost_of, in_e6, liability_of

HELD = "held:"  # starts the id of what a position has beyond the trades that we know
REMEMBERED_TOKENS = 10_000
CENT = 10_000  # to which the list may round


def held_id(key: str, wallet: str) -> str:
    return _ids.fill_id("held", key, wallet)


def found(fill_id: str, at_ms: int, size_e6: int, cost: int) -> Commitment:
    """A fill of which only the venue's lists tell. Until its legs are read it counts everywhere."""
    side = side_in(_ids.key_in(fill_id))
    price = cost_of(side, min(cost * UNIT // max(size_e6, 1), UNIT))
    return Commitment(
        id=fill_id,
        at_ms=at_ms,
        liability_micros=cost,
        size=from_micros(size_e6),
        price=from_micros(price),
        side=side,
        assets=(ANY,),
        possible_takers=(ANY_TAKER,),
    )


def is_after(at_ms: int, quote: Commitment) -> bool:
    """Its deadline, give or take a list's whole seconds and a block's own clock."""
    return at_ms >= quote.expires_at_ms - 2000


class Settlements:
    """The tokens that we have settled, and what of them was settled before its row came."""

    def __init__(self, fill_ids: Iterable[str]) -> None:
        self._rows: dict[str, dict[str, str]] = {}  # by token, then by fill: the row that it took
        for fill_id in fill_ids:
            self.add(fill_id)

    def add(self, fill_id: str) -> None:
        rows = self._rows.setdefault(_ids.key_in(fill_id), {})
        if fill_id.startswith((MATCHED, HELD)):
            rows[fill_id] = ""
        if len(self._rows) > REMEMBERED_TOKENS:
            del self._rows[next(iter(self._rows))]

    def __contains__(self, key: str) -> bool:
        return key in self._rows

    def explains(self, purchase: Purchase) -> bool:
        """A match stands for one row, and the rest of a position for any number."""
        rows = self._rows.get(purchase.key, {})
        if purchase.id in rows.values() or any(key.startswith(HELD) for key in rows):
            return True
        if waiting := next((key for key, row_id in rows.items() if not row_id), None):
            rows[waiting] = purchase.id
        return waiting is not None


class Trades:
    """For one slice of a pass, during which nothing else changes the book."""

    def __init__(
        self, book: Book, tracker: QuoteTracker, settled: Settlements, heard_ms: int
    ) -> None:
        self._book, self._tracker, self._settled, self._heard_ms = book, tracker, settled, heard_ms

    def total_of(self, rows: list[Purchase]) -> Purchase:
        """Of one token in one transaction. Equal rows are repeats, unless as many were matched."""
        distinct = list(dict.fromkeys(rows))
        repeats = list((Counter(rows) - Counter(distinct)).elements())
        counted = distinct + repeats[: max(len(self._by_hash(rows[0])) - len(distinct), 0)]
        size, cost = sum(row.size_e6 for row in counted), sum(row.cost for row in counted)
        return structs.replace(rows[0], size_e6=size, cost=cost)

    def take(self, purchase: Purchase) -> bool:
        """True if it was news."""
        book, fill_id = self._book, purchase.id
        held, is_new = book.fills.get(fill_id), not book.is_booked(fill_id)
        matched = self._by_hash(purchase)
        if is_new and not matched and (only := self._by_terms(purchase)):
            matched = [only]
        if matched and (held or is_new):
            self._make_exact(matched, purchase)
        elif held and held.liability_micros < purchase.cost:  # another row of one transaction
            book.amend(fill_id, _with_amounts(held, purchase))
        elif is_new and not self._settled.explains(purchase):
            self._adopt(purchase)
        else:
            return False
        return True

    def _by_hash(self, purchase: Purchase) -> list[Commitment]:
        fills, trails = self._book.fills, self._by_transaction.get(purchase.tx_hash, ())
        return [fills[key] for key, it in trails if it.key in ("", purchase.key) and key in fills]

    def _by_terms(self, purchase: Purchase) -> Commitment | None:
        """Only where nothing else could be meant, as a wrong match would free a true fill."""
        executing, fills = self._tracker.executing, self._book.fills
        matched = [fills[key] for key in self._matched[purchase.key] if key in fills]
        fitting = [fill for fill in matched if _fits(purchase, fill)]
        if len(fitting) != 1 or self._book.has_company or self._quotes_behind(purchase):
            return None
        trail = executing.get(fitting[0].id)
        if trail and (trail.tx_hash if trail.is_confirmed else trail.is_followed):
            return None  # its hash is another, or is on its way
        return fitting[0] if _is_at_its_price(purchase, fitting[0]) else None

    def _make_exact(self, matched: list[Commitment], purchase: Purchase) -> None:
        exact, takers = _with_amounts(matched[0], purchase), {each.taker for each in matched}
        if len(takers) > 1:
            exact = structs.replace(exact, possible_takers=tuple(sorted(takers)))
        for each in matched:
            quote_id = self._tracker.note_listed(each.id, purchase.id)
            self._book.amend(each.id, structs.replace(exact, quote_id=quote_id))

    def _adopt(self, purchase: Purchase) -> None:
        book, trails = self._book, self._quotes_behind(purchase)
        matched = [book.fills[key] for key in self._matched[purchase.key] if key in book.fills]
        sources = [trail.quote for trail in trails] + [m for m in matched if _fits(purchase, m)]
        fill = found(purchase.id, purchase.at_ms, purchase.size_e6, purchase.cost)
        closes = None
        for trail in trails:
            trail.row_id = purchase.id
        if sources and not book.has_company:
            takers, first = tuple(sorted({each.taker for each in sources})), sources[0]
            named = {"legs": first.legs, "assets": first.assets, "windows": first.windows}
            fill = structs.replace(fill, possible_takers=takers, **named)
            is_over = first.expires_at_ms + DECIDED_WITHIN_MS <= self._heard_ms
            if len(sources) == 1 and trails and is_over and _is_at_its_price(purchase, first):
                fill, closes = _with_amounts(first, purchase), first.id
                trails[0].stage = Stage.CLAIMED
        rest = book.fills.get(held_id(purchase.key, self._tracker.wallet))
        if rest is None or purchase.at_ms > rest.at_ms:
            book.fill(fill, closes)
        elif rest.liability_micros <= purchase.cost:  # the position showed it first
            book.amend(rest.id, fill)
            book.close(closes or "", "filled")
        else:
            book.fill(fill, closes)
            size, cost = max(rest.size - fill.size, from_micros(0)), rest.liability_micros
            smaller = structs.replace(rest, size=size, liability_micros=cost - purchase.cost)
            book.amend(rest.id, smaller)

    def _quotes_behind(self, purchase: Purchase) -> list[Trail]:
        trails = self._unexecuted[purchase.key]
        return [it for it in trails if it.stage is Stage.UNHEARD and _fits(purchase, it.quote)]

    @cached_property
    def _by_transaction(self) -> dict[str, list[tuple[str, Trail]]]:
        index = defaultdict(list)
        for fill_id, trail in self._tracker.executing.items():
            index[trail.tx_hash].append((fill_id, trail))
        return index

    @cached_property
    def _matched(self) -> dict[str, list[str]]:
        index = defaultdict(list)
        for fill_id in self._book.fills:
            if fill_id.startswith(MATCHED):
                index[_ids.key_in(fill_id)].append(fill_id)
        return index

    @cached_property
    def _unexecuted(self) -> dict[str, list[Trail]]:
        index = defaultdict(list)
        for trail in self._tracker.recent():
            index[trail.key].append(trail)
        return index


def _fits(purchase: Purchase, quote: Commitment) -> bool:
    """A fill costs no more than the quote's price, and comes after the quote's deadline."""
    most = liability_of(quote.side, in_e6(quote.price), purchase.size_e6)
    return (
        purchase.size_e6 <= in_e6(quote.size)
        and purchase.cost <= most + CENT
        and is_after(purchase.at_ms, quote)
    )


def _is_at_its_price(purchase: Purchase, quote: Commitment) -> bool:
    return purchase.cost >= liability_of(quote.side, in_e6(quote.price), purchase.size_e6) - CENT


def _with_amounts(item: Commitment, purchase: Purchase) -> Commitment:
    return structs.replace(
        item,
        id=purchase.id,
        at_ms=purchase.at_ms,
        size=from_micros(purchase.size_e6),
        liability_micros=purchase.cost,
        estimated=False,
    )
