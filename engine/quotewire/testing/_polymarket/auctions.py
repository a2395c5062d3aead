"""An RFQ's life: quotes, the choice among them, last looks, and execution."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from quotewire.testing._polymarket import chain

if TYPE_CHECKING:
    from quotewire.testing._polymarket.venue import PolymarketVenue

M = 10**6
RIVAL = "rival"
LONG_RETRY = 240  # seconds


@dataclass(eq=False)
class Bid:
    id: str
    wallet: str
    price: int
    size: int
    identity: dict[str, Any] = field(default_factory=dict)
    fill: int = 0  # once it has been chosen
    decision: str | None = None
    is_asked: bool = False
    is_untold: bool = False  # its match was kept from an open socket
    is_missed: bool = False  # its maker's socket has gone, and it is retried for minutes


@dataclass(eq=False)
class Auction:
    id: str
    taker: str
    legs: tuple[int, ...]
    direction: str
    value: int
    deadline_ms: int
    accepts: bool
    bids: list[Bid] = field(default_factory=list)
    state: str = "quoting"  # then accepting, looking, executing, over

    @property
    def token(self) -> int:
        """That which a maker buys."""
        return chain.yes_token(self.legs) + (self.direction == "BUY")

    def cost(self, bid: Bid, size: int) -> int:
        return -(-size * (M - bid.price if self.direction == "BUY" else bid.price) // M)

    def combo(self) -> dict[str, Any]:
        yes = chain.yes_token(self.legs)
        return {
            "rfq_id": self.id,
            "leg_position_ids": list(map(str, self.legs)),
            "condition_id": chain.condition_id(yes),
            "yes_position_id": str(yes),
            "no_position_id": str(yes + 1),
            "direction": self.direction,
            "side": "YES",
        }


@dataclass(eq=False)
class Trade:
    auction: Auction
    bid: Bid
    token: int
    size: int
    cost: int
    tx_hash: str
    at_ms: int
    is_paid_out: bool = False


class Auctions:
    def __init__(self, venue: "PolymarketVenue", rivals: int) -> None:
        self.live: dict[str, Auction] = {}
        self.trades: list[Trade] = []  # of real makers
        self.broadcast: list[dict[str, Any]] = []  # the latest few
        self.rivals = rivals
        self._venue = venue

    def at_risk(self, wallet: str) -> list[tuple[Auction, Bid, int]]:
        """What it has paid for unresolved combos, and the most that its quotes may yet cost."""
        markets = self._venue.markets
        risks = [
            (trade.auction, trade.bid, trade.cost)
            for trade in self.trades
            if trade.bid.wallet == wallet and markets.resolved_ms(trade.auction.legs) is None
        ]
        return risks + self.promised(wallet)

    def payout_of(self, trade: Trade) -> int:
        yes = self._venue.markets.value(trade.auction.legs)
        return int(trade.size * (1 - yes if trade.token % 2 else yes))

    def promised(self, wallet: str) -> list[tuple[Auction, Bid, int]]:
        return [
            (each, bid, each.cost(bid, bid.fill or bid.size))
            for each in self.live.values()
            for bid in each.bids
            if bid.wallet == wallet
        ]

    def open(self, auction: Auction) -> None:
        venue, rng = self._venue, self._venue.rng
        self.live[auction.id] = auction
        is_buy = auction.direction == "BUY"
        for _ in range(self.rivals if auction.accepts else 0):
            edge = rng.uniform(0.02, 0.3) * (1 if is_buy else -1)
            price = min(max(round(M * venue.markets.value(auction.legs) * (1 + edge)), 1), M - 1)
            whole = auction.value * M // price if is_buy else auction.value
            auction.bids.append(Bid("", RIVAL, price, int(whole * rng.choice((1, 1, 0.4))) + 1))
        size = {"unit": "notional" if is_buy else "shares", "value_e6": str(auction.value)}
        frame = {"type": "RFQ_REQUEST", "requestor_public_id": auction.taker, **auction.combo()}
        venue.tell_all(frame | {"requested_size": size, "submission_deadline": auction.deadline_ms})
        seconds = (auction.deadline_ms - venue.now.wall_ms) / 1000
        venue.after(seconds, partial(self._choose, auction))

    def decide(self, auction: Auction, bid: Bid, decision: str) -> None:
        bid.decision = decision
        if decision == "DECLINE":
            self._end(auction)
        elif all(each.decision for each in auction.bids if each.is_asked):
            self._venue.after(0, partial(self._execute, auction))

    def _choose(self, auction: Auction) -> None:
        venue, is_buy = self._venue, auction.direction == "BUY"
        bids = auction.bids if venue.habits.ties == "first" else auction.bids[::-1]
        left = auction.value if venue.habits.value_is_net or not is_buy else auction.value * 0.98
        for bid in sorted(bids, key=lambda bid: bid.price if is_buy else -bid.price):
            bid.fill = min(bid.size, int(left * M // bid.price) if is_buy else int(left))
            bid.fill *= bid.fill >= min(bid.size, M // 100)
            left -= bid.fill * bid.price / M if is_buy else bid.fill
        auction.bids, auction.state = [bid for bid in auction.bids if bid.fill], "accepting"
        then = self._accept if auction.accepts and auction.bids else self._end
        venue.after(venue.rng.uniform(0.1, venue.habits.accept_seconds), partial(then, auction))

    def _accept(self, auction: Auction) -> None:
        venue, auction.state = self._venue, "looking"
        asked = [bid for bid in auction.bids if bid.wallet != RIVAL and venue.habits.last_look]
        if not asked:
            return self._execute(auction)
        for bid in asked:
            bid.is_asked = True
            terms = {"fill_size_e6": str(bid.fill), "price_e6": str(bid.price)}
            frame = {"type": "RFQ_CONFIRMATION_REQUEST", "quote_id": bid.id, **bid.identity}
            frame |= auction.combo() | terms | {"confirm_by": venue.now.wall_ms + 1000}
            venue.tell(bid.wallet, frame)
        return venue.after(1, lambda: self._end(auction) if auction.state == "looking" else None)

    def _execute(self, auction: Auction) -> None:
        venue, rng = self._venue, self._venue.rng
        if auction.state != "looking":
            return
        if not auction.bids or any(
            auction.cost(bid, bid.fill) > venue.cash_of(bid.wallet)
            for bid in auction.bids
            if bid.wallet != RIVAL
        ):
            self._end(auction)
            return
        auction.state = "executing"
        self._update(auction, "MATCHED")
        luck, wait = rng.random(), rng.uniform(0.5, 2)
        if luck < 2 * venue.habits.failure_rate:
            venue.after(wait, partial(self._update, auction, "RETRYING", self._new_hash()))
            wait += rng.uniform(1, venue.habits.retry_seconds)
        then = self._fail if luck < venue.habits.failure_rate else self._mine
        venue.after(wait, partial(then, auction))
        venue.after(LONG_RETRY, partial(self._note_who_left, auction))

    def _note_who_left(self, auction: Auction) -> None:
        """A maker whose socket has gone may have missed the match, and no list shows it yet."""
        latest = {login.wallet: login.identity for login in self._venue.sockets.values()}
        for bid in auction.bids if auction.state == "executing" else ():
            bid.is_missed |= latest.get(bid.wallet) is not bid.identity

    def _fail(self, auction: Auction) -> None:
        self._update(auction, "FAILED")
        self._end(auction)

    def _mine(self, auction: Auction) -> None:
        venue, tx_hash, now_ms = self._venue, self._new_hash(), self._venue.now.wall_ms
        for bid in (bid for bid in auction.bids if bid.wallet != RIVAL):
            cost = auction.cost(bid, bid.fill)
            self.trades.append(Trade(auction, bid, auction.token, bid.fill, cost, tx_hash, now_ms))
            venue.cash[bid.wallet] = venue.cash_of(bid.wallet) - cost
        self._end(auction)
        self._update(auction, "MINED", tx_hash)
        venue.after(1, partial(self._update, auction, "CONFIRMED", tx_hash))
        size = sum(bid.fill for bid in auction.bids)
        price = sum(bid.fill * bid.price for bid in auction.bids) // size
        frame = {key: it for key, it in auction.combo().items() if not key.endswith("position_id")}
        frame |= {"type": "RFQ_TRADE", "requester_id": auction.taker, "executed_at": now_ms}
        frame |= {"price_e6": str(price), "size_e6": str(size)}
        self.broadcast = [*self.broadcast[-4:], frame]
        if venue.habits.broadcasts != "never":
            venue.tell_all(frame)

    def _update(self, auction: Auction, status: str, tx_hash: str | None = None) -> None:
        frame = {"type": "RFQ_EXECUTION_UPDATE", "rfq_id": auction.id, "status": status}
        for bid in auction.bids:
            is_told = self._venue.tell(
                bid.wallet, frame | ({"tx_hash": tx_hash} if tx_hash else {})
            )
            bid.is_untold |= status == "MATCHED" and not is_told

    def _end(self, auction: Auction) -> None:
        auction.state = "over"
        self.live.pop(auction.id, None)

    def _new_hash(self) -> str:
        return f"0x{self._venue.rng.getrandbits(256):064x}"
