"""A venue's status for a whole fleet, in the shape of one bot's, with a line for each member."""

import math
from collections import Counter, defaultdict
from decimal import Decimal
from typing import Any

import msgspec
from msgspec import structs

from quotewire import Portfolio, Snapshot
from quotewire._host import (
    DAY_MS,
    STANDING_BY,
    SUMS,
    Book,
    from_micros,
    plain,
    strictest,
    to_micros,
)
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._base.text import printable
from quotewire_runtime._config.section import Section
from quotewire_runtime._ledger import in_force
from quotewire_runtime._ledger.fleet import roll
from quotewire_runtime._ledger.fleet.connection import Connection
from quotewire_runtime._observe.portfolio_text import combined, portfolio_figures
from quotewire_runtime._venues import VENUES

_SUMMED = ("net_", "shock_loss", "size_total", "premium_total", "total", *SUMS)
NO_MEMBER = "no member of the fleet is running"


def describe_disagreement(
    venue: str, member: str, theirs: dict[str, Any], ours: dict[str, Any]
) -> str:
    kind = VENUES[venue].limits_kind
    there, here = (_as_written(msgspec.convert(each, kind)) for each in (theirs, ours))
    differences = ", ".join(
        f"{key} is {there.get(key, 'not set')} there and {here.get(key, 'not set')} here"
        for key in here | there
        if here.get(key) != there.get(key)
    )
    return printable(f"{member} has other limits at {venue}: {differences}; the stricter holds")


