"""What Longshot's HTTP routes show of positions, balances and outcomes, and how late."""

import itertools
from typing import Any

from quotewire.testing._longshot.auction import Position
from quotewire.testing._longshot.exchange import Exchange
from quotewire.testing._longshot.markets import Market
from quotewire.testing._world.venue import Refusal, Venue

BALANCE_MICROS = 1_000_000_000_000
_OUTCOMES = {"up": "YES", "down": "NO"}


class Books:
    def __init__(self, venue: Venue, exchange: Exchange) -> None:
        self._venue, self._exchange, self._habits = venue, exchange, exchange.habits

    # Balances are always current.

    def reserved(self, wallet: str) -> int:
        held = sum(_stake_of(p, wallet) for p in self._positions(wallet) if p.winner is None)
        bids = self._exchange.live_bids(wallet) if self._habits.reserves_quotes else []
        return held + sum(bid.liability(bid.max_fill) for _, bid in bids)

    def available(self, wallet: str) -> int:
        profit = sum(_profit_of(position, wallet) for position in self._positions(wallet))
        return BALANCE_MICROS + self._exchange.banked[wallet] + profit - self.reserved(wallet)

    # Lists may lag.

    def active(self, wallet: str) -> object:
        rows = [
            {
                "position_id": position.id,
                "status": "open",
                "role": "maker" if position.maker == wallet else "taker",
                "taker_address": None if position.shielded else position.taker,
                "wager_micros": str(_stake_of(position, wallet)),
                "payout_micros": str(position.payout),
                "legs": self._legs(position),
            }
            for position in self._listed(wallet)
            if self._looks_open(position)
        ]
        return {"positions": rows}

    def page(self, wallet: str, query: dict[str, str]) -> object:
        shown, limit = self._listed(wallet), min(int(query.get("limit", 50)), 100)
        if self._habits.history != "everyone":
            shown = [position for position in shown if position.taker == wallet]
            if self._habits.history == "forbidden" and not shown:
                raise Refusal(403, "takers only")
        # The cursor is a position in the whole history, so that a page holds still as rows change.
        older = reversed(range(min(int(query.get("cursor", len(shown))), len(shown))))
        wanted = (n for n in older if "status" not in query or self._looks_open(shown[n]))
        rows = [(n, shown[n]) for n in itertools.islice(wanted, limit + 1)]
        page, partial = rows[:limit], self._venue._chance(self._venue.faults.partial)
        return {
            "positions": [self._row(p, wallet) for n, p in page if not (partial and n % 2)],
            "next_cursor": str(page[-1][0]) if len(rows) > limit else None,
            "partial": partial,
        }

    def detail(self, wallet: str, position: Position) -> object:
        served = wallet == position.maker and self._habits.history == "everyone"
        if not served and wallet != position.taker:
            raise Refusal(403, "not your position")
        if position.created_at_ms > self._as_of_ms():
            raise Refusal(404, "not found")
        return self._row(position, wallet) | {"legs": self._legs(position)}

    # Public outcomes may come from a cache.

    def standing(self, market: Market) -> dict[str, Any]:
        as_of_ms = self._venue.now.wall_ms - int(1000 * self._habits.market_cache)
        outcome = self._exchange.markets.outcome(market, as_of_ms)
        if outcome is None:
            status = "OPEN" if as_of_ms < market.end_ms else "DISPUTED"
        else:
            status = "VOIDED" if outcome == "voided" else "RESOLVED"
        fields = {"status": status, "resolution_time_ms": market.end_ms}
        return fields | {"resolved_outcome": _OUTCOMES.get(outcome or "")}

    def recent_resolutions(self, query: dict[str, str]) -> object:
        markets, now_ms = self._exchange.markets, self._venue.now.wall_ms
        asset, seconds = query["asset"], int(query["duration_secs"])
        rows = []
        for back in range(1, min(int(query.get("limit", 8)), 50) + 1):
            market = markets.window(asset, seconds, now_ms - 1000 * seconds * back)
            if not markets.has_path_to(market.end_ms):
                break
            if outcome := self.standing(market)["resolved_outcome"]:
                row = {"market_id": market.id, "outcome": outcome}
                rows.append(row | {"resolved_at_ms": markets.fate(market)[0]})
        return {"asset": asset, "duration_secs": seconds, "resolutions": rows}

    def _as_of_ms(self) -> int:
        return self._venue.now.wall_ms - int(1000 * self._habits.list_lag)

    def _looks_open(self, position: Position) -> bool:
        return position.resolved_at_ms is None or position.resolved_at_ms > self._as_of_ms()

    def _positions(self, wallet: str) -> list[Position]:
        return [p for p in self._exchange.positions.values() if wallet in (p.maker, p.taker)]

    def _listed(self, wallet: str) -> list[Position]:
        as_of_ms = self._as_of_ms()
        return [p for p in self._positions(wallet) if p.created_at_ms <= as_of_ms]

    def _row(self, position: Position, wallet: str) -> dict[str, Any]:
        viewer = position.taker if self._habits.takers_view else wallet
        is_open, profit = self._looks_open(position), _profit_of(position, viewer)
        unplayed = "cancelled" if position.undone else "voided"
        ending = "won" if profit > 0 else "lost" if profit else unplayed
        return {
            "id": position.id,
            "wager_micros": str(_stake_of(position, viewer)),
            "payout_micros": str(position.payout),
            "pnl_micros": None if is_open else str(profit),
            "legs_count": len(position.legs),
            "created_at_ms": position.created_at_ms,
            "resolved_at_ms": None if is_open else position.resolved_at_ms,
            "status": "open" if is_open else ending,
        }

    def _legs(self, position: Position) -> list[dict[str, Any]]:
        rows, outcomes = [], self._exchange.leg_outcomes(position, self._as_of_ms())
        for index, (market, direction) in enumerate(position.legs):
            row = {"leg_index": index, "market_id": market.id, "direction": direction}
            window = {"duration_secs": market.duration_secs, "window_start_ms": market.start_ms}
            priced = {"asset": market.asset} | window if market.asset else {}
            rows.append(row | {"outcome": outcomes[index]} | priced)
        return rows


def _stake_of(position: Position, wallet: str) -> int:
    return position.liability if position.maker == wallet else position.stake


def _profit_of(position: Position, wallet: str) -> int:
    return position.maker_profit * (1 if position.maker == wallet else -1)
