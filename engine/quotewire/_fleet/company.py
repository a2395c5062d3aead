"""What the other seats come to, at one venue."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from functools import reduce
from operator import or_

from quotewire._fleet.records import Plea, Post, Seat
from quotewire._risk.sharing import Amounts


class Company:
    def __init__(
        self, venue: str, account: str, seats: Iterable[Seat], in_touch: Container[str]
    ) -> None:
        self._account, self._in_touch = account, in_touch
        posts = [(seat, seat.posts[venue]) for seat in seats if venue in seat.posts]
        self.quoting = [(s, post) for s, post in posts if s.is_quoting and s.id in in_touch]
        self.running = [(seat, post) for seat, post in posts if seat.id in in_touch]
        self.holding = [(seat, post) for seat, post in posts if any(post.standing.values())]
        self.counted = [(seat, post) for seat, post in posts if venue not in seat.cleared]
        self.beside = [(s, post) for s, post in self.counted if post.account == account]
        self._by_account: dict[str, list[tuple[Seat, Post]]] = defaultdict(list)
        for seat, post in posts:
            self._by_account[post.account].append((seat, post))

    def limits(self) -> list[dict[str, object]]:
        found: list[dict[str, object]] = []
        for seat, post in self.counted:
            if not seat.has_left and post.limits not in found:
                found.append(post.limits)
        return found

    def claims(self, caps: Amounts) -> tuple[Amounts, Amounts, Amounts]:
        """All of them, the part that is idle, and the part that is for our own account."""
        whole, idle, beside = Counter[str](), Counter[str](), Counter[str]()
        for seat, post in self.counted:
            for name, cap in caps.items() if post.claim else ():
                claim = post.claim.get(name, post.claim.get("total", cap))  # it may not know of it
                whole[name] += claim
                beside[name] += claim * (post.account == self._account)
                idle[name] += (claim - post.used.get(name, claim)) * (seat.id in self._in_touch)
        return dict(whole), dict(idle), dict(beside)

    def standing(self, caps: Amounts) -> Amounts:
        whole = Counter(dict.fromkeys(caps, 0))
        for account in (each for each in self._by_account if each != self._account):
            told = (Counter(post.standing_under(caps)) for post in self._witnesses(account))
            whole.update(reduce(or_, told))
        return dict(whole)

    def losses(self) -> list[tuple[int, int]]:
        found = (self.last_word_on(each) for each in self._by_account if each != self._account)
        return [post.loss for post in found if post and post.loss]

    def last_word_on(self, account: str) -> Post | None:
        """On its loss: from whoever has watched it for longest, or else saw it last."""
        posts = [post for _, post in self._by_account.get(account, ()) if post.loss]
        watcher = min(self.watchers(account), default=None, key=lambda it: it.watching_since or 0)
        return watcher or max(posts, key=_recency, default=None)

    def watchers(self, account: str) -> list[Post]:
        seats = self._by_account.get(account, ())
        return [it for seat, it in seats if seat.id in self._in_touch and it.watching_since]

    def pleas(self, limit: str) -> list[tuple[str, Plea]]:
        return [(seat.id, post.pleas[limit]) for seat, post in self.quoting if limit in post.pleas]

    def _witnesses(self, account: str) -> list[Post]:
        """Those whose word on an account is the latest that there is."""
        seats = self._by_account[account]
        live = [post for seat, post in seats if seat.id in self._in_touch and post.standing]
        return live or [post for _, post in seats]


def _recency(post: Post) -> tuple[int, tuple[int, ...]]:
    return post.reckoning.at_ms if post.reckoning else 0, post.loss or ()
