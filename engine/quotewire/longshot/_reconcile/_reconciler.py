"""Runs one pass after another, and frees what each has proved."""

import math
from collections.abc import Callable

from quotewire._core.api import Api, ReadFailed
from quotewire._core.commitment import Commitment
from quotewire._core.money import from_micros, to_micros
from quotewire._core.scheduler import Flow, Scheduler
from quotewire._risk.book import SETTLEMENT_GRACE_MS, Book
from quotewire.events import Notice, Reconciled
from quotewire.longshot._caps import Caps
from quotewire.longshot._quotes import QuoteTracker
from quotewire.longshot._reconcile._adoption import Adopter
from quotewire.longshot._reconcile._auctions import Auctions
from quotewire.longshot._reconcile._balance import Balance, Reading
from quotewire.longshot._reconcile._cap_reader import CapReader
from quotewire.longshot._reconcile._endings import PATIENCE_MS, Ending, Endings
from quotewire.longshot._reconcile._listing import LAG_MS, Listing, Lists
from quotewire.longshot._reconcile._proof import Proof, total
from quotewire.longshot._reconcile._verdict import Verdict
from quotewire.longshot._terms import has_ended, may_have_settled

INTERVAL = 30.0
INTERVAL_IN_DOUBT = 5.0
QUIET_READ_EVERY = 300.0  # where quotes in flight are reserved, and nothing is in doubt

_Settlement = tuple[Verdict, Ending]


