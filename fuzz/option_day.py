"""A bad day at Coincall or Derive."""

from decimal import Decimal
from typing import Any

from msgspec import structs

from fuzz import cast
from fuzz.checker import true_fills, true_liability
from fuzz.day import Day, leftovers
from fuzz.source import require
from quotewire import Action, events
from quotewire.options import OptionQuoted


class OptionDay(Day):
    agrees_within = 500  # the most patient taker, and two lagging reads

    def _new_venue(self, kind: str, seed: int) -> Any:
        return cast.new_venue(kind, seed=seed, rfqs_per_second=0.5)

    def _choose_settings(self) -> dict[str, Any]:
        self.total = self.rng.choice((30_000, 10**7)) * 10**6
        limits = structs.replace(cast.ROOMY, premium_total=Decimal(self.total) / 10**6)
        self._asked_at: dict[int, tuple[float, object]] = {}
        self._answering, self._lost_at = None, -1.0
        return {"limits": limits, "quote_lifetime": self.rng.choice((2, 30))}

    def storm(self) -> None:
        if self.seed % 5 == 0 and self.world.run(300, lambda: self.venue.trades):
            self._start_on_a_new_ledger()
        super().storm()

    def _start_on_a_new_ledger(self) -> None:
        """The account has fills, and perhaps quotes, that only the venue can tell us of."""
        venue = self.venue
        self.client.kill()
        self.books.close()
        rate, venue.rfqs_per_second = venue.rfqs_per_second, 0
        self.world.run(200)
        self.ledger = self.ledger.with_name("new.db")
        self._start()
        require(self.world.run(400, lambda: not self.maker.why_not_quoting), "it did not start")
        self._check_money()
        self.books.commit_here()
        venue.rfqs_per_second = rate

    def _price(self, rfq: Any) -> object:
        self._asked_at[id(rfq)] = (self.world.time, rfq)  # kept, so that its id stays its own
        return super()._price(rfq)

    def _answer(self, client: Any, rfq: Any, answer: object) -> None:
        self._answering = rfq
        super()._answer(client, rfq, answer)
        self._answering = None

    def _on_action(self, action: Action) -> None:
        if isinstance(action, events.Disconnected):
            self._lost_at = self.world.time
        elif isinstance(action, OptionQuoted) and self._answering is not None:
            asked_at = self._asked_at[id(self._answering)][0]
            require(asked_at >= self._lost_at, "a price from before a disconnect was sent")
        super()._on_action(action)

    def _misprice(self, rfq: Any) -> object:
        return []

    def _check_money(self) -> None:
        at_risk = true_liability(self.venue)
        require(at_risk <= self.total, "the venue holds more than the limit")
        require(self.maker.liability_micros >= at_risk, "less is counted than is at risk")

    def _is_subscribed(self) -> bool:
        peer = self.venue.sockets[max(self.venue.sockets)]
        return (len(peer.topics) - 2 if self.name == "coincall" else len(peer.channels)) == 2

    def _disagreement(self) -> str | None:
        ledger = self.books.database
        stored = ledger.snapshot(self.name, 0)
        if {fill.id for fill, *_ in ledger.fills(self.name)} != true_fills(self.venue):
            return "the ledger's fills are not the venue's"
        counted = {self.maker.liability_micros, sum(f.liability_micros for f in stored.fills)}
        if counted != {true_liability(self.venue)} or stored.quotes:
            return "counted liability is not the venue's"
        return leftovers(self.maker._desk)
