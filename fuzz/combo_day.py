"""A bad day at Polymarket."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from fuzz import cast
from fuzz.day import Day
from fuzz.source import require
from quotewire import Action, events, polymarket
from quotewire.signing import PresignedSigner
from quotewire.testing import PolymarketVenue

PUSD = 10**6
DAY_MS = 86_400_000
WALLET = cast.MAKER.address.lower()
LONGEST_RETRY = 900  # seconds, of any habit
FINER = ("per_market", "per_event", "per_taker")
OUR_FAULTS = ("INVALID_S", "INVALID_Q", "INVALID_M", "SIGNED_", "ORDER_", "SIZE_", "QUOTED_")


def true_sums(
    venue: PolymarketVenue, wallets: Iterable[str], execution_seconds: int = 0
) -> Counter[tuple[str, object]]:
    """By limit and by what it limits.

    A match that the venue kept from an open socket is left out. Without `execution_seconds`, so is
    one that is retried for minutes across a broken connection. Nothing shows them until they are
    mined, and the docs say so.
    """
    sums = Counter[tuple[str, object]]()
    for auction, bid, cost in (risk for it in wallets for risk in venue.auctions.at_risk(it)):
        keys: set[tuple[str, object]] = {("total", ""), ("per_taker", auction.taker)}
        for market in map(venue.markets.of, auction.legs):
            keys |= {("per_market", market.yes_id), ("per_event", market.game)}
        is_unseen = bid.is_untold or (bid.is_missed and not execution_seconds)
        sums.update(dict.fromkeys(keys, 0 if is_unseen else cost))
    return sums


def catalogued(world: Any) -> polymarket.Legs:
    legs = polymarket.Legs()
    world.add(polymarket.Catalogue(cast.API, cast.API, legs), lambda _: None)
    return legs


class ComboDay(Day):
    # Room may be in positions until they resolve, or for an hour in a match that failed unheard.
    resumes_within = agrees_within = 4500

    def _new_venue(self, kind: str, seed: int) -> Any:
        return cast.new_venue(kind, seed=seed, rfqs_per_second=0, rivals=self.rng.choice((0, 2)))

    def _choose_settings(self) -> dict[str, Any]:
        rng = self.rng
        self.limits = polymarket.Limits(
            total=rng.choice((200, 2000, 10**5)) * PUSD,
            daily_loss=rng.choice((None, None, 30 * PUSD)),
            **{name: rng.choice((None, 100 * PUSD)) for name in FINER},
        )
        self._reported_day = 0
        legs = catalogued(self.world) if self.limits.per_event else None
        self._execution_seconds = LONGEST_RETRY if self.seed % 3 == 1 else 0
        return {"limits": self.limits, "legs": legs, "execution_seconds": self._execution_seconds}

    def _process_settings(self) -> dict[str, Any]:
        return {"account": polymarket.Account(PresignedSigner(cast.MAKER_KEY, pool_size=2))}

    def _on_action(self, action: Action) -> None:
        if isinstance(action, events.Confirmed):
            require(not self.halted, "a quote was confirmed after a halt")
            self.books.writer(self.name)(action)
        elif isinstance(action, events.Halted) and not self.halted:
            require(action.reason.startswith("daily_loss"), f"a halt for {action.reason}")
            self.halted, self._reported_day = True, self._our_clock().wall_ms // DAY_MS
        elif isinstance(action, polymarket.Quoted) and self.limits.daily_loss:
            day = self._our_clock().wall_ms // DAY_MS
            is_within = -self.maker._book.profit_on(day) < self.limits.daily_loss
            require(is_within or day == self._reported_day, "a quote past the daily loss")
        super()._on_action(action)

    def _misprice(self, rfq: Any) -> object:
        return polymarket.Quote(*self.rng.choice(((0,), (10**6,), (500_000, 10**15))))

    def storm(self) -> None:
        self.venue.rfqs_per_second = self.rng.choice((1, 4))
        super().storm()

    def _mishaps(self) -> list[Callable[[], object]]:
        return [*super()._mishaps(), self._lull, self._api_outage]

    def _lull(self) -> None:
        rate, self.venue.rfqs_per_second = self.venue.rfqs_per_second, 0.05
        for _ in range(10):
            self._run(self.rng.choice((3, 40)))
        self.venue.rfqs_per_second = rate

    def _api_outage(self) -> None:
        before, self.venue.faults.http_error = self.venue.faults.http_error, 1
        self._lull()
        self.venue.faults.http_error = before

    def _check_money(self) -> None:
        sums = true_sums(self.venue, [WALLET], self._execution_seconds)
        require(self.maker.liability_micros >= sums["total", ""], "less is counted than is at risk")
        for (name, _), used in sums.items():
            require(used <= (getattr(self.limits, name) or used), f"the {name} limit was passed")
        refusals = [code for code in self.venue.counts if code.startswith(OUR_FAULTS)]
        require(not refusals, f"the venue refused a quote: {refusals}")

    def _is_subscribed(self) -> bool:
        return bool(self.venue.sockets[max(self.venue.sockets)].wallet)

    def _disagreement(self) -> str | None:
        ledger, venue = self.books.database, self.venue
        truth = sum(cost for *_, cost in venue.auctions.at_risk(WALLET))
        stored = ledger.snapshot(self.name, 0)
        counted = {self.maker.liability_micros, sum(f.liability_micros for f in stored.fills)}
        if counted != {truth} or stored.quotes or ledger.journalled(self.name):
            return "counted liability is not the venue's"
        if truth and self.seed % 3 == 0:
            return "positions did not settle"
        ended = [it for it in venue.auctions.trades if venue.markets.resolved_ms(it.auction.legs)]
        profits = [profit for *_, profit in ledger.fills(self.name) if profit is not None]
        if sum(profits) != sum(venue.auctions.payout_of(trade) - trade.cost for trade in ended):
            return "realised profit is not the venue's"
        if len(profits) + len(stored.fills) != len(venue.auctions.trades):
            return "a fill was lost, or counts twice"
        return "tables did not empty" if self.maker._quotes.open else None
