"""Exposure in a fleet. A quote must fit our own claim, and what the others' claims leave."""

from collections.abc import Iterable, Sequence

from msgspec import Struct, structs

from quotewire._core.commitment import MAX_STORED, Commitment
from quotewire._risk.exposure import SUMS, Exposure, Limits
from quotewire._risk.sharing import Amounts, Share, Want

_CLAIMED = ("total", *SUMS)


class Claim:
    """`whole` counts all that we know of, and `own` what the fleet's book does not have."""

    def __init__(self, whole: Exposure, limits: Struct, counted: Iterable[Commitment]) -> None:
        self._whole, self._share = whole, Share()
        self._items = {item.id: item for item in counted}
        self._shadows: dict[str, Commitment] = {}
        self._wants: dict[str, Want] = {}
        self.own = Exposure(Limits())
        for item in self._items.values():
            self.own.add(item)
        self.set_limits(limits)

    def set_limits(self, limits: Struct) -> None:
        given = structs.asdict(limits)
        self.caps: Amounts = {name: given[name] for name in _CLAIMED if given.get(name) is not None}
        self.own.set_limits(limits, (*self._items.values(), *self._shadows.values()))
        self.hold_to(self._share)

    def hold_to(self, share: Share) -> None:
        self._share = share
        self.own.set_caps({name: share.allowed.get(name, 0) for name in self.caps})
        left = {name: cap - share.reserved.get(name, 0) for name, cap in self.caps.items()}
        self._whole.set_caps(left)

    # What `whole` passes on.

    def add(self, item: Commitment) -> None:
        self._items[item.id] = item
        self.own.add(item)

    def remove(self, key: str) -> None:
        if item := self._items.pop(key, None):
            self.own.remove(item)

    def count_in_parts(self, item: Commitment, sign: int) -> None:
        self.own.count_in_parts(item, sign)
        if self._shadows.pop(item.id, None) is None:
            self._shadows[item.id] = item

    def note_shortage(
        self, liability: int, parts: tuple[Sequence[str], Sequence[str], str], *, may_shrink: bool
    ) -> None:
        self.own.unfiled = self._whole.unfiled
        ours, left, share = self.own.rooms(*parts), self._whole.rooms(*parts), self._share
        free = {name: left[name] + share.idle.get(name, 0) for name in self.caps}
        possible = min(liability, self._whole.quote_cap, *free.values(), MAX_STORED)
        for name in self.caps if possible == liability or (may_shrink and possible > 0) else ():
            if min(ours[name], left[name]) < possible:
                used = share.allowed.get(name, 0) - ours[name]
                if name not in self._wants or used + possible > self._wants[name].claim:
                    self._wants[name] = Want(used + possible, used + free[name])

    # What the fleet is told.

    def take_wants(self) -> dict[str, Want]:
        wants, self._wants = self._wants, {}
        return wants

    def used_without(self, keys: Iterable[str]) -> Amounts:
        leaving = [self._items[key] for key in keys if key in self._items]
        for item in leaving:
            self.own.remove(item)
        self.own.unfiled = self._whole.unfiled
        used = self.own.highest()
        for item in leaving:
            self.own.add(item)
        return {name: used[name] for name in self.caps}
