"""Liability, summed in every way that a limit can bind."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from msgspec import Struct, structs

from quotewire._core.commitment import ANY_TAKER, MAX_STORED, Commitment
from quotewire._core.errors import UsageError
from quotewire._core.money import EXACT

if TYPE_CHECKING:
    from quotewire._risk.claim import Claim

MAX_COMMITMENTS = 20_000
ANY = ANY_TAKER  # likewise among a commitment's assets
# The limits on a part of the book, and which of (legs, assets, taker) names the parts.
SUMS = {"per_market": 0, "per_asset": 1, "per_event": 1, "per_taker": 2}


def check_amounts(limits: Struct) -> None:
    for name, value in structs.asdict(limits).items():
        if value is not None and (type(value) is not int or not 0 <= value <= MAX_STORED):
            raise UsageError(f"{name} must be a whole number from 0 to 2**60, not {value!r}")


class Limits(Struct, frozen=True, kw_only=True):
    """Caps on liability, in micros of USDC, and bounds on odds, in 1/10,000. None: no limit.

    A parlay's whole liability counts against each market, asset and taker that it names.
    """

    total: int | None = None
    per_quote: int | None = None
    per_market: int | None = None
    per_asset: int | None = None
    per_taker: int | None = None
    daily_loss: int | None = None
    min_odds: int | None = None
    max_odds: int | None = None

    def __post_init__(self) -> None:
        check_amounts(self)
        if self.max_odds is not None and (self.min_odds or 0) > self.max_odds:
            raise UsageError("min_odds is above max_odds")


class Sums(Struct):
    """Liability by market, by asset or event, or by taker."""

    limit: str
    cap: int
    part: int  # which of (legs, assets, taker) names its members
    used: dict[str, int] = {}
    shared: int = 0  # liability that could be any member's

    @property
    def highest(self) -> int:
        return max(self.used.values(), default=0) + self.shared


class Exposure:
    """`safe` is an amount sure to fit under every sum, so most quotes need no look-ups.

    A venue's limits have `total`, `per_quote` and any of `SUMS`. If several legs are one market
    there, `markets_of` names the markets.
    """

    def __init__(self, limits: Any) -> None:
        self.unplaced = 0  # liability with unknown legs; it counts against every sum
        self.unfiled = 0  # signed, but not yet passed to `add`
        self.size = Decimal(0)
        self.claim: Claim | None = None  # in a fleet
        self._filed = 0
        self._count = 0
        self.safe = self._tightest = 0
        self.set_limits(limits, ())

    def set_limits(self, limits: Any, counted: Iterable[Commitment]) -> None:
        """Only the sums that have a limit are kept, so they are made again from all that counts."""
        self.sums = [
            Sums(limit, cap, part)
            for limit, part in SUMS.items()
            if (cap := getattr(limits, limit, None)) is not None
        ]
        self._markets_of: Callable[[Sequence[str]], set[str]] = getattr(limits, "markets_of", set)
        self._total_cap = MAX_STORED if limits.total is None else limits.total
        self.quote_cap = MAX_STORED if limits.per_quote is None else limits.per_quote
        for item in counted if self.sums else ():
            if item.legs:
                self._apply_to_sums(item, item.liability_micros)
        if self.claim:
            self.claim.set_limits(limits)
        self.refresh()

    def set_caps(self, caps: Mapping[str, int]) -> None:
        """In place of the limits of those names."""
        self._total_cap = caps.get("total", MAX_STORED)
        for sums in self.sums:
            sums.cap = caps[sums.limit]
        self.refresh()

    @property
    def total(self) -> int:
        return self._filed + self.unfiled

    def places_left(self) -> int:
        return MAX_COMMITMENTS - self._count

    def add(self, item: Commitment) -> None:
        self._count += 1
        self.size = EXACT.add(self.size, item.size)
        if self.claim:
            self.claim.add(item)
        self._apply(item, item.liability_micros)

    def remove(self, item: Commitment) -> None:
        self._count -= 1
        self.size = EXACT.subtract(self.size, item.size)
        if self.claim:
            self.claim.remove(item.id)
        self._apply(item, -item.liability_micros)

    def mark_shared(self, key: str) -> None:
        """The fleet's book has it, so it no longer takes up our claim."""
        if self.claim:
            self.claim.remove(key)
            self._update_safe()

    def count_in_parts(self, item: Commitment, sign: int) -> None:
        """Add (1) or remove (-1) it by market, asset and taker, and leave the total as it is."""
        self._filed -= sign * item.liability_micros
        if self.claim:
            self.claim.count_in_parts(item, sign)
        self._apply(item, sign * item.liability_micros)

    def drop_unfiled(self, micros: int) -> None:
        self.unfiled -= micros
        if self._count < MAX_COMMITMENTS:
            self.safe += micros

    def add_unplaced(self, micros: int) -> None:
        self._filed += micros
        self.unplaced += micros
        self._update_safe()

    def room(self, legs: Sequence[str], assets: Sequence[str], taker: str) -> tuple[int, str]:
        """The most liability that such a quote may add, and the limit that binds."""
        if self._count >= MAX_COMMITMENTS:
            return 0, "open_quotes"
        room, limit = self._total_cap - self.total, "total"
        if self.quote_cap < room:
            room, limit = self.quote_cap, "per_quote"
        parts = (self._markets_of(legs), assets, (taker,))  # hidden takers share the name ""
        for sums in self.sums:
            cap = sums.cap - sums.shared - self.unplaced - self.unfiled
            for member in parts[sums.part]:
                if (left := cap - sums.used.get(member, 0)) < room:
                    room, limit = left, sums.limit
        if self.claim:
            self.claim.own.unfiled = self.unfiled
            return min((room, limit), self.claim.own.room(legs, assets, taker))
        return room, limit

    def rooms(self, legs: Sequence[str], assets: Sequence[str], taker: str) -> dict[str, int]:
        """Under each cap that is a sum, by its name."""
        rooms = {"total": self._total_cap - self.total}
        parts = (self._markets_of(legs), assets, (taker,))
        for sums in self.sums:
            used = max((sums.used.get(member, 0) for member in parts[sums.part]), default=0)
            rooms[sums.limit] = sums.cap - sums.shared - self.unplaced - self.unfiled - used
        return rooms

    def highest(self) -> dict[str, int]:
        """What the fullest sum of each kind comes to."""
        anywhere = self.unplaced + self.unfiled
        return {"total": self.total} | {sums.limit: sums.highest + anywhere for sums in self.sums}

    def refresh(self) -> None:
        """Find the tightest sum again. Between calls its room is only ever understated."""
        if self.claim:
            self.claim.own.refresh()
        self._tightest = min((sums.cap - sums.highest for sums in self.sums), default=MAX_STORED)
        self._update_safe()

    def _apply(self, item: Commitment, change: int) -> None:
        self._filed += change
        if not item.legs:
            self.unplaced += change
        elif self.sums:
            self._apply_to_sums(item, change)
        self._update_safe()

    def _apply_to_sums(self, item: Commitment, change: int) -> None:
        parts = (self._markets_of(item.legs), item.assets, item.possible_takers or (item.taker,))
        for sums in self.sums:
            if ANY in ((), item.assets, item.possible_takers)[sums.part]:
                sums.shared += change
                self._tightest -= max(change, 0)
                continue
            used, cap = sums.used, sums.cap - sums.shared
            for member in parts[sums.part]:
                if amount := used.pop(member, 0) + change:
                    used[member] = amount
                    if cap - amount < self._tightest:
                        self._tightest = cap - amount

    def _update_safe(self) -> None:
        room = self._sure_room()
        if self.claim:
            room = min(room, self.claim.own._sure_room())
        self.safe = room - self.unfiled if self._count < MAX_COMMITMENTS else 0

    def _sure_room(self) -> int:
        return min(self._total_cap - self._filed, self._tightest - self.unplaced)
