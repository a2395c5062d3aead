"""Longshot's auctions and positions. The venue publishes no selection rule; this one is ours."""

import base64
from dataclasses import dataclass, field
from typing import Any

from quotewire.testing._longshot.markets import Leg
from quotewire.testing._longshot.path import ASSETS


@dataclass
class Bid:
    wallet: str
    odds: int
    max_fill: int
    quote_id: str = ""
    socket: int | None = None  # None for a rival
    echo: dict[str, Any] = field(default_factory=dict)

    def liability(self, fill: int) -> int:
        return fill * self.odds // 10_000 - fill


@dataclass
class Position:
    id: str
    maker: str
    taker: str
    stake: int
    payout: int
    legs: list[Leg]
    created_at_ms: int
    shielded: bool = False
    winner: str | None = None  # "maker", "taker" or "nobody"
    resolved_at_ms: int | None = None
    undone: bool = False

    @property
    def liability(self) -> int:
        return self.payout - self.stake

    @property
    def maker_profit(self) -> int:
        return {"maker": self.stake, "taker": -self.liability}.get(self.winner or "", 0)


@dataclass
class Auction:
    id: str
    taker: str
    wager: int
    min_odds: int
    legs: list[Leg]
    order_type: int
    shielded: bool
    expires_at_ms: int
    status: str = "pending"
    bids: dict[str, Bid] = field(default_factory=dict)
    seen_quotes: set[tuple[str, bytes]] = field(default_factory=set)
    filled: int = 0
    payout: int = 0
    is_estimate: bool = False

    def winners(self) -> list[tuple[Bid, int]]:
        """Best odds first, then first come. A fill-or-kill order takes all or nothing."""
        left, fills = self.wager, []
        for bid in sorted(self.bids.values(), key=lambda bid: -bid.odds):
            if left and bid.odds >= self.min_odds:
                fills.append((bid, min(bid.max_fill, left)))
                left -= fills[-1][1]
        return [] if left and self.order_type == 2 else fills

    def encode(self, version: int) -> str:
        def number(value: int, size: int = 1) -> bytes:
            return value.to_bytes(size, "little")

        data = bytes.fromhex(self.id.replace("-", ""))
        data += number(self.wager, 8) + number(self.expires_at_ms, 8)
        data += bytes(24) if self.shielded else bytes([1, 0, 0, 0]) + bytes.fromhex(self.taker[2:])
        data += bytes([self.order_type, len(self.legs), 2 if version == 2 else 0]) + bytes(5)
        for index, (market, direction) in enumerate(self.legs):
            data += number(market.id, 8) + number(market.start_ms, 8)
            data += bytes([0 if market.asset else version, direction == "down", index])
            data += number(ASSETS.index(market.asset or "BTC")) + number(market.duration_secs, 4)
        size = 280 if version == 2 else 256
        return base64.b64encode(data + bytes(size - len(data))).decode().rstrip("=")
