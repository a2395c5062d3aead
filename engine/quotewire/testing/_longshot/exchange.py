"""Longshot behind the gateway: takers, rival makers, auctions and settlement."""

from collections import Counter
from collections.abc import Callable
from random import Random
from typing import Any

from quotewire.testing._longshot.auction import Auction, Bid, Position
from quotewire.testing._longshot.habits import LongshotHabits
from quotewire.testing._longshot.markets import EVENT_IDS, Leg, Markets
from quotewire.testing._longshot.path import ASSETS
from quotewire.testing._world.venue import Venue

KEEP_AUCTIONS_FOR = 900.0
SHARP_SHARE = 0.25
SHARP_EDGE = 1.02  # a sharp taker trades only at this multiple of fair odds
RIVAL_MARGINS = (0.015, 0.08)
CASUAL_TAKERS = [f"0x{0xCA:02x}{number:038x}" for number in range(20)]
SHARP_TAKER = "0x" + "5a" * 20


class Exchange:
    def __init__(
        self,
        venue: Venue,
        habits: LongshotHabits,
        markets: Markets,
        rivals: int,
        broadcast: Callable[[str], None],
    ) -> None:
        self.habits = habits
        self.markets = markets
        self.auctions: dict[str, Auction] = {}
        self.positions: dict[str, Position] = {}  # oldest first; rivals' are not kept
        self.banked: Counter[str] = Counter()  # makers' profit on positions that are forgotten
        self._venue = venue
        self._rivals = rivals
        self._broadcast = broadcast
        self._open: dict[str, Auction] = {}
        # Its own generator, so that the same takers come whatever the makers do.
        self._rng = Random(venue.rng.random())

    def live_bids(self, wallet: str) -> list[tuple[Auction, Bid]]:
        return [(each, each.bids[wallet]) for each in self._open.values() if wallet in each.bids]

    def liability_of(self, wallet: str) -> int:
        """The most this maker can lose: open positions, and quotes in undecided auctions."""
        wallet = wallet.lower()
        bids = (bid for _, bid in self.live_bids(wallet))
        held = (p for p in self.positions.values() if p.maker == wallet and p.winner is None)
        return sum(bid.liability(bid.max_fill) for bid in bids) + sum(p.liability for p in held)

    def drop_bids_of(self, socket: int) -> None:
        for auction in self._open.values():
            auction.bids = {key: bid for key, bid in auction.bids.items() if bid.socket != socket}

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
                event = self.markets.by_id(rng.choice(EVENT_IDS), now_ms)
                if self.markets.traded.get(event.id, event) == event:  # an event happens once
                    legs[0] = (event, "up")
        fair = 10_000 / max(self.markets.chance(legs, now_ms), 1e-6)
        auction = self.open_auction(
            SHARP_TAKER if sharp else rng.choice(CASUAL_TAKERS),
            rng.choice((1, 2, 5, 10, 20)) * 1_000_000,
            int(fair * SHARP_EDGE) if sharp else 10_001,
            legs,
            order_type=rng.choice((1, 2)),
            shielded=rng.random() < 0.3,
        )
        auction.is_estimate = self._venue._chance(self.habits.estimates)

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
        venue, window_ms = self._venue, self.habits.rfq_window_ms
        expires_at_ms = venue.now.wall_ms + window_ms
        for market, _ in legs:
            self.markets.note_trade(market)
        auction = Auction(
            venue.new_uuid(), taker, wager, min_odds, legs, order_type, shielded, expires_at_ms
        )
        self.auctions[auction.id] = self._open[auction.id] = auction
        for number in range(self._rivals):
            odds = self.rival_odds(legs)
            if 10_000 < odds <= 10_000_000:
                auction.bids[f"rival {number}"] = Bid(f"rival {number}", odds, wager)
        venue.after((window_ms + 1) / 1000 + self.habits.finalizing, lambda: self._decide(auction))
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
        if auction.is_estimate:
            auction.status = "cancelled"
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
        self.add_position(position)
        if venue._chance(self.habits.undone):
            venue.after(venue.rng.uniform(1, 20), lambda: self._undo(position))
        terms = {"fill_amount": str(stake), "fill_odds": bid.odds, "filled_at_ms": now_ms}
        self._report(auction, bid, "filled", position_id=position.id, **terms)

    def add_position(self, position: Position) -> None:
        self.positions[position.id] = position
        for final_ms in {self.markets.fate(market)[0] for market, _ in position.legs}:
            wait = max(final_ms - self._venue.now.wall_ms, 0) / 1000 + self.habits.settlement_delay
            self._venue.after(wait, lambda: self._review(position))

    def forget(self, position: Position) -> None:
        self.banked[position.maker] += self.positions.pop(position.id).maker_profit

    def leg_outcomes(self, position: Position, at_ms: int) -> list[str]:
        """The taker's."""
        names = {None: "pending", "voided": "voided"}
        results = [(self.markets.outcome(market, at_ms), way) for market, way in position.legs]
        return [names.get(result, "won" if result == way else "lost") for result, way in results]

    def _review(self, position: Position) -> None:
        if position.winner is not None:
            return
        habits, now_ms = self.habits, self._venue.now.wall_ms
        outcomes = set(
            self.leg_outcomes(position, now_ms + 1 - int(1000 * habits.settlement_delay))
        )
        if outcomes == {"voided"} or ("voided" in outcomes and habits.voided_leg == "refunds"):
            position.winner = "nobody"
        elif "lost" in outcomes and (habits.settles_early or "pending" not in outcomes):
            position.winner = "maker"
        elif "pending" not in outcomes:
            lost = "voided" in outcomes and habits.voided_leg == "loses"
            position.winner = "maker" if lost else "taker"
        position.resolved_at_ms = now_ms if position.winner else None

    def _undo(self, position: Position) -> None:
        now_ms = self._venue.now.wall_ms
        if set(self.leg_outcomes(position, now_ms)) == {"pending"}:
            position.winner, position.undone, position.resolved_at_ms = "nobody", True, now_ms

    def _report(self, auction: Auction, bid: Bid, status: str, **fields: Any) -> None:
        if bid.socket is not None:
            nulls = dict.fromkeys(
                ("position_id", "fill_amount", "fill_odds", "filled_at_ms", "reason")
            )
            frame = {"type": "quote_result", "request_id": auction.id, "quote_id": bid.quote_id}
            socket = bid.socket
            if self.habits.results_follow_wallet:
                peers = self._venue.sockets.items()
                socket = max((n for n, peer in peers if peer.wallet == bid.wallet), default=socket)
            self._venue.send_unreliably(
                socket, frame | {"status": status} | nulls | fields | bid.echo
            )
