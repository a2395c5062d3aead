"""What a venue's documents leave open. The defaults are the kindest answers."""

from dataclasses import dataclass, field, fields
from random import Random
from typing import Any


def _open(kindest: Any, *others: Any) -> Any:
    return field(default=kindest, metadata={"answers": (kindest, *others)})


@dataclass
class Habits:
    def draw(self, rng: Random) -> None:
        """Pick one of the plausible answers to each question."""
        for habit in fields(self):
            setattr(self, habit.name, rng.choice(habit.metadata["answers"]))


@dataclass
class LongshotHabits(Habits):
    # Whom the list and the detail of positions serve. A maker may get 403, or no rows.
    history: str = _open("everyone", "everyone", "forbidden", "omitted")
    takers_view: bool = _open(False, True)  # of a row's wager, status and profit
    list_lag: float = _open(0.0, 5.0, 60.0)  # seconds by which lists trail the balance
    market_cache: float = _open(0.0, 35.0)
    http_rate: tuple[float, float] | None = _open(None, (10, 60), (2, 10))  # a second, burst
    token_seconds: float = _open(3600.0, 3600.0, 200.0)
    reserves_quotes: bool = _open(False, True)
    rfq_window_ms: int = _open(500, 500, 20_000)
    finalizing: float = _open(0.0, 8.0)  # seconds from an RFQ's expiry to its result
    rfq_status: bool = _open(True, True, False)  # whether a maker may ask for it
    estimates: float = _open(0.0, 0.0, 0.05)  # the share of RFQs that never get a result
    quotes_outlive_socket: bool = _open(True, True, False)
    results_follow_wallet: bool = _open(False, True)  # to a later socket
    undone: float = _open(0.0, 0.0, 0.1)  # the share of fills that the taker then refuses
    settlement_delay: float = _open(2.0, 45.0)
    settles_early: bool = _open(False, True)  # at the first lost leg
    disputed: float = _open(0.0, 0.1)  # the share of markets
    voided: float = _open(0.0, 0.1)
    voided_leg: str = _open("refunds", "wins", "loses")  # for the taker's parlay
    payout_caps: bool = _open(False, True)  # early v2 kept v1's route
    sports_closed: bool = _open(False, True)  # by a profit cap of 0
    ping_unit_ms: float | None = _open(1.0, 1000.0, 0.001, None)


@dataclass
class OptionHabits(Habits):
    list_lag: float = _open(0.0, 5.0, 100.0)  # seconds by which listings trail writes
    taker_patience: tuple[float, float] = _open((0.3, 1.5), (0.3, 1.5), (5.0, 90.0))
    announces_cancels: bool = _open(True, False)  # of quotes whose RFQ has ended
    # Coincall.
    one_quote_per_rfq: bool = _open(False, False, True)  # and not one for each side
    failed_after_all: float = _open(0.0, 0.2)  # the share of creates that land, yet get an error
    http_rate: tuple[float, float] | None = _open(None, (5, 15))
    # Derive.
    cancel_on_disconnect_delay: float = _open(0.0, 15.0)
