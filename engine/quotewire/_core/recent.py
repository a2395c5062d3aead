from collections import deque
from collections.abc import Hashable, Iterable


class RecentIds:
    """A set that forgets its oldest member once it is full."""

    __slots__ = ("_capacity", "_members", "_order")

    def __init__(self, capacity: int, members: Iterable[Hashable] = ()) -> None:
        self._capacity = capacity
        self._members: set[Hashable] = set()
        self._order: deque[Hashable] = deque()
        for member in members:
            self.add(member)

    def __contains__(self, member: Hashable) -> bool:
        return member in self._members

    def add(self, member: Hashable) -> bool:
        """True if `member` is new."""
        members = self._members
        if member in members:
            return False
        members.add(member)
        self._order.append(member)
        if len(members) > self._capacity:
            members.remove(self._order.popleft())
        return True
