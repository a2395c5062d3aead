"""Longshot behind the gateway: takers, rival makers, auctions and settlement."""

from collections.abc import Callable
from random import Random
from typing import Any

from quotewire.testing._auction import Auction, Bid, Position
from quotewire.testing._markets import ASSETS, EVENT_IDS, Leg, Markets
from quotewire.testing._venue import Venue

RFQ_WINDOW_MS = 500
SETTLEMENT_DELAY = 2.0
KEEP_AUCTIONS_FOR = 900.0
SHARP_SHARE = 0.25
SHARP_EDGE = 1.02  # a sharp taker trades only at this multiple of fair odds
RIVAL_MARGINS = (0.015, 0.08)
CASUAL_TAKERS = [f"0x{0xCA:02x}{number:038x}" for number in range(20)]
SHARP_TAKER = "0x" + "5a" * 20


class Exchange:
    def __init__(
        self, venue: Venue, markets: Markets, rivals: int, broadcast: Callable[[str], None]
    ) -> None:
        self.markets = markets
        self.auctions: dict[str, Auction] = {}
        self.positions: dict[str, Position] = {}  # oldest first; rivals' are not kept
        self._venue = venue
        self._rivals = rivals
        self._broadcast = broadcast
        self._open: dict[str, Auction] = {}
        # Its own generator, so that the same takers come whatever the makers do.
        self._rng = Random(venue.rng.random())

    def liability_of(self, wallet: str) -> int:
        """The most this maker can lose: open positions, and quotes in undecided auctions."""
        wallet = wallet.lower()
        bids = filter(None, (auction.bids.get(wallet) for auction in self._open.values()))
        held = (p for p in self.positions.values() if p.maker == wallet and p.winner is None)
        return sum(bid.liability(bid.max_fill) for bid in bids) + sum(p.liability for p in held)

    def invent_order(self) -> None:
        rng, now_ms = self._rng, self._venue.now.wall_ms
        sharp = rng.random() < SHARP_SHARE
        duration = rng.choice((60, 60, 300))
        first = now_ms + 1000 * duration * rng.choice((0, 1, 1))
        legs: list[Leg] = []
        if sharp:  # same window, same way: where multiplying probabilities is most wrong
            way = rng.choice(("up", "down"))
            assets = rng.sample(ASSETS, rng.randint(2, 3))
            legs = [(self.markets.window(asset, duration, first), way) for asset in assets]
        else:
            slots = [
                (asset, first + step * 1000 * duration) for asset in ASSETS for step in range(3)
            ]
            for asset, at_ms in rng.sample(slots, rng.choice((1, 1, 2, 2, 3, 4))):
                legs.append(
                    (self.markets.window(asset, duration, at_ms), rng.choice(("up", "down")))
                )
            if rng.random() < 0.03:
                legs[0] = (self.markets.by_id(rng.choice(EVENT_IDS), now_ms), "up")
        fair = 10_000 / max(self.markets.chance(legs, now_ms), 1e-6)
        self.open_auction(
            SHARP_TAKER if sharp else rng.choice(CASUAL_TAKERS),
            rng.choice((1, 2, 5, 10, 20)) * 1_000_000,
            int(fair * SHARP_EDGE) if sharp else 10_001,
            legs,
            order_type=rng.choice((1, 2)),
            shielded=rng.random() < 0.3,
        )

    def open_auction(
        self,
        taker: str,
        wager: int,
        min_odds: int,
        legs: list[Leg],
        *,
        order_type: int = 2,
        shielded: bool = False,
    ) -> Auction:
        venue = self._venue
        expires_at_ms = venue.now.wall_ms + RFQ_WINDOW_MS
        auction = Auction(
            venue.new_uuid(), taker, wager, min_odds, legs, order_type, shielded, expires_at_ms
        )
        self.auctions[auction.id] = self._open[auction.id] = auction
        for number in range(self._rivals):
            odds = self.rival_odds(legs)
            if 10_000 < odds <= 10_000_000:
                auction.bids[f"rival {number}"] = Bid(f"rival {number}", odds, wager)
        venue.after((RFQ_WINDOW_MS + 1) / 1000, lambda: self._decide(auction))
        venue.after(KEEP_AUCTIONS_FOR, lambda: self.auctions.pop(auction.id))
        self._broadcast(auction.id)
        return auction

    def rival_odds(self, legs: list[Leg]) -> int:
        chance = max(self.markets.chance(legs, self._venue.now.wall_ms), 1e-6)
        return int(10_000 * (1 - self._rng.uniform(*RIVAL_MARGINS)) / chance)

    def why_refused(self, request_id: str, bid: Bid, terms: bytes) -> str | None:
        auction = self.auctions.get(request_id)
        if auction is None or auction.status == "cancelled":
            return "RFQ not found or no longer accepting quotes"
        payout = bid.max_fill * bid.odds // 10_000
        refusals = {
            "duplicate_quote": (bid.wallet, terms) in auction.seen_quotes,
            "rfq_expired": self._venue.now.wall_ms > auction.expires_at_ms,
            "zero_max_fill": bid.max_fill == 0,
            "max_fill_exceeds_rfq_amount": bid.max_fill > auction.wager,
            "invalid_odds": not 10_001 <= bid.odds <= 10_000_000,
            "zero_maker_liability": payout == bid.max_fill,
            "Quote maker liability outside valid range": payout >= 2**64,
        }
        return next((error for error, applies in refusals.items() if applies), None)

    def enter(self, request_id: str, bid: Bid, terms: bytes) -> None:
        auction = self.auctions[request_id]
        auction.seen_quotes.add((bid.wallet, terms))
        if earlier := auction.bids.pop(bid.wallet, None):
            self._report(auction, earlier, "not_filled", reason="replaced")
        auction.bids[bid.wallet] = bid

    def cancel(self, auction: Auction) -> bool:
        if self._open.pop(auction.id, None) is None:
            return False
        auction.status = "cancelled"
        for bid in auction.bids.values():
            self._report(auction, bid, "not_filled", reason="rfq_cancelled")
        return True

    def _decide(self, auction: Auction) -> None:
        if self._open.pop(auction.id, None) is None:
            return
        winners = auction.winners()
        auction.status = "completed" if winners else "failed" if auction.bids else "timeout"
        for bid, stake in winners:
            auction.filled += stake
            auction.payout += stake + bid.liability(stake)
            if bid.socket is not None:
                self._open_position(auction, bid, stake)
        reason = "not_selected" if winners else "rfq_not_completed"
        for bid in auction.bids.values():
            if all(bid is not winner for winner, _ in winners):
                self._report(auction, bid, "not_filled", reason=reason)

    def _open_position(self, auction: Auction, bid: Bid, stake: int) -> None:
        venue, payout = self._venue, stake + bid.liability(stake)
        now_ms = venue.now.wall_ms
        position = Position(
            venue.new_uuid(), bid.wallet, auction.taker, stake, payout, auction.legs, now_ms
        )
        position.shielded = auction.shielded
        self.positions[position.id] = position
        ends_in = (max(market.end_ms for market, _ in auction.legs) - now_ms) / 1000
        venue.after(max(ends_in, 0) + SETTLEMENT_DELAY, lambda: self._settle(position))
        terms = {"fill_amount": str(stake), "fill_odds": bid.odds, "filled_at_ms": now_ms}
        self._report(auction, bid, "filled", position_id=position.id, **terms)

    def _settle(self, position: Position) -> None:
        now_ms = position.resolved_at_ms = self._venue.now.wall_ms
        all_won = all(self.markets.result(market, now_ms) == way for market, way in position.legs)
        position.winner = "taker" if all_won else "maker"

    def _report(self, auction: Auction, bid: Bid, status: str, **fields: Any) -> None:
        if bid.socket is not None:
            nulls = dict.fromkeys(
                ("position_id", "fill_amount", "fill_odds", "filled_at_ms", "reason")
            )
            frame = {"type": "quote_result", "request_id": auction.id, "quote_id": bid.quote_id}
            self._venue.send_unreliably(
                bid.socket, frame | {"status": status} | nulls | fields | bid.echo
            )
