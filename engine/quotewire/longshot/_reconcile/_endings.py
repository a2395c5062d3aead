"""Gathers what the venue says of each parlay that it no longer lists as open."""

from collections.abc import Iterable

from msgspec import Struct

from quotewire._core.api import Api, ReadFailed, Rota
from quotewire._core.commitment import Commitment
from quotewire._core.scheduler import Flow
from quotewire._risk.book import ASSUMED, Book
from quotewire.longshot._quotes import UNNAMED
from quotewire.longshot._reconcile._adoption import Adopter
from quotewire.longshot._reconcile._listing import LAG_MS, Listing, Lists, Row
from quotewire.longshot._reconcile._outcomes import Outcomes
from quotewire.longshot._reconcile._verdict import Verdict, final_verdict, won, worst_case
from quotewire.longshot._terms import (
    began_ms,
    has_ended,
    markets_of,
    may_have_settled,
    taker_may_have_won,
)

_OUR_IDS = (UNNAMED, ASSUMED)  # the venue has no row under these
FEW = 25  # up to this many are read singly; more come quicker by the page
LOOKUP_SECONDS = 15.0
CACHE_MS = 40_000  # a public outcome may be this stale
PASSES_OF_PATIENCE = 40  # for a row, once the outcome is known without it
PATIENCE_MS = 7_200_000  # with a route that keeps failing; a worst case, once booked, stays


class Ending(Struct, gc=False):
    """A parlay that may have ended. It is `gone` once the venue has let go of it."""

    parlay: Commitment
    open_at_ms: int = 0  # when it was last seen open
    gone_at_ms: int | None = None
    row: Row | None = None
    row_sought: bool = False  # in this pass, the venue has said that it has no row for us
    detail_due: bool = False  # its legs may yet be read singly
    verdict: Verdict | None = None
    verdict_at_ms: int = 0
    passes: int = 0

    @property
    def gone(self) -> bool:
        return self.gone_at_ms is not None

    @property
    def awaits_its_row(self) -> bool:
        """Only a row can say that a position was cancelled, so a failed read is tried again."""
        return not (self.row or self.row_sought or self.passes > PASSES_OF_PATIENCE)


