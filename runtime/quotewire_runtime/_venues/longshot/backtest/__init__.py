"""Longshot's simulator, on the user's prices and with takers who know what they are doing."""

from collections.abc import Callable, Iterator
from functools import partial
from random import Random

from quotewire import HttpReply, HttpRequest, testing
from quotewire.testing import FeedVenue, LongshotVenue
from quotewire.testing._host import ASSETS, Auction, Exchange, InventedPath, Leg
from quotewire_runtime._venues.longshot.backtest.markets import RecordedMarkets
from quotewire_runtime._venues.longshot.backtest.takers import KINDS, Takers
from quotewire_runtime._venues.longshot.settings import Settings
from quotewire_runtime._venues.simulated import Backtester, Bet, Contest, PriceRow, Table

MIX = ("casual", "casual", "selective", "fast")
WALLETS_OF_A_KIND = 20
WAGERS = (1, 2, 5, 10, 20)  # USDC
RIVAL_MARGINS = (0.03, 0.15)
STUDY_SECONDS = 120  # of prices, before anyone bets
AFTER_THE_PRICES = 0.005  # so that each second's price reaches the maker before its RFQs
KEEP_POSITIONS_FOR = 300.0  # after they settle, for the maker to read


class ParlayBacktester(Backtester):
    assets, takers, settles_within = ASSETS, tuple(KINDS), 5.0

    def invent_prices(self, seed: int, first_ms: int, last_ms: int) -> Iterator[PriceRow]:
        path = InventedPath(Random(f"{seed} prices"))
        return ((at_ms, path.step()) for at_ms in range(first_ms, last_ms + 1, 1000))

    def simulators(self, section: Settings, contest: Contest) -> list[testing.Venue]:
        venue = _Venue(section.version or 2, contest)
        return [venue, _Feed(venue)]

    def settings(self, section: Settings, written: Table) -> Table:
        if section.limits.total is not None:
            return written
        return written | {"limits": {**(written.get("limits") or {}), "total": 10**9}}


class _Venue(LongshotVenue):
    def __init__(self, version: int, contest: Contest) -> None:
        self._contest = contest
        rates = {"rfqs_per_second": contest.rfqs_per_second, "quotes_per_second": 10**6}
        super().__init__(version, seed=contest.seed, rivals=contest.rivals, allowed=None, **rates)

    def _new_exchange(self, rng: Random, rivals: int) -> Exchange:
        return _Exchange(self, self._contest, self._broadcast)

    def http(self, request: HttpRequest) -> HttpReply:
        if request.url.startswith("/v1/price-markets/"):  # its strikes are the feed's own prices
            return HttpReply(request.id, 404)
        return super().http(request)


class _Feed(FeedVenue):
    """The file's prices and no others, so that a gap in it is a silence."""

    _markets: RecordedMarkets

    def _prices(self) -> dict[str, float]:
        self._markets.prices(self.now.wall_ms)
        return self._markets.fresh

    def _publish(self, prices: dict[str, float], at_ms: int) -> None:
        self._shown = prices
        for socket, topics in self.sockets.items():
            if topics and prices:
                self._send_mids(socket)


class _Exchange(Exchange):
    markets: RecordedMarkets

    def __init__(self, venue: _Venue, contest: Contest, broadcast: Callable[[str], None]) -> None:
        markets = RecordedMarkets(venue.habits, contest)
        super().__init__(venue, venue.habits, markets, contest.rivals, broadcast)
        self._on_bet = contest.on_bet
        self._takers = Takers(markets, self._rng, contest.last_ms)
        self._rivals_chance = 1.0  # of the auction that is opening
        self._kinds: dict[str, str] = {}  # by auction

    def invent_order(self) -> None:
        wait = (1000 - self._venue.now.wall_ms % 1000) / 1000 + AFTER_THE_PRICES
        self._venue.after(wait, self._place_order)

    def rival_odds(self, legs: list[Leg]) -> int:
        return int(10_000 * (1 - self._rng.uniform(*RIVAL_MARGINS)) / self._rivals_chance)

    def _place_order(self) -> None:
        rng, markets, now_ms = self._rng, self.markets, self._venue.now.wall_ms
        markets.prices(now_ms)
        kind = rng.choice(MIX)
        if markets.history.seconds < STUDY_SECONDS or not (
            order := self._takers.order(kind, now_ms)
        ):
            return
        # Rivals know what the taker knows, so they take only casual bets from us.
        self._rivals_chance = order.chance
        wallet = f"0x{MIX.index(kind) + 1:02x}{rng.randrange(WALLETS_OF_A_KIND):038x}"
        wager, least_odds = rng.choice(WAGERS) * 10**6, round(10_000 * order.least_odds)
        auction = self.open_auction(
            wallet, wager, least_odds, order.legs, order_type=rng.choice((1, 2))
        )
        self._kinds[auction.id] = kind

    def _decide(self, auction: Auction) -> None:
        super()._decide(auction)
        kind, venue = self._kinds.pop(auction.id), self._venue
        ours = next((bid for bid in auction.bids.values() if bid.socket is not None), None)
        if ours is None:
            return
        stake = sum(share for bid, share in auction.winners() if bid is ours)
        wait = (max(market.end_ms for market, _ in auction.legs) - venue.now.wall_ms) / 1000 + 1
        venue.after(wait, partial(self._score, kind, auction, ours.odds, stake))
        if stake:
            position = next(reversed(self.positions.values()))
            venue.after(wait + KEEP_POSITIONS_FOR, partial(self.forget, position))

    def _score(self, kind: str, auction: Auction, odds: int, stake: int) -> None:
        now_ms = self._venue.now.wall_ms
        outcomes = [(self.markets.outcome(market, now_ms), way) for market, way in auction.legs]
        wins: bool | None = all(outcome == way for outcome, way in outcomes)
        profit = stake - stake * odds // 10_000 if wins else stake
        if any(outcome == "voided" for outcome, _ in outcomes):
            wins, profit = None, 0
        self._on_bet(Bet(kind, auction.expires_at_ms, now_ms, odds / 10_000, wins, stake, profit))