class Reconciler:
    def __init__(
        self,
        api_url: str,
        *,
        book: Book,
        tracker: QuoteTracker,
        caps: Caps,
        scheduler: Scheduler,
        venue_time_ms: Callable[[], int],
        clean: Callable[[object], str],
        on_change: Callable[[], object],
        on_token_refused: Callable[[], object],
    ) -> None:
        self.unread_wins = 0  # the most that fills which have ended, but are unread, can bring in
        self.weighed_from = -math.inf  # we count all that the venue has reserved since before then
        self._api = api = Api(api_url, scheduler, venue_time_ms, clean, on_token_refused)
        self._book = book
        self._scheduler = scheduler
        self._on_change = on_change
        self._lists = Lists(api, book)
        self._balance = Balance(api, book, tracker, scheduler, on_change)
        self._adopter = Adopter(api, self._lists, book, tracker, self._balance.reserved)
        self._auctions = Auctions(api, book)
        self._endings = Endings(api, self._lists, book, self._adopter)
        self._cap_reader = CapReader(api, caps)
        self._suspects: dict[str, Ending] = {}  # quotes that only the worst case can account for
        self._running = self._again = False
        self._failures = 0
        self._history_fails_from_ms = math.inf
        self._all_open_at_ms = 0
        self._balanced_at = self._due_at = -math.inf

    @property
    def is_pausing(self) -> bool:
        return self._balance.paused

    def logged_in(self, token: str | None, version: int) -> None:
        self._api.use_token(token)
        self._api.version = version
        if self._running:
            self._again = True
        else:
            self._schedule(0)

    def hurry(self) -> None:
        """A quote has become unknown."""
        if not self._running and self._due_at > self._api.monotonic + INTERVAL_IN_DOUBT:
            self._schedule(INTERVAL_IN_DOUBT)

    def unread_losses(self) -> int:
        """The liability of all that should have settled by now, and that we have no word of."""
        book, cutoff_ms = self._book, self._api.now_ms() - SETTLEMENT_GRACE_MS
        items = [book.quotes[key] for key in book.unknown]
        if self._all_open_at_ms < cutoff_ms:
            open_at_ms = self._endings.open_at_ms
            items += (f for key, f in book.fills.items() if open_at_ms.get(key, 0) < cutoff_ms)
        return total(item for item in items if (item.ends_at_ms or item.at_ms) < cutoff_ms)

    def _schedule(self, seconds: float) -> None:
        wait = max(seconds, self._api.not_before - self._api.monotonic)
        self._due_at = self._api.monotonic + wait
        self._scheduler.after("reconcile", wait, lambda: self._scheduler.spawn(self._run()))

    def _run(self) -> Flow[None]:
        self._running, self._again = True, False
        try:
            report = yield from self._compare()
            self._failures = 0
        except ReadFailed as failure:
            report = Reconciled(self._api.clean(failure), unexplained_micros=self._book.unexplained)
            self._failures += 1
        self._scheduler.emit(report)
        self._running = False
        self._on_change()
        self._schedule(self._wait())

    def _wait(self) -> float:
        if self._again or self._endings.cut_short or self._adopter.rota.cut_short:
            return 1.0
        if self._failures:
            return min(INTERVAL_IN_DOUBT * self._failures, INTERVAL)
        book, recently_ms = self._book, self._api.now_ms() - 2 * LAG_MS
        fresh_doubt = any(book.quotes[key].expires_at_ms > recently_ms for key in book.unknown)
        unread = any((c.gone_at_ms or 0) > recently_ms for c in self._endings.cases.values())
        return INTERVAL_IN_DOUBT if fresh_doubt or unread or book.unexplained else INTERVAL

    def _compare(self) -> Flow[Reconciled]:
        if not self._api.has_token:
            raise ReadFailed("the login gave no session token")
        book, endings, began = self._book, self._endings, self._api.monotonic
        yield from self._auctions.update()
        listing = yield from self._read_open_positions()
        history = yield from self._read_history(listing)
        self._choose_suspects(history)
        yield from endings.judge(list(self._suspects.values()))
        proof, problem = yield from self._weigh(listing)
        problem = listing.problem or problem

        settlements = self._settlements(proof)
        unfilled = {} if problem else self._unfilled_quotes(proof, history, settlements)
        self._count_the_rest(proof, {*unfilled, *(case.parlay.id for _, case in settlements)})
        if proof.reading and (proof.gap <= 0 or self._balanced_at == -math.inf):
            self.weighed_from = began
        elif proof.reading is None and listing.is_whole:
            self.weighed_from = max(self.weighed_from, began - LAG_MS / 1000)
        yield from self._free(settlements, unfilled)
        self._drop_shadows(proof, history)
        if not listing.served:
            self._pool_quotes(proof)
        problem = problem or (history and history.problem) or endings.problem
        if proof.gap > 0 and self._balanced_at == -math.inf:
            problem = problem or f"the venue holds {from_micros(proof.gap)} USDC more than it lists"

        available = None
        try:  # neither of these bears on what we owe
            available = yield from self._balance.available()
            yield from self._cap_reader.update()
        except ReadFailed as failure:
            self._scheduler.emit(Notice("read_failed", self._api.clean(failure)))
        if available is not None and not book.unknown:
            book.funds = available
        reserved = proof.reading.reserved + listing.staked if proof.reading else None
        return Reconciled(
            problem and self._api.clean(problem), available, reserved, book.unexplained
        )

    def _read_open_positions(self) -> Flow[Listing]:
        book = self._book
        try:
            if book.unknown and not book.has_had_a_fill and (yield from self._balance.has_fallen()):
                self._lists.expect_a_fill()
            listing = yield from self._lists.open_positions()
        except ReadFailed as failure:
            if failure.status == 401:
                raise
            listing = self._unread(failure)  # the balance may still have something to add
        yield from self._adopter.adopt_open([r for r in listing.rows.values() if not r.is_over])
        held = [*book.lapsed.values(), *book.fills.values()]
        yield from self._endings.note_listing(held, listing)
        return listing

    def _read_history(self, listing: Listing) -> Flow[Listing | None]:
        sought = [*self._finished_quotes(), *self._book.shadows.values()]
        try:
            history = yield from self._endings.read_rows(listing, sought)
        except ReadFailed as failure:
            history = self._unread(failure)
        if history is None or history.problem is None or not listing.is_whole:
            self._history_fails_from_ms = math.inf
            return history
        self._history_fails_from_ms = min(self._history_fails_from_ms, history.began_ms)
        if history.began_ms - self._history_fails_from_ms > PATIENCE_MS:  # it is as good as none
            return Listing(history.began_ms, served=False)
        return history

    def _unread(self, failure: ReadFailed) -> Listing:
        return Listing(self._api.now_ms(), problem=str(failure), was_read=False)

    def _finished_quotes(self) -> list[Commitment]:
        quotes = self._book.quotes
        return [quotes[key] for key in self._auctions.over_at_ms if key in quotes]

    def _choose_suspects(self, history: Listing | None) -> None:
        """With no history to search, a quote whose markets have ended is treated as a fill."""
        blind = history is not None and not history.served
        self._suspects = {
            quote.id: self._suspects.get(quote.id) or Ending(quote)
            for quote in (self._finished_quotes() if blind else ())
            if quote.id not in self._auctions.unfilled
        }

    def _weigh(self, listing: Listing) -> Flow[tuple[Proof, str | None]]:
        """Read the balance, last of all. Quotes in flight explain nothing; we wait them out."""
        api, cases = self._api, self._endings.cases

        def weigh(reading: Reading | None) -> Proof:
            return Proof(listing, reading, cases, api.now_ms(), self._all_open_at_ms)

        try:
            reading = yield from self._balance.read(listing.staked)
            proof = weigh(reading)
            if reading and 0 < proof.gap <= reading.in_flight:
                at_ease = not self._book.unknown and not any(c.verdict for c in cases.values())
                if at_ease and api.monotonic - self._balanced_at < QUIET_READ_EVERY:
                    return proof, None
                reading = (yield from self._balance.read_quietly(listing.staked)) or reading
                proof = weigh(reading)
        except ReadFailed as failure:
            return weigh(None), str(failure)
        self._balanced_at = api.monotonic if reading and proof.gap <= 0 else -math.inf
        if reading is None and (api.version == 1 or not listing.served):
            return proof, "the reserved balance is not available"
        if reading and reading.reserved == total(reading.fills.values()):
            self._all_open_at_ms = api.now_ms()
        if not listing.served:
            for case in cases.values():
                if has_ended(case.parlay, api.now_ms()) and proof.has_no_room_for(case.parlay):
                    self._endings.mark_gone(case)
        return proof, None

    def _settlements(self, proof: Proof) -> list[_Settlement]:
        settlements, now_ms = [], self._api.now_ms()
        self.unread_wins = 0
        for case in self._endings.cases.values():
            if case.awaits_its_row:
                verdict = None
            elif case.verdict:
                verdict = case.verdict if proof.frees_decided(case) else None
            else:
                verdict = self._endings.best_guess(case) if proof.frees_undecided(case) else None
            if verdict:
                settlements.append((verdict, case))
            elif case.gone or case.verdict or 0 <= now_ms - (case.parlay.ends_at_ms or 0) < LAG_MS:
                self.unread_wins += to_micros(case.parlay.size)
        return settlements

    def _unfilled_quotes(
        self, proof: Proof, history: Listing | None, settlements: list[_Settlement]
    ) -> dict[str, bool]:
        """Those to close, each with whether that is proved. Any that may have lost are settled."""
        unfilled = {}
        for quote in self._finished_quotes():
            over_at_ms = self._auctions.over_at_ms[quote.id]
            if quote.id in self._auctions.unfilled:
                unfilled[quote.id] = True
            elif proof.clears(quote, over_at_ms, history):
                unfilled[quote.id] = not proof.may_add_up_by_chance
            elif proof.balances(quote, history):
                unfilled[quote.id] = False
            elif (case := self._suspects.get(quote.id)) and (
                verdict := self._verdict_on_suspect(case, proof, over_at_ms)
            ):
                if verdict.profit_micros < 0:
                    settlements.append((verdict, case))
                else:
                    unfilled[quote.id] = True
        return unfilled

    def _verdict_on_suspect(self, case: Ending, proof: Proof, over_at_ms: int) -> Verdict | None:
        ended = has_ended(case.parlay, self._api.now_ms())
        if proof.is_not_open(over_at_ms) or (ended and proof.has_no_room_for(case.parlay)):
            self._endings.mark_gone(case)
        verdict = case.verdict or (None if proof.may_hide(case) else self._endings.best_guess(case))
        return verdict if verdict and proof.frees_decided(case) else None

    def _pool_quotes(self, proof: Proof) -> None:
        """With no list to say which of many quotes filled, the balance says how much can have."""
        now_ms = self._api.now_ms()
        quotes = [q for q in self._finished_quotes() if not may_have_settled(q, now_ms)]
        if proof.reading and proof.outweighs_the_balance(quotes):
            self._book.pool(quotes, proof.reading.reserved)

    def _drop_shadows(self, proof: Proof, history: Listing | None) -> None:
        for quote in list(self._book.shadows.values()):
            over_at_ms = self._auctions.over_at_ms[quote.id]
            searched = history is not None and history.problem is None
            is_sure = proof.clears(quote, over_at_ms, history) and not proof.may_add_up_by_chance
            if (searched and proof.is_not_open(over_at_ms)) and (
                self._api.now_ms() - over_at_ms > LAG_MS or is_sure
            ):
                self._book.drop_shadow(quote.id)

    def _count_the_rest(self, proof: Proof, freed: set[str]) -> None:
        """Whatever is freed, we go on counting at least what the venue reserves."""
        book, reading = self._book, proof.reading
        if reading is None or (proof.gap > 0 and self._balanced_at > -math.inf):
            return
        kept = total(fill for key, fill in reading.fills.items() if key not in freed)
        before = book.unexplained
        book.set_reserve_gap(reading.reserved - kept, [k for k in book.unknown if k not in freed])
        if book.unexplained > before and freed:  # stored ahead of what it stands in for
            problem = f"the venue holds {from_micros(book.unexplained)} USDC more than it lists"
            self._scheduler.emit(Reconciled(problem, None, reading.reserved, book.unexplained))

    def _free(self, settlements: list[_Settlement], unfilled: dict[str, bool]) -> Flow[None]:
        book = self._book
        # Wins first, so that no part of a batch shows a loss that the whole does not.
        settlements.sort(key=lambda pair: -pair[0].profit_micros)
        for count, (verdict, case) in enumerate(settlements):
            key = case.parlay.id
            if key in self._suspects:
                key = book.assume_filled(key)
            at_ms = self._endings.ended_at_ms(case, is_loss=verdict.profit_micros < 0)
            estimated = verdict.estimated or case.parlay.id in self._suspects
            book.settle(key, verdict.outcome, verdict.profit_micros, at_ms, estimated=estimated)
            self._endings.cases.pop(key, None)
            yield from self._api.breathe(count)
        self._on_change()
        for count, (key, proved) in enumerate(unfilled.items()):
            if proved:
                book.close(key, "reconciled")
            elif shadow := book.close_but_shadow(key, "reconciled"):
                self._auctions.over_at_ms[shadow.id] = self._auctions.over_at_ms[key]
            yield from self._api.breathe(count)