class Endings:
    def __init__(self, api: Api, lists: Lists, book: Book, adopter: Adopter) -> None:
        self.cases: dict[str, Ending] = {}
        self.open_at_ms: dict[str, int] = {}
        self.problem: str | None = None
        self._api = api
        self._lists = lists
        self._book = book
        self._adopter = adopter
        self._outcomes = Outcomes(api)
        self._rota = Rota[str](api, LOOKUP_SECONDS)

    @property
    def cut_short(self) -> bool:
        return self._rota.cut_short or self._outcomes.rota.cut_short

    def note_listing(self, held: Iterable[Commitment], listing: Listing) -> Flow[None]:
        """Open a case for each fill that is not listed as open, and drop the cases that are."""
        cases, open_at_ms, self.problem = {}, {}, None
        for count, fill in enumerate(held):
            row = listing.rows.get(fill.id)
            if row is not None and not row.is_over:
                open_at_ms[fill.id] = listing.began_ms
            else:
                case = cases[fill.id] = self.cases.get(fill.id) or Ending(fill, detail_due=True)
                case.row_sought = not listing.served or fill.id.startswith(_OUR_IDS)
                case.passes += bool(case.gone or case.verdict) and listing.was_read
                case.open_at_ms = open_at_ms[fill.id] = self.open_at_ms.get(fill.id, 0)
                would_show = case.open_at_ms or listing.began_ms - fill.at_ms > LAG_MS
                if listing.is_whole and would_show:
                    self.mark_gone(case)
                self._note_row(case, row)
            yield from self._api.breathe(count)
        self.cases, self.open_at_ms = cases, open_at_ms

    def mark_gone(self, case: Ending) -> None:
        if case.gone_at_ms is None:
            case.gone_at_ms = self._api.now_ms()

    def read_rows(self, listing: Listing, sought: list[Commitment]) -> Flow[Listing | None]:
        """Read the cases' own rows, and the history back to the `sought` quotes.

        Returns that history, if it was needed. Fills found in it are booked.
        """
        now_ms = self._api.now_ms()
        rowless = [c for c in self._rowless() if listing.served or has_ended(c.parlay, now_ms)]
        if len(rowless) <= FEW:
            yield from self._read_details(rowless)
        if not listing.served:
            return listing
        missing = {case.parlay.id for case in self._rowless()}
        sought = sought + [c.parlay for key, c in self.cases.items() if key.startswith(UNNAMED)]
        if not (missing or sought):
            return None
        sought_ms = min(map(began_ms, sought), default=self._api.now_ms()) - LAG_MS
        oldest_ms = min((began_ms(self.cases[key].parlay) for key in missing), default=0) - LAG_MS

        def is_enough(history: Listing) -> bool:
            last = next(reversed(history.rows.values()), None)
            reached_ms = last.created_at_ms if last and last.created_at_ms else self._api.now_ms()
            found = reached_ms < oldest_ms or missing <= history.rows.keys()
            return found and (not sought or reached_ms < sought_ms)

        history = yield from self._lists.history(is_enough)
        for key in missing if history.problem is None else ():
            self.cases[key].row_sought = self._would_show(self.cases[key]) or not history.served
        recent = (r for r in history.rows.values() if (r.created_at_ms or sought_ms) >= sought_ms)
        if sought and not (yield from self._adopter.adopt_past(recent)):
            history.problem = history.problem or "a past position's legs cannot be read"
        for count, (key, row) in enumerate(history.rows.items()):
            if (fill := self._book.held(key)) and not self._is_listed(key):
                self._note_row(self.cases.setdefault(key, Ending(fill, detail_due=True)), row)
            yield from self._api.breathe(count)
        return history

    def judge(self, suspects: list[Ending]) -> Flow[None]:
        """Find a verdict for each case that can have one, and for quotes that may have filled."""
        now_ms = self._api.now_ms()
        self.cases = {key: case for key, case in self.cases.items() if self._book.held(key)}
        due, running = [], []
        for case in (*self.cases.values(), *suspects):
            if case.gone or has_ended(case.parlay, now_ms):
                due.append(case)
            elif may_have_settled(case.parlay, now_ms):
                running.append(case.parlay)
        yield from self._outcomes.look_up([case.parlay for case in due], running)
        self.problem = self.problem or self._outcomes.problem
        yield from self._decide(due)
        if unsure := [case for case in self.cases.values() if _needs_detail(case)]:
            yield from self._read_details(unsure)
            yield from self._decide(unsure)

    def best_guess(self, case: Ending) -> Verdict | None:
        """For a case with no final verdict. None while it is worth waiting for one."""
        now_ms, legs = self._api.now_ms(), self._legs(case)
        if case.gone_at_ms is None:
            return None
        unknown = set(markets_of(case.parlay)) - self._outcomes.rulings.keys()
        answers_ms = (self._outcomes.answered_at_ms.get(market, 0) for market in unknown)
        answered = min(answers_ms, default=now_ms) > case.gone_at_ms + CACHE_MS
        if (case.detail_due or not answered) and now_ms - case.gone_at_ms < PATIENCE_MS:
            return None
        if "lost" in legs and "voided" not in legs and unknown <= self._outcomes.undecided:
            return won(case.parlay)  # settled at its first lost leg
        # The taker cannot have been paid while a market was still undecided.
        decided = unknown.isdisjoint(self._outcomes.undecided)
        may_have_won = decided and taker_may_have_won(case.parlay, now_ms)
        return worst_case(case.parlay, legs, taker_may_have_won=may_have_won)

    def ended_at_ms(self, case: Ending, *, is_loss: bool) -> int:
        """Decides which day the profit belongs to."""
        now_ms, rulings = self._api.now_ms(), self._outcomes.rulings
        if case.row and case.row.resolved_at_ms:
            return min(case.row.resolved_at_ms, now_ms)
        ruled_ms = [rulings[key].at_ms for key in markets_of(case.parlay) if key in rulings]
        if is_loss and case.parlay.ends_at_ms is None and not case.open_at_ms:
            return now_ms  # an event's published time is only the plan, so it may have been today
        ends_ms = case.parlay.ends_at_ms or max(ruled_ms, default=0) or now_ms
        return min(max(ends_ms, case.open_at_ms, *ruled_ms), now_ms)

    def _would_show(self, case: Ending) -> bool:
        return case.gone or self._api.now_ms() - case.parlay.at_ms > LAG_MS

    def _is_listed(self, key: str) -> bool:
        return key in self.open_at_ms and key not in self.cases

    def _rowless(self) -> list[Ending]:
        return [c for key, c in self.cases.items() if not (c.row or key.startswith(_OUR_IDS))]

    def _read_details(self, cases: list[Ending]) -> Flow[None]:
        for key in self._rota.turns(case.parlay.id for case in cases):
            try:
                row = yield from self._lists.detail(key)
            except ReadFailed as failure:
                self.problem = str(failure)
                return  # the next pass starts with another
            self.cases[key].detail_due = not self.cases[key].gone
            self.cases[key].row_sought |= self._would_show(self.cases[key])
            if row is not None:
                row.position_id = key
                self._note_row(self.cases[key], row)

    def _note_row(self, case: Ending, row: Row | None) -> None:
        if row is None:
            return
        if row.is_over:
            case.row = case.row if _has_legs(case) else row
            self.mark_gone(case)
            case.detail_due &= not row.legs
        elif case.row is None:  # the venue's word that it is open
            case.gone_at_ms = None
            case.open_at_ms = self._api.now_ms()
        self._adopter.complete(row)
        case.parlay = self._book.held(case.parlay.id) or case.parlay

    def _decide(self, cases: list[Ending]) -> Flow[None]:
        for count, case in enumerate(cases):
            status = case.row.status if case.row else ""
            case.verdict = final_verdict(case.parlay, self._legs(case), status)
            if case.verdict and not case.verdict_at_ms:
                case.verdict_at_ms = self._api.now_ms()
            yield from self._api.breathe(count)

    def _legs(self, case: Ending) -> set[str | None]:
        """A public ruling comes first. A row's own legs stand in where there is none."""
        listed = {leg.name: leg.outcome for leg in (case.row and case.row.legs) or ()}
        legs: set[str | None] = set()
        for name in case.parlay.legs or listed:
            market, _, direction = name.partition(":")
            if (ruling := self._outcomes.rulings.get(market)) is None:
                said = (listed.get(name) or "").lower()
                legs.add(said if said in ("won", "lost", "voided") else None)
            elif ruling.result == "voided":
                legs.add("voided")
            elif direction in ("up", "down"):
                legs.add("won" if ruling.result == direction else "lost")
            else:
                legs.add(None)
        return legs or {None}


def _needs_detail(case: Ending) -> bool:
    if case.verdict:
        return case.awaits_its_row
    return case.gone and case.detail_due


def _has_legs(case: Ending) -> bool:
    return bool(case.row and case.row.legs)
