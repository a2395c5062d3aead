"""Answers the venue when it asks whether a chosen quote still stands."""

import math
from collections import deque
from collections.abc import Callable
from numbers import Integral

from msgspec import structs

from quotewire._core.actions import Send
from quotewire._core.answers import DEFER, unpriced
from quotewire._core.money import from_micros
from quotewire._core.scheduler import Scheduler
from quotewire._risk.book import Book
from quotewire.events import Confirmed, Notice
from quotewire.polymarket import _frames as frames
from quotewire.polymarket._checks import amount, checked_terms
from quotewire.polymarket._prices.legs import Legs
from quotewire.polymarket._quoter import ask
from quotewire.polymarket._quotes import QuoteTracker, Trail
from quotewire.polymarket._terms import (
    NO,
    UNIT,
    Direction,
    LastLook,
    Quote,
    Strategy,
    in_e6,
    liability_of,
)

SPARE_SECONDS = 0.1  # a strategy that has not answered so long before `confirm_by` has declined
LONGEST_WAIT = 5.0
WARNING_SHARE, COUNTED_FOR, WARN_EVERY = 0.1, 3600.0, 60.0  # the venue may pause us above 15%


class LastLooks:
    def __init__(
        self,
        *,
        scheduler: Scheduler,
        book: Book,
        tracker: QuoteTracker,
        legs: Legs,
        strategy: Strategy,
        wallet: str,
        tolerance_bps: int,
        obstacle: Callable[[], str | None],
        clean: Callable[[object], str],
    ) -> None:
        self._scheduler, self._book, self._tracker, self._legs = scheduler, book, tracker, legs
        self._strategy, self._wallet, self._tolerance_bps = strategy, wallet.lower(), tolerance_bps
        self._obstacle, self._clean = obstacle, clean
        self._deferred: dict[str, tuple[LastLook, str]] = {}
        self._asked_at: deque[float] = deque()
        self._declined_at: deque[float] = deque()
        self._warned_at = -math.inf

    def on_request(self, frame: frames.Look) -> None:
        rfq_id, trail = frame.rfq_id, self._tracker.open.get(frame.rfq_id)
        is_known = trail is not None and trail.quote_id in ("", frame.quote_id)
        if rfq_id in self._deferred or (self._book.has_company and not is_known):
            return  # being answered, here or by another member of the fleet
        if trail and is_known and trail.decision and not self._why_not(frame, trail):
            return self._send(rfq_id, frame.quote_id, trail.decision)  # asked twice
        self._asked_at.append(self._scheduler.now.monotonic)
        self._forget_old()
        if trail is None or not is_known:
            return self._decline(rfq_id, frame.quote_id, None, "it is for no open quote of ours")
        if why_not := self._why_not(frame, trail):
            return self._decline(rfq_id, frame.quote_id, trail, why_not)
        look = self._look_at(frame, trail)
        return self._decide(look, frame.quote_id, ask(self._strategy, look))

    def on_ack(self, ack: frames.LookAck) -> None:
        trail = self._tracker.open.get(ack.rfq_id)
        if trail and trail.quote_id == ack.quote_id and trail.decision == ack.decision == "DECLINE":
            self._book.close(ack.rfq_id, "declined")

    def answer(self, request_id: str, answer: object) -> bool:
        """False if no last look awaits it."""
        if deferred := self._deferred.pop(request_id, None):
            self._scheduler.cancel(("look", request_id))
            self._decide(*deferred, answer)
        return deferred is not None

    def drop_deferred(self) -> None:
        self._scheduler.cancel(*(("look", request_id) for request_id in self._deferred))
        self._deferred.clear()

    def _why_not(self, frame: frames.Look, trail: Trail) -> str | None:
        quote, legs = trail.quote, frame.leg_position_ids
        direction = Direction.BUY if quote.side == NO else Direction.SELL
        token_id = frame.no_position_id if quote.side == NO else frame.yes_position_id
        is_as_quoted = (
            isinstance(legs, list)
            and quote.legs
            and sorted(map(str, legs)) == sorted(quote.legs)
            and token_id in (None, str(int.from_bytes(trail.token)))
            and (frame.direction, frame.side) == (direction, "YES")
            and amount(frame.price_e6) == in_e6(quote.price)
            and 0 < amount(frame.fill_size_e6) <= in_e6(quote.size)
            and str(frame.maker_address or self._wallet).lower() == self._wallet
        )
        if not is_as_quoted:
            return "its terms are not those that we quoted"
        return "the quote was withdrawn" if trail.wants_cancel else None

    def _look_at(self, frame: frames.Look, trail: Trail) -> LastLook:
        quote, now = trail.quote, self._scheduler.now
        price, size = in_e6(quote.price), amount(frame.fill_size_e6)
        direction = Direction(frame.direction)
        value = trail.value_e6 or (-(-size * price // UNIT) if direction is Direction.BUY else size)
        by_ms = frame.confirm_by if type(frame.confirm_by) is int else now.wall_ms + 1000
        by_ms = min(max(by_ms, now.wall_ms), now.wall_ms + int(1000 * LONGEST_WAIT))
        legs = self._legs.asked_about(quote.legs, now.monotonic)
        return LastLook(quote.id, quote.taker, legs, direction, value, by_ms, price, size)

    def _decide(self, look: LastLook, quote_id: str, answer: object) -> None:
        rfq_id, scheduler = look.request_id, self._scheduler
        if answer is DEFER:
            self._deferred[rfq_id] = look, quote_id
            wait = max((look.expires_at_ms - scheduler.now.wall_ms) / 1000 - SPARE_SECONDS, 0.01)
            too_late = TimeoutError("the strategy did not answer in time")
            return scheduler.after(("look", rfq_id), wait, lambda: self.answer(rfq_id, too_late))
        if (trail := self._tracker.open.get(rfq_id)) is None:
            return self._decline(rfq_id, quote_id, None, "the quote is no longer open")
        if why_not := self._obstacle() or self._refusal(look, trail, answer):
            return self._decline(rfq_id, quote_id, trail, why_not)
        trail.quote_id, trail.decision = quote_id, "CONFIRM"
        confirmed = structs.replace(
            trail.quote,
            quote_id=self._clean(quote_id)[:128],
            size=from_micros(look.size_e6),
            liability_micros=liability_of(trail.quote.side, look.price_e6, look.size_e6),
        )
        self._tracker.replace(trail, confirmed)
        scheduler.emit(Confirmed(confirmed))
        self._send(rfq_id, quote_id, "CONFIRM")
        return None

    def _refusal(self, look: LastLook, trail: Trail, answer: object) -> str | None:
        self._tracker.file()
        quote, exposure = trail.quote, self._book.exposure
        liability = liability_of(quote.side, look.price_e6, look.size_e6)
        rooms = exposure.rooms(quote.legs, quote.assets, quote.taker)
        rooms = {name: room + quote.liability_micros for name, room in rooms.items()}
        for name, room in (rooms | {"per_quote": exposure.quote_cap}).items():
            if room < liability:
                return f"it no longer fits the limit {name}"
        if trail.wants_cancel:
            return "the quote was withdrawn"
        if type(answer).__name__ == "bool":  # NumPy's has the same name
            return None if answer else "the strategy declined"
        if type(answer) is not Quote:
            return f"the strategy declined: {unpriced(answer, 'a Quote, True or False')[1]}".rstrip(
                ": "
            )
        if isinstance(terms := checked_terms(Quote(answer.price_e6), look), str):
            return terms
        against_us = terms[0] - look.price_e6 if quote.side == NO else look.price_e6 - terms[0]
        if against_us * 10_000 > self._tolerance_bps * look.price_e6:
            return f"the price has moved from {quote.price} to {from_micros(terms[0])}"
        size = look.size_e6 if answer.size_e6 is None else answer.size_e6
        if not isinstance(size, Integral) or (
            (look.size_e6 - int(size)) * 10_000 > self._tolerance_bps * look.size_e6
        ):
            return "the strategy no longer offers that size"
        return None

    def _decline(self, rfq_id: str, quote_id: str, trail: Trail | None, why: str) -> None:
        if trail and trail.decision != "CONFIRM":  # a confirmation cannot be taken back
            trail.quote_id, trail.decision = quote_id, "DECLINE"
        self._send(rfq_id, quote_id, "DECLINE")
        now, emit = self._scheduler.now.monotonic, self._scheduler.emit
        emit(Notice("last_look_declined", self._clean(f"{rfq_id[:100]}: {why}")))
        self._declined_at.append(now)
        declined, asked = len(self._declined_at), len(self._asked_at)
        if declined >= WARNING_SHARE * asked and now - self._warned_at >= WARN_EVERY:
            self._warned_at = now
            detail = f"{declined} of {asked} last looks in the past hour were declined"
            emit(Notice("decline_rate", f"{detail}; above 15%, the venue may pause quoting"))

    def _forget_old(self) -> None:
        for times in (self._asked_at, self._declined_at):
            while times and times[0] < self._scheduler.now.monotonic - COUNTED_FOR:
                times.popleft()

    def _send(self, rfq_id: str, quote_id: str, word: str) -> None:
        self._scheduler.emit(Send(frames.decision(rfq_id, quote_id, word)))
