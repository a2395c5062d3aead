"""The venue's list of positions: its rows, and how one differs from our own count."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from msgspec import Struct

from quotewire._core.commitment import MAX_ID_LENGTH
from quotewire._core.json import number_in
from quotewire._core.money import EXACT
from quotewire._core.portfolio import Dispute
from quotewire.options._today import Today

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


class Guess(Struct):
    """A trade that something else may have made, taken at the first mark since a read showed it."""

    price: Decimal
    today: Today  # what it has gained


class Gap(Struct):
    """What the venue may hold beyond our own count."""

    row: Listed
    extremes: list[Decimal]  # the most that we may hold as well, short and long
    offsets: set[Decimal]  # what something else may have traded, to fit every read since `since_ms`
    since_ms: int
    guesses: dict[Decimal, Guess | None]  # for each amount that the last read allows for
    mark: Decimal | None = None

    def follow(self, before: "Gap") -> None:
        self.mark, known = before.mark, before.guesses
        self.guesses = {offset: known.get(offset) for offset in self.guesses}
        if len(known) == len(self.guesses) == 1:
            [(was, guess)], [offset] = known.items(), self.guesses
            if guess and self.mark is not None and 0 < was / offset < 1:
                # More was traded, so blend the two prices.
                blend = self.mark - was / offset * (self.mark - guess.price)
                self.guesses[offset] = Guess(blend.quantize(PRICE_STEP, context=EXACT), guess.today)

    def dispute(self) -> Dispute | None:
        """The amount with the least lag, unless lag alone explains every read."""
        amount = next(filter(self.offsets.__contains__, self.guesses), None)
        if (
            amount
            and (guess := self.guesses[amount])
            and self.mark is not None
            and all(self.offsets)
        ):
            return Dispute(amount, guess.price, self.mark, guess.today.profit)
        return None

    def gains(self) -> list[Decimal]:
        """What each amount that we may hold as well would add to today's profit."""
        amounts = (*self.extremes, *(self.offsets if all(self.offsets) else ()))
        return [it.today.profit for it in filter(None, map(self.guesses.get, amounts))]

    def revalue(self, mark: Decimal, start_of: Callable[[Decimal], Decimal], today: Today) -> None:
        """`start_of` gives the price from which a new guess at that amount counts."""
        for amount, guess in self.guesses.items():
            since = self.mark if guess and self.mark is not None else start_of(amount)
            self.guesses[amount] = kept = guess or Guess(since, today.beside())
            kept.today.add(EXACT.multiply(amount, EXACT.subtract(mark, since)))
        self.mark = mark
