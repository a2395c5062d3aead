"""What Longshot's documents leave open. The first answer is the kindest."""

from dataclasses import dataclass

from quotewire.testing._world.habits import Habits, answers


@dataclass
class LongshotHabits(Habits):
    # Whom the list and the detail of positions serve. A maker may get 403, or no rows.
    history: str = answers("everyone", "everyone", "forbidden", "omitted")
    takers_view: bool = answers(False, True)  # of a row's wager, status and profit
    list_lag: float = answers(0.0, 5.0, 60.0)  # seconds by which lists trail the balance
    market_cache: float = answers(0.0, 35.0)
    http_rate: tuple[float, float] | None = answers(None, (10, 60), (2, 10))  # a second, burst
    token_seconds: float = answers(3600.0, 3600.0, 200.0)
    reserves_quotes: bool = answers(False, True)
    rfq_window_ms: int = answers(500, 500, 20_000)
    finalizing: float = answers(0.0, 8.0)  # seconds from an RFQ's expiry to its result
    rfq_status: bool = answers(True, True, False)  # whether a maker may ask for it
    estimates: float = answers(0.0, 0.0, 0.05)  # the share of RFQs that never get a result
    quotes_outlive_socket: bool = answers(True, True, False)
    results_follow_wallet: bool = answers(False, True)  # to a later socket
    undone: float = answers(0.0, 0.0, 0.1)  # the share of fills that the taker then refuses
    settlement_delay: float = answers(2.0, 45.0)
    settles_early: bool = answers(False, True)  # at the first lost leg
    disputed: float = answers(0.0, 0.1)  # the share of markets
    voided: float = answers(0.0, 0.1)
    voided_leg: str = answers("refunds", "wins", "loses")  # for the taker's parlay
    payout_caps: bool = answers(False, True)  # early v2 kept v1's route
    sports_closed: bool = answers(False, True)  # by a profit cap of 0
    ping_unit_ms: float | None = answers(1.0, 1000.0, 0.001, None)
    strike_delay: float = answers(0.0, 3.0)  # seconds for which a new window's strike is null
    unlisted: tuple[str, int] | None = answers(None, ("HYPE", 300))  # its look-up finds nothing
    # The price feed is another exchange's. Its gap to the venue's prices wanders about this much.
    feed_gap_bps: float = answers(0.0, -3.0, 8.0)
    feed_lag: float = answers(0.0, 0.3, 1.0)
    mids_every: int = answers(1, 2)  # seconds