class FleetStatus:
    def __init__(self, db: Connection, now_ms: int) -> None:
        self._db, self._now_ms = db, now_ms
        self._halt, self._everyone = roll.read_halt(db).reason, roll.attendees(db)

    def of(self, venue: str, section: Section, own: dict[str, Any]) -> dict[str, Any]:
        """`own` is this host's, whose word on its own file and reconciliation stays."""
        history, seats = roll.FleetHistory(self._db, venue), self._seats_at(venue)
        ours = VENUES[venue].limits(section, live=False)
        counted = [s.posts[venue].limits for s in seats if not (s.has_left or venue in s.cleared)]
        first = msgspec.convert(counted[0], type(ours)) if counted else ours
        limits = _as_written(strictest(first, counted))
        fills, totals = history.open_fills(), history.totals(self._now_ms)
        minutes = history.minutes_by_member(self._now_ms - DAY_MS)
        activity, counts = Activity.sum(each for *_, each in minutes), history.fills_by_member()
        portfolio = self._portfolio(venue, seats)
        held = portfolio_figures(portfolio, self._now_ms) if portfolio else {}
        if held:  # a member's own figures begin with its ledger, which may be a new one
            held["realised_profit_micros"] = totals.profit_micros
        caps = {
            key: to_micros(Decimal(it)) for key, it in limits.items() if key.startswith(_SUMMED)
        }
        used = self._used(venue, seats, [fill for _, fill in fills], caps)
        used["daily_loss"] = max(-held.get("profit_today_micros", totals.profit_today_micros), 0)
        listed = [seat for seat in seats if not seat.is_retired]
        # Fills and figures go by name, so they are shown on one of the rows that have it.
        bearers = {seat.name: seat for seat in sorted(listed, key=_is_quoting)}
        members = [
            self._member(venue, seat, fills, counts, minutes)
            if bearers[seat.name] is seat
            else self._member(venue, seat, [], {}, [])
            for seat in listed
        ]
        reasons = [each["why_not_quoting"] for each in members if each["running"]]
        reasons.sort(key=lambda why: why == STANDING_BY)
        unwatched = [
            seat.name
            for seat in _witnesses(venue, seats)
            if not seat.is_in_touch and seat.posts[venue].standing.get("size_total")
        ]
        halt = self._halt or (own["halted"] and own["why_not_quoting"].removeprefix("halted: "))
        why = None if None in reasons else next(iter(reasons), NO_MEMBER)
        decided = totals.won + totals.lost
        return (
            own
            | {
                "running": bool(reasons) or own["running"],
                "halted": bool(halt),
                "why_not_quoting": f"halted: {halt}" if halt else why,
                "liability_micros": used["total"] + used["premium_total"],
                "limits": {
                    key: {"used": plain(from_micros(used[key])), "limit": limit}
                    if key in used
                    else own["limits"].get(key, {"used": "0"}) | {"limit": limit}
                    for key, limit in limits.items()
                    if not key.endswith(("_odds", "_percent", "_points"))
                },
                "odds_limits": {key: it for key, it in limits.items() if key.endswith("_odds")},
                "fills": sum(counts.values()),
                "open_fills": len(fills),
                "realised_profit_micros": totals.profit_micros,
                "profit_today_micros": totals.profit_today_micros,
                "estimated_settlements": totals.estimates,
                "estimated_profit_micros": totals.estimated_profit_micros,
                "win_rate": totals.won / decided if decided else None,
                "rfqs": activity.rfqs,
                "quotes": activity.quotes,
                "auctions_won": activity.auctions_won,
                "skips": activity.main_skips(),
                "members": members,
                "unwatched": unwatched,
                "limits_differ": any(each != counted[0] for each in counted),
            }
            | held
        )

    def _seats_at(self, venue: str) -> list[roll.Attendee]:
        """Without earlier processes that have nothing left to say."""
        seats, seen = [], set()
        for seat in sorted(self._everyone, key=lambda each: (each.name, not each.is_in_touch)):
            if post := seat.posts.get(venue):
                is_counted = post.claim and venue not in seat.cleared
                if seat.is_in_touch or is_counted or (seat.name, post.account) not in seen:
                    seats.append(seat)
                seen.add((seat.name, post.account))
        return seats

    def _used(
        self, venue: str, seats: list[roll.Attendee], fills: list[Any], caps: dict[str, int]
    ) -> Counter[str]:
        used: Counter[str] = Counter()
        if not VENUES[venue].quotes_rest:
            every_sum = VENUES[venue].summing(SUMS)
            used.update(Book(every_sum, Snapshot(fills=tuple(fills)), print).exposure.highest())
        for seat in seats:
            used.update(_beyond_the_book(venue, seat))
        for witness in _witnesses(venue, seats):
            used.update(witness.posts[venue].standing_under(caps))
        for key in (key for key in caps if key.startswith("net_size")):
            underlying = f"net_size:{key.partition('.')[2]}"
            used[key] += max((it for k, it in used.items() if k.startswith(underlying)), default=0)
        return used

    def _portfolio(self, venue: str, seats: list[roll.Attendee]) -> Portfolio | None:
        found = (seat.shown.get(venue, roll.Shown()).portfolio for seat in _witnesses(venue, seats))
        portfolios = [each for each in found if each]
        if not portfolios:
            return None
        fees = Counter[str]()
        for seat in (seat for seat in self._everyone if venue in seat.posts):
            if held := seat.shown.get(venue, roll.Shown()).portfolio:
                fees |= Counter({seat.posts[venue].account: held.fees_micros})
        return structs.replace(combined(portfolios, self._now_ms), fees_micros=fees.total())

    def _member(
        self,
        venue: str,
        seat: roll.Attendee,
        open_fills: list[tuple[str, Any]],
        counts: dict[str, int],
        minutes: list[tuple[int, str, Activity]],
    ) -> dict[str, Any]:
        post, beyond = seat.posts[venue], _beyond_the_book(venue, seat)
        activity = Activity.sum(each for _, name, each in minutes if name == seat.name)
        why = seat.shown.get(venue, roll.Shown()).why_not_quoting
        if not seat.is_in_touch:
            why = "stopped" if seat.has_left else f"silent for {seat.silence:,.0f} s"
        theirs = (fill.liability_micros for name, fill in open_fills if name == seat.name)
        return {
            "name": seat.name,
            "host": seat.host,
            "account": post.account,
            "running": seat.is_in_touch,
            "why_not_quoting": why,
            "fills": counts.get(seat.name, 0),
            "fill_liability_micros": post.standing.get("premium_total", sum(theirs)),
            "quote_liability_micros": _liability(beyond),
            "claim_micros": 0 if venue in seat.cleared else _liability(post.claim),
            "limits": _as_written(msgspec.convert(post.limits, VENUES[venue].limits_kind)),
            "rfqs": activity.rfqs,
            "quotes": activity.quotes,
            "auctions_won": activity.auctions_won,
        }


def _is_quoting(seat: roll.Attendee) -> tuple[bool, bool]:
    return seat.is_in_touch, seat.is_quoting


def _beyond_the_book(venue: str, seat: roll.Attendee) -> dict[str, int]:
    """One that has fallen silent may have used all of its claim."""
    post = seat.posts[venue]
    return {} if venue in seat.cleared else post.used if seat.is_in_touch else post.claim


def _liability(amounts: dict[str, int]) -> int:
    return amounts.get("total", 0) + amounts.get("premium_total", 0)


def _witnesses(venue: str, seats: list[roll.Attendee]) -> list[roll.Attendee]:
    """For each account, the member that is in touch and has watched it for longest."""

    def merit(seat: roll.Attendee) -> tuple[bool, float, bool, bool, float]:
        held = seat.shown.get(venue, roll.Shown()).portfolio
        age = -held.since_ms if held and seat.is_in_touch else -seat.silence
        since_ms = seat.is_in_touch and seat.posts[venue].watching_since
        return seat.is_in_touch, -(since_ms or math.inf), held is not None, not seat.is_retired, age

    by_account: dict[str, list[roll.Attendee]] = defaultdict(list)
    for seat in seats:
        by_account[seat.posts[venue].account].append(seat)
    return [max(each, key=merit) for each in by_account.values()]


def _as_written(limits: Any) -> dict[str, str]:
    return in_force.limits_as_written(structs.asdict(limits))
