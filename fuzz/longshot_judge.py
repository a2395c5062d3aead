"""Holds what the bot counts, books and halts on against Longshot's own books."""

import math
from collections import Counter

from fuzz import cast
from fuzz.source import require
from quotewire import Commitment, Event, events
from quotewire.longshot import Limits
from quotewire.testing import LongshotVenue
from quotewire.testing._longshot.auction import Auction, Position

DAY_MS = 86_400_000
ALLOWED_REFUSALS = {  # delays cause these
    *("accepted", "rfq_expired", "rate_limit"),
    "RFQ not found or no longer accepting quotes",
}
NOTICED_WITHIN_MS = 720_000  # a loss stops quoting by then, even if it cannot be read
WALLET = cast.MAKER.address.lower()


class Judge:
    """Outlives the bot's crashes. It knows of fills and settlements only through events."""

    def __init__(self, venue: LongshotVenue, limits: Limits) -> None:
        self.crowd: set[str] = set()  # positions that settle together, for a net of zero
        self._venue, self._limits = venue, limits
        self._positions = venue.exchange.positions
        self._fills: dict[str, Commitment] = {}
        self._settled: dict[str, events.Settled] = {}
        self._reported_day = self._forgiven = 0

    def on_restart(self, stored: dict[str, str | None]) -> None:
        """Takes each stored fill's outcome. What was not committed may be booked again."""
        self._fills = {key: fill for key, fill in self._fills.items() if key in stored}
        self._settled = {key: each for key, each in self._settled.items() if stored.get(key)}

    def on_event(self, event: Event) -> None:
        if isinstance(event, events.Filled):
            require(event.fill.id not in self._fills, "a fill was booked twice")
            self._fills[event.fill.id] = event.fill
        elif isinstance(event, events.FillAmended):
            del self._fills[event.id]
            self._fills[event.fill.id] = event.fill
        elif isinstance(event, events.Settled):
            require(event.id not in self._settled, "a fill was settled twice")
            self._settled[event.id] = event
        elif isinstance(event, events.Halted) and event.reason.startswith("daily_loss"):
            require(self._has_cause(), "a halt without true cause")
            self._reported_day = self._today()
        elif isinstance(event, events.Resumed) and self._reported_day == self._today():
            self._forgiven = self._booked_loss()

    def on_quote(self) -> None:
        limit, now_ms = self._limits.daily_loss, self._venue.now.wall_ms
        if limit is None or now_ms % DAY_MS < 2000:  # v1 tells the time to the second
            return
        reported, loss = self._reported_day == self._today(), self._booked_loss()
        require(
            loss < limit or (reported and loss <= self._forgiven), "a quote past the daily loss"
        )
        plain_loss = -sum(
            position.maker_profit
            for position in self._positions.values()
            if position.resolved_at_ms
            and self._last_end_ms(position) // DAY_MS == self._today()
            and (position.maker_profit > 0 or position.resolved_at_ms < now_ms - NOTICED_WITHIN_MS)
        )
        require(reported or plain_loss < limit, "the daily loss went unnoticed")

    def check_limits(self, counted: int) -> None:
        exchange = self._venue.exchange
        risks: list[tuple[Auction | Position, int]] = [
            *((p, p.liability) for p in self._positions.values() if p.winner is None),
            *((each, bid.liability(bid.max_fill)) for each, bid in exchange.live_bids(WALLET)),
        ]
        sums = {
            name: Counter[object]() for name in ("total", "per_market", "per_asset", "per_taker")
        }
        for item, liability in risks:
            sums["total"][None] += liability
            if item.id in self.crowd:
                continue
            sums["per_taker"][None if item.shielded else item.taker] += liability
            for leg in {(market.id, way) for market, way in item.legs}:
                sums["per_market"][leg] += liability
            for asset in {market.asset for market, _ in item.legs} - {None}:
                sums["per_asset"][asset] += liability
        require(counted >= sums["total"][None], "less is counted than is at risk")
        for name, used in sums.items():
            cap = getattr(self._limits, name) or math.inf
            require(max(used.values(), default=0) <= cap, f"the {name} limit was passed")
        refusals = {name for name in self._venue.counts if not name.isupper()} - ALLOWED_REFUSALS
        require(not refusals, f"the venue refused a quote: {refusals}")

    def disagreement(self) -> str | None:
        """Once all is quiet: every fill and outcome is right, or is a worst case with a cause."""
        hidden = self._venue.habits.history != "everyone"
        assumed = [self._settled.get(key) for key in self._fills if key not in self._positions]
        if assumed and not hidden:
            return "a fill was made up although the history is served"
        if not all(each and each.estimated and each.profit_micros <= 0 for each in assumed):
            return "a fill that the venue never made is not shown as a worst case"
        unseen = [p for key, p in self._positions.items() if key not in self._fills]
        unseen_losses = sum(min(position.maker_profit, 0) for position in unseen)
        if sum(each.profit_micros for each in assumed if each) > unseen_losses:
            return "a loss was not booked"
        for key, position in self._positions.items():
            if key not in self._fills:
                if not hidden and position.winner != "nobody":
                    return "a fill was lost"
            elif position.winner and key not in self._settled:
                return "a settlement was not booked"
            elif key in self._settled and (problem := self._misjudged(position, hidden)):
                return problem
        return None

    def _misjudged(self, position: Position, hidden: bool) -> str | None:
        settled, markets = self._settled[position.id], self._venue.markets
        fates = [markets.fate(market) for market, _ in position.legs]
        if position.resolved_at_ms is None:
            return "an open position was settled"
        if position.undone and hidden:
            return None  # nothing public tells this from a bet that ran its course
        if getattr(settled, "estimated", False):
            if not (hidden or any(voided for _, voided in fates)):
                return "an outcome that could be known is an estimate"
            if settled.profit_micros > position.maker_profit:
                return "an estimate is not the worst case"
        elif settled.profit_micros != position.maker_profit:
            return "realised profit is not the venue's"
        if not hidden and abs(settled.at_ms - position.resolved_at_ms) > 60_000:
            return "a settlement has the wrong time"
        return None

    def _has_cause(self) -> bool:
        """Estimates count as booked, since `disagreement` holds them to their causes."""
        loss = self._booked_loss(slack_ms=2000)
        for key in self.crowd - self._settled.keys():
            loss -= self._positions[key].maker_profit
        return loss >= (self._limits.daily_loss or math.inf)

    def _booked_loss(self, slack_ms: int = 0) -> int:
        now_ms = self._venue.now.wall_ms
        days = {now_ms // DAY_MS, (now_ms - slack_ms) // DAY_MS}
        settled = self._settled.values()
        return max(-sum(s.profit_micros for s in settled if s.at_ms // DAY_MS == d) for d in days)

    def _today(self) -> int:
        return self._venue.now.wall_ms // DAY_MS

    def _last_end_ms(self, position: Position) -> int:
        return min(max(market.end_ms for market, _ in position.legs), position.resolved_at_ms or 0)
