"""The venue's list of positions: its rows, and how one differs from our own count."""

from decimal import Decimal
from typing import Any

from msgspec import Struct

from quotewire._core.commitment import MAX_ID_LENGTH
from quotewire._core.json import number_in
from quotewire._core.money import EXACT

PRICE_STEP = Decimal("1e-12")


class Listed(Struct, frozen=True):
    """One row of the venue's positions. Without a `quantity` it could not be read."""

    instrument: str
    quantity: Decimal | None = None
    average_price: Decimal | None = None
    mark: Decimal | None = None


def listed_position(row: Any, name: str, quantity: str, average_price: str, mark: str) -> Listed:
    """From a venue's row, and its names for those fields."""
    if not (isinstance(row, dict) and isinstance(row.get(name), str) and row[name].isprintable()):
        return Listed("")
    prices = (number_in(row.get(key)) for key in (average_price, mark))
    known = (price if price is not None and price > 0 else None for price in prices)
    return Listed(row[name][:MAX_ID_LENGTH], number_in(row.get(quantity)), *known)


class Gap(Struct):
    """What the venue may hold beyond our own count."""

    row: Listed
    extremes: list[Decimal]  # the most that we may hold as well, short and long
    offsets: set[Decimal]  # what something else may have traded, to fit every read since `since_ms`
    since_ms: int
    # For each such amount, the first mark since a read allowed for it: the nearest to its price.
    first_marks: dict[Decimal, Decimal | None]
    mark: Decimal | None = None

    def follow(self, before: "Gap") -> None:
        self.mark, known = before.mark, before.first_marks
        self.first_marks = {offset: known.get(offset) for offset in self.first_marks}
        if len(known) == len(self.first_marks) == 1:
            [(was, first)], [offset] = known.items(), self.first_marks
            if first is not None and self.mark is not None and 0 < was / offset < 1:
                # More was traded, so blend the two prices.
                blend = self.mark - was / offset * (self.mark - first)
                self.first_marks[offset] = blend.quantize(PRICE_STEP, context=EXACT)
