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
