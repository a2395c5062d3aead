"""A bad day at Longshot."""

from collections.abc import Callable
from typing import Any

from fuzz import cast
from fuzz.day import QUOTES_PER_SECOND, Day, leftovers
from fuzz.longshot_judge import WALLET, Judge
from fuzz.source import require
from quotewire import Action, Event, events, longshot
from quotewire.signing import PresignedSigner
from quotewire.testing._longshot.auction import Position

USDC = 10**6
CROWD = 2000


class LongshotDay(Day):
    agrees_within = 3200  # the longest parlay, a dispute, and a wait for an outcome

    def _new_venue(self, kind: str, seed: int) -> Any:
        venue = cast.new_venue(kind, seed=seed, rfqs_per_second=0, rivals=self.rng.choice((0, 2)))
        venue.quotes_per_second = self.rng.choice((QUOTES_PER_SECOND, 0.7))
        return venue

    def _choose_settings(self) -> dict[str, Any]:
        rng = self.rng
        lists_makers = self.venue.version == 2 or self.venue.habits.history == "everyone"
        crowded = lists_makers and rng.random() < 0.01
        finer = ("per_market", "per_asset", "per_taker")
        limits = longshot.Limits(
            total=(10**5 if crowded else rng.choice((200, 2000, 10**5))) * USDC,
            daily_loss=rng.choice((None, 30 * USDC, 300 * USDC)),
            **{name: None if crowded else rng.choice((None, 100 * USDC)) for name in finer},
        )
        self.judge, self.limits = Judge(self.venue, limits), limits
        if limits.daily_loss and self.venue.habits.history != "everyone":
            self.resumes_within = 2000  # a dispute can then look like a loss that is yet to be read
        self.round_odds = rng.random() < 0.5  # then unrelated positions have equal amounts
        if crowded:
            self._add_crowd()
        return {
            "limits": limits,
            "quotes_per_second": QUOTES_PER_SECOND,
            "subscribe": rng.choice((["all"], ["BTC", "ETH", "mention"])),
        }

    def _add_crowd(self) -> None:
        """Positions from before this ledger, half each way on one market."""
        venue, now_ms = self.venue, self.world.now.wall_ms
        market = venue.markets.window("BTC", 300, now_ms + 1_800_000)
        venue.markets.fates[market.id] = (market.end_ms, False)
        for number in range(CROWD):
            legs = [(market, "up" if number < CROWD // 2 else "down")]
            position = Position(f"old-{number}", WALLET, "0x" + "cc" * 20, USDC, 2 * USDC, legs, 0)
            position.created_at_ms = now_ms - 600_000
            venue.exchange.add_position(position)
            self.judge.crowd.add(position.id)

    def _process_settings(self) -> dict[str, Any]:
        stored = self.books.database.fills(self.name)
        self.judge.on_restart({fill.id: outcome for fill, outcome, *_ in stored})
        return {"signer": PresignedSigner(cast.MAKER_KEY, pool_size=2)}

    def _on_action(self, action: Action) -> None:
        if isinstance(action, longshot.Quoted):
            # Finer than the checker, which has to allow for an error in the engine's clock.
            require(
                self.maker.venue_time_ms <= action.rfq.expires_at_ms, "an RFQ was known to be over"
            )
            self.judge.on_quote()
        elif isinstance(action, Event):
            self.judge.on_event(action)
            self.halted |= isinstance(action, events.Halted)
        super()._on_action(action)

    def _price(self, rfq: Any) -> object:
        quote = cast.coin_flips(rfq)
        edge = 0 if self.round_odds else self.rng.randrange(2000)
        return longshot.Quote(quote.odds + edge, quote.max_fill_micros)

    def _misprice(self, rfq: Any) -> object:
        return longshot.Quote(*self.rng.choice(((20_000, rfq.wager_micros + 1), (10_001, 9999))))

    def storm(self) -> None:
        world, venue = self.world, self.venue
        if self.judge.crowd:
            adopted = world.run(1500, lambda: self.maker.liability_micros >= CROWD * USDC)
            require(adopted, "old positions were not adopted")
        venue.rfqs_per_second = self.rng.choice((1, 4))
        if venue.habits.history == "omitted":  # an earlier fill shows that rows are missing
            filled = world.run(600, lambda: self.maker._book.fills)
            require(filled, "nothing filled in calm weather")
        self.books.commit_here()
        super().storm()

    def _mishaps(self) -> list[Callable[[], object]]:
        return [*super()._mishaps(), self._lull, self._api_outage]

    def _lull(self, seconds: float = 0) -> None:
        """Time for markets to end, with an RFQ now and then."""
        rate, self.venue.rfqs_per_second = self.venue.rfqs_per_second, 0.02
        for _ in range(10):
            self._run((seconds or self.rng.choice((100, 400))) / 10)
        self.venue.rfqs_per_second = rate

    def _api_outage(self) -> None:
        before, self.venue.faults.http_error = self.venue.faults.http_error, 1
        self._lull(self.rng.choice((60, 1200)))
        self.venue.faults.http_error = before

    def _check_money(self) -> None:
        self.judge.check_limits(self.maker.liability_micros)

    def _is_subscribed(self) -> bool:
        wanted = {topic.replace("mention", "event") for topic in self.settings["subscribe"]}
        return bool(self.venue.sockets[max(self.venue.sockets)].topics == wanted)

    def _disagreement(self) -> str | None:
        ledger, truth = self.books.database, self.venue.exchange.liability_of(WALLET)
        stored = ledger.snapshot(self.name, 0)
        counted = {self.maker.liability_micros, sum(f.liability_micros for f in stored.fills)}
        if counted != {truth} or stored.quotes or ledger.journalled(self.name):
            return "counted liability is not the venue's"
        if self.maker._book.shadows:
            return "closed quotes still count against the finer limits"
        if truth and self.seed % 3 == 0:  # these seeds see every position to its end
            return "positions did not settle"
        return self.judge.disagreement() or leftovers(self.maker._quotes)
