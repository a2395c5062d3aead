"""What a maker tells its fleet, and what it is told. docs/fleet.md gives the rules in words.

Amounts are by the name of their limit, in millionths of its unit.
"""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, TypeVar

import msgspec
from msgspec import Struct, structs

from quotewire._core.commitment import Commitment
from quotewire.events import Settled

Amounts = dict[str, int]
Marks = dict[str, tuple[Decimal, Decimal]]  # each position's quantity and mark
L = TypeVar("L", bound=Struct)

_HIGHER_IS_STRICTER = ("min_odds", "shock_spot_percent", "shock_vol_points")
_DEFAULT_SHOCK = Decimal(15)


class Entry(Struct, frozen=True, omit_defaults=True):
    """A fill in the fleet's book. Where members describe it differently, the weightier stands."""

    fill: Commitment
    rank: int
    account: str = ""
    released: str | None = None
    settled: Settled | None = None

    @property
    def weight(self) -> tuple[int, int]:
        return self.rank, self.fill.liability_micros

    @classmethod
    def of(cls, fill: Commitment, *, is_ours: bool = False) -> "Entry":
        return cls(fill, 4 * (not fill.estimated) + 2 * bool(fill.legs) + is_ours)


class Want(Struct, frozen=True, array_like=True):
    """A quote fitted a limit, and not our claim on it."""

    claim: int  # that would have been enough
    most: int  # that we could have, if nobody else held room idle


class Reckoning(Struct, frozen=True, array_like=True):
    """An account's loss for the day at one moment, from which another member can carry on."""

    at_ms: int  # by the venue's clock
    loss: int
    marks: Marks
    since_ms: (
        int | None
    )  # since when its member has watched without a break; None if it has lost sight


class Stake(Struct, frozen=True, kw_only=True):
    limits: dict[str, Any]  # our own, before anyone's stricter ones
    caps: Amounts  # those in force that members claim against
    booked: Amounts  # at risk in the fleet's book, and in other accounts
    used: Amounts  # at risk beyond that, once `entries` are in the book
    standing: Amounts  # our account's risk that no entry shows; `net_size:NAME` is one instrument's
    wants: dict[str, Want]
    entries: list[Entry]
    is_all_told: bool  # no more entries wait
    loss: tuple[int, int] | None = None  # a day, and our account's loss on it, if no entry shows it
    reckoning: Reckoning | None = None
    forgiven: tuple[int, int] | None = None  # a day, and the loss that a `resume` accepted
    horizon: float = 0.0  # seconds for which what we sign may go on to fill
    accounted_until: float  # whatever could fill on this account before then, we count


class Share(Struct, frozen=True, kw_only=True, omit_defaults=True):
    why_not: str | None = None  # why we may not quote
    lease_ends: float = 0.0
    lease_ends_ms: int = 0  # by our wall clock, which goes on while the machine sleeps
    allowed: Amounts = {}  # our claim
    horizon: float = 0.0  # as the fleet has it from us
    reserved: Amounts = {}  # the others' claims, and other accounts' standing
    idle: Amounts = {}  # the part of that which they do not use
    beside: Amounts = {}  # and the part that is claimed for our own account
    limits: list[dict[str, Any]] = []  # the others' own
    account: str = ""
    entries: list[Entry] = []
    is_whole: bool = False  # `entries` has every open fill, and not just those that changed
    profit_by_day: dict[int, int] | None = None  # of settled entries; None if unchanged
    losses: list[tuple[int, int]] = []  # each other account's `Stake.loss`
    reckoning: Reckoning | None = None  # the others' last word on our account
    told_ms: int = 0  # when our ledger last gave the fleet its own
    forgiven: tuple[int, int] | None = None  # the most by any other that is running
    part: int = 0  # RFQs are split in `parts`, by a hash of their id
    parts: int = 1
    on_wallet: int = 1  # how many members quote from our wallet
    has_company: bool = False  # another process may be using our account
    lapsed_at: float | None = None  # when we last saw one of those fall silent


def strictest(ours: L, others: Iterable[dict[str, Any]]) -> L:
    for written in others:
        theirs = structs.asdict(msgspec.convert(written, type(ours)))
        chosen = {key: _stricter(key, it, theirs[key]) for key, it in structs.asdict(ours).items()}
        if (chosen.get("min_odds") or 0) > (chosen.get("max_odds") or float("inf")):
            chosen |= {"min_odds": None, "per_quote": 0}  # no odds would suit both
        ours = type(ours)(**chosen)
    return ours


def _stricter(name: str, ours: Any, theirs: Any) -> Any:
    if name.startswith("shock_") and name in _HIGHER_IS_STRICTER and ours != theirs:
        return max(_DEFAULT_SHOCK if each is None else each for each in (ours, theirs))
    if ours is None or theirs is None:
        return theirs if ours is None else ours
    tables = [each for each in (ours, theirs) if isinstance(each, Mapping)]
    if not tables:
        return (max if name in _HIGHER_IS_STRICTER else min)(ours, theirs)
    keys = sorted(set.intersection(*map(set, tables)))  # one that a table leaves out is at 0
    return {k: min(it[k] if it in tables else it for it in (ours, theirs)) for k in keys}
