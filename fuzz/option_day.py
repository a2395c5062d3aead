"""A bad day at Coincall or Derive."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from msgspec import structs

from fuzz import cast
from fuzz.checker import CLOCK_ERROR_MS, true_fills
from fuzz.day import HOUR_MS, Day, leftovers
from fuzz.option_judge import OptionJudge, true_positions, true_premium, true_profit
from fuzz.source import require
from quotewire import Action, derive, events
from quotewire.options import MarketData, Model, OptionQuoted
from quotewire.testing._world.world import EPOCH_MS

TIGHT: dict[str, Any] = {
    "size_per_quote": Decimal(2),
    "size_total": Decimal(4),
    "premium_per_quote": Decimal(8000),
    "premium_total": Decimal(30_000),
}
TIGHT_NET: dict[str, Any] = {"net_size": Decimal("1.5"), "daily_loss": Decimal(400)}
TIGHT_GREEKS: dict[str, Any] = {
    "net_delta": {"BTC": Decimal(1), "ETH": Decimal("1.5")},
    "net_vega": {"BTC": Decimal(150), "ETH": Decimal(5)},
    "shock_loss": Decimal(15_000),
}
NEW_LEDGER_EVERY = 4  # seeds
MARKS_LAG = Decimal("0.002")  # of spot, for each contract: how far our marks may be behind


class OptionDay(Day):
    agrees_within = 700  # the most patient taker, two lagging reads, and a late settlement

    def _new_venue(self, kind: str, seed: int) -> Any:
        self._is_expiry_day = seed % 7 == 0
        return cast.new_venue(kind, seed=seed, rfqs_per_second=0.5)

    def _start_ms(self) -> int:
        if self._is_expiry_day:
            return EPOCH_MS + 8 * HOUR_MS - 1000 * self.rng.randrange(20, 100)
        return super()._start_ms()

    def _choose_settings(self) -> dict[str, Any]:
        rng, venue = self.rng, self.venue
        for base, spot in venue.market.spot.items() if self._is_expiry_day else ():
            venue.list_option(base, 0, round(0.9 * spot), "C")
            venue.list_option(base, 0, round(1.1 * spot), "P")
        choices = TIGHT if self.seed % 3 == 0 else TIGHT | TIGHT_NET | TIGHT_GREEKS
        chosen = {name: limit for name, limit in choices.items() if rng.random() < 0.4}
        self.limits = structs.replace(cast.ROOMY, **chosen)
        self.judge = OptionJudge(venue, self.limits)
        self._model = Model() if self.seed % 3 == 1 else None
        self._asked_at: dict[int, tuple[float, object]] = {}
        self._answering, self._lost_at = None, -1.0
        self._has_halted_itself = False
        self._best_profit = self._worst_fall = Decimal(0)
        settings: dict[str, Any] = {"limits": self.limits, "quote_lifetime": rng.choice((2, 30))}
        if self.name == "derive" and rng.random() < 0.3:
            brake = derive.Protection(
                interval_seconds=20, frozen_seconds=10, amount_limit=Decimal(2)
            )
            settings["mmp"] = dict.fromkeys(venue.market.spot, brake)
        return settings | {"market_data": MarketData(required=self._model is not None)}

    def storm(self) -> None:
        if self.seed % NEW_LEDGER_EVERY == 0 and self.world.run(100, lambda: self.venue.trades):
            self._start_on_a_new_ledger()
        super().storm()

    def _mishaps(self) -> list[Callable[[], object]]:
        return [*super()._mishaps(), self._jump, self._toggle_market_data]

    def _jump(self) -> None:
        """Out and back, so that what we hold stays about as risky as it was."""
        base, percent = self.rng.choice(("BTC", "ETH")), self.rng.choice((-0.3, 0.3))
        self.venue.move(base, percent, 0.6)
        self.world.after(2, lambda: self.venue.move(base, -percent, -0.6))

    def _toggle_market_data(self) -> None:
        self.venue.sends_market_data = not self.venue.sends_market_data

    def recover(self) -> None:
        self.venue.sends_market_data = True
        super().recover()

    def _wind_up(self) -> None:
        for rfq in list(self.venue.rfqs.values()):
            if rfq.expires_ms - rfq.created_ms == HOUR_MS:
                self.venue.end_rfq(rfq, "cancelled")

    def _start_on_a_new_ledger(self) -> None:
        """The account has fills, and perhaps quotes, that only the venue can tell us of."""
        venue = self.venue
        self.client.kill()
        self.books.close()
        rate, venue.rfqs_per_second = venue.rfqs_per_second, 0
        self._wind_up()
        self.world.run(200)
        self.ledger = self.ledger.with_name("new.db")
        self._start()
        is_up = self.world.run(400, lambda: self.halted or not self.maker.why_not_quoting)
        require(is_up, "it did not start")
        self._check_money()
        self.books.commit_here()
        venue.rfqs_per_second = rate

    def _price(self, rfq: Any) -> object:
        self._asked_at[id(rfq)] = (self.world.time, rfq)  # kept, so that its id stays its own
        ages = [market.age for market in rfq.markets if market]
        require(max(ages, default=0) <= MarketData().max_age_seconds, "stale data was priced on")
        return self._model(rfq) if self._model else super()._price(rfq)

    def _answer(self, client: Any, rfq: Any, answer: object) -> None:
        self._answering = rfq
        super()._answer(client, rfq, answer)
        self._answering = None

    def _on_action(self, action: Action) -> None:
        if isinstance(action, events.Disconnected):
            self._lost_at = self.world.time
        elif isinstance(action, OptionQuoted) and self._answering is not None:
            is_its = action.quote.request_id == self._answering.request_id
            asked_at = self._asked_at[id(self._answering)][0]
            require(not is_its or asked_at >= self._lost_at, "a price from before a disconnect")
        elif isinstance(action, events.Halted) and action.reason.startswith("daily_loss"):
            self.halted = self._has_halted_itself = True
            self._note_profit()
            least = (self.limits.daily_loss or 0) - self._marks_error()
            require(self._worst_fall >= least, "it halted for a loss that never was")
        super()._on_action(action)

    def _misprice(self, rfq: Any) -> object:
        return []

    def _check_money(self) -> None:
        self.judge.check()
        if self.limits.daily_loss is not None:
            self._note_profit()

    def _note_profit(self) -> None:
        profit = true_profit(self.venue)
        self._best_profit = max(self._best_profit, profit)
        self._worst_fall = max(self._worst_fall, self._best_profit - profit)

    def _marks_error(self) -> Decimal:
        venue = self.venue
        trades = (trade for quote in venue.trades for trade in quote.trades)
        return MARKS_LAG * sum(abs(q) * Decimal(venue.valuation(n).index) for n, q, _ in trades)

    def _is_subscribed(self) -> bool:
        peer = self.venue.sockets[max(self.venue.sockets)]
        return (len(peer.topics) - 2 if self.name == "coincall" else len(peer.channels)) == 2

    def _disagreement(self) -> str | None:
        ledger, venue = self.books.database, self.venue
        stored = ledger.snapshot(self.name, 0)
        if {fill.id for fill, *_ in ledger.fills(self.name)} != true_fills(venue):
            return "the ledger's fills are not the venue's"
        if (held := stored.portfolio) is None or stored.quotes:
            return "quotes are still counted"
        if {each.instrument: each.quantity for each in held.positions} != true_positions(venue):
            return "the ledger's positions are not the venue's"
        premium = float(true_premium(venue))
        if abs(self.maker.liability_micros / 1e6 - premium) > 0.1 * premium:
            return "counted liability is not the venue's"
        [(booked,)] = ledger.rows("SELECT total(profit_micros) FROM settlements")
        if booked != held.realised_micros:
            return "the ledger's realised profit does not add up"
        return self._profit_disagreement(held) or leftovers(self.maker._desk)

    def _profit_disagreement(self, held: Any) -> str | None:
        trades = self.venue.trades
        if trades and trades[0].ended_ms <= held.since_ms + CLOCK_ERROR_MS:
            return None  # profit counts from the ledger's first sight of the positions
        truth = true_profit(self.venue, {each.instrument: each.mark for each in held.positions})
        error = truth * 10**6 - held.realised_micros - held.unrealised_micros
        # Coincall's fee is first estimated, on the high side, and a crash makes that final.
        if not -10_000 < error < 10_000 + held.fees_micros * (self.name == "coincall") / 3:
            return "profit is not the venue's"
        limit, is_one_day = self.limits.daily_loss, self.world.now.wall_ms < EPOCH_MS
        if limit and is_one_day and -truth > limit and not self._has_halted_itself:
            return "the daily loss was passed with no halt"
        return None
