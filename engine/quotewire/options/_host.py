"""What the runtime's option venues may use, beyond the public API."""

from quotewire import Maker
from quotewire.options._maker import DEFAULT_LIFETIME, OptionMaker
from quotewire.options._treasurer import LIVE_NEEDS

__all__ = ["DEFAULT_LIFETIME", "LIVE_NEEDS", "lift_budget"]


def lift_budget(maker: Maker) -> None:
    if isinstance(maker, OptionMaker):
        maker._budget.lift()
