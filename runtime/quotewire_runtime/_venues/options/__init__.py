"""What the option venues have in common."""

from typing import Any, TypeVar

from quotewire import Commitment, Maker, UsageError, options
from quotewire._host import plain
from quotewire.options._host import LIVE_NEEDS, lift_budget
from quotewire_runtime._base.amounts import cents
from quotewire_runtime._config.section import required
from quotewire_runtime._venues.options.settings import OptionSection, written
from quotewire_runtime._venues.venue import Setup, Venue

LIMITS_TEMPLATE = """\
size_per_quote = "5"         # contracts, summed over legs; --live needs these first four
size_total = "100"
premium_per_quote = "50000"  # USD, summed over legs
premium_total = "500000"
net_size = "10"              # contracts of any one instrument, long or short
net_delta = { BTC = "5", ETH = "50" }  # coins
net_vega = "2000"            # USD for one point of volatility, in each underlying
shock_loss = "100000"        # USD, if spot moves by up to 15% and volatility by 15 points
daily_loss = "10000"
"""

S = TypeVar("S", bound=OptionSection)


class OptionVenue(Venue[S]):
    strategy_template = "option_marks.py"
    quotes_rest = True
    limits_kind = options.OptionLimits

    def arguments(self, section: S, setup: Setup) -> dict[str, Any]:
        """Those that every option maker takes."""
        rules = written(section.market_data) | {"enabled": setup.has_market_data}
        if setup.wants_model and not setup.has_market_data:
            raise UsageError("the model needs market data, and this recording holds none")
        model = options.Model(**written(section.model)) if setup.wants_model else None
        return setup.arguments(section) | {
            "limits": self.limits(section, live=setup.live),
            "strategy": setup.strategy(model),
            "quote_lifetime": section.quote_lifetime,
            "market_data": options.MarketData(**rules | ({"required": True} if model else {})),
        }

    def limits(self, section: S, *, live: bool) -> options.OptionLimits:
        for key in LIVE_NEEDS if live else ():
            required(getattr(section.limits, key), f"{self.name}.limits.{key}", '"10"')
        return options.OptionLimits(**written(section.limits))

    def as_first_released(self, maker: Maker) -> None:
        lift_budget(maker)

    def terms_text(self, item: Commitment) -> str:
        way = "paying" if item.price < 0 else "receiving"
        return f"{plain(item.size)} contracts, {way} {cents(item.price.copy_abs())}"

    def describe(self, quoted: options.OptionQuoted) -> tuple[str, str] | None:
        quote = quoted.quote
        return (quote.request_id, ", ".join(quote.legs)) if quote.side else None
