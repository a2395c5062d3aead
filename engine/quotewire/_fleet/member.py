"""One process's rounds with the fleet. It times everything on its own monotonic clock."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from msgspec import Struct, structs

from quotewire._core.actions import Now
from quotewire._core.session import State
from quotewire._fleet.appetite import Appetite
from quotewire._fleet.company import Company
from quotewire._fleet.records import Clearance, Holder, Post, Report, Seat, View
from quotewire._risk.maker import Maker
from quotewire._risk.sharing import Amounts, Reckoning, Share, Stake

ROUND_EVERY = 0.25
LEASE = 5.0  # from before a report is sent
GONE_AFTER = 8.0  # from after it was first seen; the rest allows for clocks that run apart
YIELDS_AFTER = 10.0  # without any venue, if a spare has them
STANDING_BY = "standing by"
JOINING = "joining the fleet"


class Place(Struct, frozen=True):
    maker: Maker
    account: str
    wallet: str
    must_split: bool = False  # with others on its account, as their quotes would collide


class _Desk:
    def __init__(self, seat: str, place: Place) -> None:
        self.place = place
        self.appetites: dict[str, Appetite] = defaultdict(partial(Appetite, seat))
        place.maker._join()
        self.stake: Stake = place.maker._stake()
        self.allowed: Amounts = {}  # what the engine holds to, which no claim may go under
        self.claimed: Amounts = {}
        self.company = Company("", place.account, (), ())
        self.posted: Post | None = None  # as the store has it, perhaps from before a restart

    def their_reckoning(self) -> Reckoning | None:
        account = self.place.account
        if (post := self.company.last_word_on(account)) is None or post.reckoning is None:
            return None
        return post.reckoning if self.company.watchers(account) else _ended(post.reckoning)


class Member:
    """After a failure, begin again with `lose_touch` and a whole view that follows no report."""

    def __init__(self, seat: str, name: str, places: Mapping[str, Place], *, split: bool) -> None:
        self.seat, self.name = seat, name
        self.is_quoting = False
        self._split = split
        self._desks = {venue: _Desk(seat, place) for venue, place in places.items()}
        self._reported_at: Now | None = None
        self._reported_quoting = self._has_lease = False
        self._online_at: float | None = None
        self._seats: dict[str, Seat] = {}
        self._holder: Holder | None = None
        self._since: dict[object, float] = {}  # when each seat's or holder's beat was first seen

    def lose_touch(self) -> None:
        """The others may have been shut out too, so their silence so far proves nothing."""
        self._reported_at = None
        self._since.clear()

    def report(
        self, now: Now, *, halt: str | None = None, obeys: int = 0, is_leaving: bool = False
    ) -> Report:
        gives_way = self._should_give_way(now)
        self._reported_at = now
        self._reported_quoting = self.is_quoting and not (is_leaving or gives_way)
        posts = {venue: self._post(desk, now, is_leaving) for venue, desk in self._desks.items()}
        holder = self._holder
        is_vacant = holder is not None and self._silence(holder, now) >= GONE_AFTER
        return Report(
            seat=Seat(
                id=self.seat,
                name=self.name,
                posts=posts,
                is_quoting=self._reported_quoting,
                has_left=is_leaving,
            ),
            entries={venue: desk.stake.entries for venue, desk in self._desks.items()},
            replaces=holder if is_vacant else None,
            yields=gives_way and not self._has_lease,  # a round later, once nothing can be signed
            clearances=self._clearances(now),
            halt=halt,
            obeys=obeys,
        )

    def hear(self, view: View, now: Now) -> dict[str, Share]:
        """Give each maker its share before any other input."""
        self._seats = {seat.id: seat for seat in view.seats if seat.id != self.seat}
        self._holder = holder = view.holder
        beats = [(seat.id, seat.beat) for seat in self._seats.values()]
        self._since = {key: self._since.get(key, now.monotonic) for key in (*beats, holder)}
        self.is_quoting = holder is not None and holder.seat == self.seat
        in_touch = {
            seat.id
            for seat in self._seats.values()
            if not seat.has_left and self._silence((seat.id, seat.beat), now) < GONE_AFTER
        }
        shares, posted = {}, next((it.posts for it in view.seats if it.id == self.seat), {})
        for venue, desk in self._desks.items():
            post = posted.get(venue)
            desk.posted = post if post and post.account == desk.place.account else None
            desk.company = Company(venue, desk.place.account, self._seats.values(), in_touch)
            shares[venue] = self._share(venue, desk, view, now, in_touch)
        self._reported_at = None
        self._has_lease = any(share.why_not is None for share in shares.values())
        return shares

    def disagreements(self) -> list[tuple[str, str, dict[str, object], dict[str, object]]]:
        """Each venue and member whose limits are not ours, with theirs and ours."""
        return [
            (venue, seat.name, post.limits, desk.stake.limits)
            for venue, desk in self._desks.items()
            for seat, post in desk.company.counted
            if not seat.has_left and post.limits != desk.stake.limits
        ]

    def aliases(self) -> list[tuple[str, str, str]]:
        """Each member that names our account at another address, with its name for it and ours."""
        return [
            (seat.name, post.account, desk.place.account)
            for desk in self._desks.values()
            for seat, post in (*desk.company.running, *desk.company.holding)
            if post.account != desk.place.account
            and post.account.partition(" at ")[0] == desk.place.account.partition(" at ")[0]
        ]

    def _should_give_way(self, now: Now) -> bool:
        desks = self._desks.values()
        if self._online_at is None or any(map(_is_online, desks)):
            self._online_at = now.monotonic
        others = (each for desk in desks for each in desk.company.running)
        return now.monotonic - self._online_at >= YIELDS_AFTER and any(
            seat.name == self.name and not post.is_offline for seat, post in others
        )

    def _silence(self, beat: object, now: Now) -> float:
        return now.monotonic - self._since.get(beat, now.monotonic)

    def _post(self, desk: _Desk, now: Now, is_leaving: bool) -> Post:
        stake = desk.stake = desk.place.maker._stake()
        for name in stake.caps:
            want, rivals = stake.wants.get(name), desk.company.pleas(name)
            desk.appetites[name].note(now.monotonic, stake.used[name], want, rivals)
        wished = self._wishes(desk, now) if self._reported_quoting else {}
        held = {} if is_leaving else desk.allowed
        claim = {n: max(used, held.get(n, 0), wished.get(n, 0)) for n, used in stake.used.items()}
        desk.claimed = wished
        pleas = {name: desk.appetites[name].plea for name in wished}
        loss, reckoning = stake.loss, stake.reckoning
        if loss is None and (old := desk.posted):  # it stands until we have caught up
            loss, reckoning = old.loss, old.reckoning and _ended(old.reckoning)
        return Post(
            account=desk.place.account,
            wallet=desk.place.wallet,
            limits=stake.limits,
            claim=claim if any(claim.values()) else {},
            used=stake.used,
            standing=stake.standing,
            pleas={name: plea for name, plea in pleas.items() if plea},
            loss=loss,
            reckoning=reckoning,
            horizon=stake.horizon,
            splits=self._splits(desk),
            is_offline=not _is_online(desk),
            forgiven=stake.forgiven,
        )

    def _wishes(self, desk: _Desk, now: Now) -> Amounts:
        stake, company = desk.stake, desk.company
        claims, idle, _ = company.claims(stake.caps)
        standing, wishes = company.standing(stake.caps), {}
        for name, cap in stake.caps.items():
            used = stake.used[name]
            others = claims.get(name, 0) - idle.get(name, 0) + standing[name]
            free = max(cap - stake.booked[name] - used - others, 0)
            members, rivals = len(company.quoting) + 1, company.pleas(name)
            wishes[name] = desk.appetites[name].claim(now.monotonic, used, free, members, rivals)
        return wishes

    def _splits(self, desk: _Desk) -> bool:
        shares_it = any(post.account == desk.place.account for _, post in desk.company.quoting)
        return self._split or (desk.place.must_split and shares_it)

    def _share(self, venue: str, desk: _Desk, view: View, now: Now, in_touch: set[str]) -> Share:
        company, place, since = desk.company, desk.place, self._reported_at
        has_lease = since is not None and self.is_quoting and self._reported_quoting
        desk.allowed = desk.claimed if has_lease else {}
        caps = desk.stake.caps
        claims, idle, beside = company.claims(caps)
        standing = company.standing(caps)
        sharers = [seat.id for seat, post in company.quoting if post.splits and not post.is_offline]
        sharers = sorted([self.seat, *sharers]) if self._splits(desk) else [self.seat]
        lapses = [
            self._gone_at(seat)
            for seat, post in company.beside
            if seat.id not in in_touch and post.claim
        ]
        is_spare = view.holder is not None and not self.is_quoting
        return Share(
            why_not=None if has_lease else STANDING_BY if is_spare else JOINING,
            lease_ends=since.monotonic + LEASE if since and has_lease else 0.0,
            lease_ends_ms=since.wall_ms + round(1000 * LEASE) if since and has_lease else 0,
            allowed=desk.allowed,
            horizon=desk.stake.horizon,
            reserved={name: claims.get(name, 0) + each for name, each in standing.items()},
            idle=idle,
            beside=beside,
            limits=company.limits(),
            account=place.account,
            entries=view.entries.get(venue, []),
            is_whole=view.is_whole,
            profit_by_day=None if view.profit_by_day is None else view.profit_by_day.get(venue, {}),
            losses=company.losses(),
            reckoning=desk.their_reckoning(),
            told_ms=self._told_ms(venue, desk),
            forgiven=max((it.forgiven for _, it in company.running if it.forgiven), default=None),
            part=sharers.index(self.seat),
            parts=len(sharers),
            on_wallet=1 + sum(post.wallet == place.wallet for _, post in company.quoting),
            has_company=any(seat.id in in_touch for seat, _ in company.beside),
            lapsed_at=max(lapses, default=None),
        )

    def _told_ms(self, venue: str, desk: _Desk) -> int:
        """After a reboot our ledger has a new seat, and the old one bears our name."""
        earlier = (it.posts.get(venue) for it in self._seats.values() if it.name == self.name)
        watching = desk.company.watchers(desk.place.account)
        posts = (it for it in (desk.posted, *earlier) if it and it not in watching)
        return max((it.reckoning.at_ms for it in posts if it.reckoning), default=0)

    def _clearances(self, now: Now) -> list[Clearance]:
        """For silent seats, once this report holds all that they may have signed."""
        found = []
        for venue, desk in self._desks.items():
            stake = desk.stake
            for seat, post in desk.company.counted:
                gone_at = self._gone_at(seat)
                is_ours = post.account == desk.place.account and stake.is_all_told
                if (is_ours and gone_at + post.horizon <= stake.accounted_until) or (
                    not post.claim and gone_at <= now.monotonic
                ):
                    found.append(Clearance(seat.id, seat.beat, venue))
        return found

    def _gone_at(self, seat: Seat) -> float:
        """When it can last have signed anything, unless it reports again."""
        return self._since.get((seat.id, seat.beat), math.inf) + GONE_AFTER * (not seat.has_left)


def _ended(reckoning: Reckoning) -> Reckoning:
    return structs.replace(reckoning, since_ms=None)


def _is_online(desk: _Desk) -> bool:
    return desk.place.maker.state is State.READY
