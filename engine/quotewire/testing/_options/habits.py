"""What the option venues' documents leave open. The first answer is the kindest."""

from dataclasses import dataclass

from quotewire.testing._world.habits import Habits, answers


@dataclass
class OptionHabits(Habits):
    list_lag: float = answers(0.0, 5.0, 100.0)  # seconds by which listings trail writes
    taker_patience: tuple[float, float] = answers((0.3, 1.5), (0.3, 1.5), (5.0, 90.0))
    announces_cancels: bool = answers(True, False)  # of quotes whose RFQ has ended
    # Coincall.
    one_quote_per_rfq: bool = answers(False, False, True)  # and not one for each side
    failed_after_all: float = answers(0.0, 0.2)  # the share of creates that land, yet get an error
    http_rate: tuple[float, float] | None = answers(None, (5, 15))
    # Derive.
    cancel_on_disconnect_delay: float = answers(0.0, 15.0)
    keeps_wallet_case: bool = answers(True, False)  # in the name of a channel
    price_band: str = answers("none", "dear", "both")  # which of a maker's prices it refuses
    hedged: float = answers(0.0, 0.2)  # the share of RFQs that have a perpetual as a leg
    # The market, at both.
    carry: float = answers(0.0, 0.08)  # a year, from the index to the forward
    smile: float = answers(0.0, 2.0)
    market_data_every: int = answers(1, 3)  # seconds
    greets_subscribers: bool = answers(True, False)  # with the latest market data
    position_lag: float = answers(0.0, 5.0, 100.0)
    settlement_delay: float = answers(1.0, 100.0)
    lingering: float = answers(0.0, 0.2)  # the share of takers who wait an hour for a stale quote
    pick_off_delay: float = answers(0.5, 0.0)  # their seconds from a move to a trade
