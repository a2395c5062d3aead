"""What Polymarket's documents leave open."""

from dataclasses import dataclass

from quotewire.testing._world.habits import Habits, answers


@dataclass
class PolymarketHabits(Habits):
    window_ms: int = answers(400, 1050)  # for quotes
    accept_seconds: float = answers(2, 5, 10)  # the longest that a taker thinks
    last_look: bool = answers(False, True)
    ties: str = answers("first", "last")
    value_is_net: bool = answers(True, False)  # or the taker's fee comes out of it
    sockets_per_wallet: int = answers(100, 100, 1)  # a further login closes the oldest
    drop_cancels: bool = answers(False, True)
    cancel_binds: bool = answers(True, False)  # once the quote has been chosen
    second_quote: str = answers("refused", "replaces")
    quotes_lock_cash: bool = answers(False, True)
    broadcasts: str = answers("once", "never", "again at login")  # of `RFQ_TRADE`
    failure_rate: float = answers(0, 0.2)  # of executions; as many again are retried
    retry_seconds: float = answers(40, 40, 900)  # the longest that a retry takes
    trades_lag: float = answers(0, 5, 60, 240)
    positions_lag: float = answers(0, 5, 60, 240)
    numbers: str = answers("numbers", "strings")
    page_size: int = answers(1000, 7)
    status_view: str = answers("ours", "yes")  # whose win a combo's RESOLVED_WIN is
    winners: str = answers("resolved", "redeemable", "redeemed")
    part_resolved: str = answers("OPEN", "PARTIAL")  # a combo's status once some legs have won
    half_rate: float = answers(0.05, 0.4)  # of markets that resolve 50-50
    http_rate: tuple[float, float] | None = answers(None, (5, 10))
