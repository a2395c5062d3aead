"""The parts of reconciliation, each run by itself against scripted replies."""

import json
from decimal import Decimal

from quotewire import Commitment, Event, HttpReply, HttpRequest, Now, Snapshot
from quotewire._core.api import Api
from quotewire._core.clock import VenueClock
from quotewire._core.scheduler import Scheduler
from quotewire._risk.book import Book
from quotewire._risk.exposure import Limits
from quotewire.longshot._quotes import QuoteTracker
from quotewire.longshot._reconcile._adoption import Adopter
from quotewire.longshot._reconcile._balance import Balance
from quotewire.longshot._reconcile._listing import Listing, Lists, Row, RowLeg
from tests.support import EPOCH_MS

NOW = EPOCH_MS


def parlay(key, liability=15, *, ends_in=(60_000,), age=0, **fields):
    """At 2.5x, in micros. Leg N is on market N + 1, ends in so many ms, and is an event if None."""
    ends = [None if each is None else NOW + each for each in ends_in]
    usual = {
        "size": Decimal(liability * 2 // 3).scaleb(-6),
        "price": Decimal("2.5"),
        "request_id": key,
        "legs": tuple(f"{number + 1}:up" for number in range(len(ends))),
        "windows": tuple(f"BTC 60 {end - 60_000}" if end else "" for end in ends),
        "assets": ("BTC",),
        "ends_at_ms": max(ends) if ends and all(ends) else None,
        "expires_at_ms": NOW - age,
    }
    return Commitment(id=key, at_ms=NOW - age, liability_micros=liability, **usual | fields)


def row(key, wager=15, payout=25, legs=("pending",), **fields):
    """Each leg is given by its outcome."""
    legs = legs and [RowLeg(n + 1, "up", said, "BTC", 60, NOW) for n, said in enumerate(legs)]
    return Row(wager, payout, key, legs=legs or None, **fields)


def raw(key, **fields):
    return {"id": key, "wager_micros": 15, "payout_micros": 25} | fields


def listed(*rows, began_ms=NOW, **fields):
    return Listing(began_ms, {each.key: each for each in rows}, **fields)


class Rig:
    """`routes` maps part of a URL to a body, a status, a reply, or a list of those in turn."""

    def __init__(self, version=2, limits=Limits(), **stored):  # noqa: B008
        self.routes, self.asked, self.events, self.latency = {}, [], [], 0
        self.refused_tokens = self.pauses = self.slices = 0
        self.scheduler = Scheduler()
        self.book = Book(limits, Snapshot(**stored), self.scheduler.emit)
        self.tracker = QuoteTracker(self.book, self.scheduler, VenueClock(), str)
        self.api = Api("http://sim/", self.scheduler, self.now_ms, str, self._on_token_refused)
        self.api.version = version
        self.lists = Lists(self.api, self.book)
        self.balance = Balance(self.api, self.book, self.tracker, self.scheduler, self._on_pause)
        self.adopter = Adopter(self.api, self.lists, self.book, self.tracker, self.balance.reserved)

    def _on_token_refused(self):
        self.refused_tokens += 1

    def _on_pause(self):
        self.pauses += self.balance.paused

    @property
    def time(self):
        return self.scheduler.now.monotonic

    def now_ms(self):
        return NOW + round(1000 * self.time)

    def wait(self, seconds):
        self.scheduler.now = Now(self.time + seconds, 0)

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def run(self, flow):
        result, self.asked = [], []

        def keep():
            result.append((yield from flow))

        self.scheduler.spawn(keep())
        self.drive(lambda: result)
        return result[0]

    def drive(self, is_done):
        while True:
            for action in self.scheduler.take_actions():
                if isinstance(action, HttpRequest):
                    self._answer(action)
                elif isinstance(action, Event):
                    self.events.append(action)
            if self.scheduler.actions:
                continue
            if is_done():
                return
            assert self.time < 20_000
            self.slices += self.scheduler.deadline == self.time
            self.scheduler.now = Now(max(self.scheduler.deadline, self.time), 0)
            self.scheduler.run_due()

    def _answer(self, request):
        self.asked.append(request.url.removeprefix("http://sim/v1/"))
        assert len(self.asked) < 5000
        answer = next((each for part, each in self.routes.items() if part in request.url), 404)
        if isinstance(answer, list):
            answer = answer.pop(0) if len(answer) > 1 else answer[0]
        if callable(answer):
            answer = answer()
        if isinstance(answer, int):
            answer = HttpReply(0, answer)
        elif isinstance(answer, dict):
            answer = HttpReply(0, 200, json.dumps(answer).encode())
        self.wait(self.latency)
        self.scheduler.wake(("http", request.id), answer)
