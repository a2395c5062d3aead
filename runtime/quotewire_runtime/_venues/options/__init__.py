"""What the option venues have in common."""

import dataclasses
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeVar

from quotewire import Commitment, options
from quotewire._host import plain
from quotewire.options._host import DEFAULT_LIFETIME
from quotewire_runtime._base.amounts import cents
from quotewire_runtime._config import reader as read
from quotewire_runtime._config.reader import section, setting
from quotewire_runtime._config.section import Section, required
from quotewire_runtime._venues.venue import Setup, Venue


@dataclass(frozen=True)
class Limits:
    size_per_quote: Decimal | None = setting(read.usd)
    size_total: Decimal | None = setting(read.usd)
    premium_per_quote: Decimal | None = setting(read.usd)
    premium_total: Decimal | None = setting(read.usd)


@dataclass(frozen=True)
class OptionSection(Section):
    quote_lifetime: float = setting(read.number(2, 3600), DEFAULT_LIFETIME)
    limits: Limits = section(Limits)


S = TypeVar("S", bound=OptionSection)


class OptionVenue(Venue[S]):
    strategy_template = "options.py"
    quotes_rest = True

    def arguments(self, section: S, setup: Setup) -> dict[str, Any]:
        """Those that every option maker takes."""
        return setup.arguments(section) | {
            "limits": self.limits(section, live=setup.live),
            "strategy": setup.strategy(None),
            "quote_lifetime": section.quote_lifetime,
        }

    def limits(self, section: S, *, live: bool) -> options.OptionLimits:
        limits = dataclasses.asdict(section.limits)
        for key, value in limits.items() if live else ():
            required(value, f"{self.name}.limits.{key}", '"10"')
        return options.OptionLimits(**limits)

    def terms_text(self, item: Commitment) -> str:
        way = "paying" if item.price < 0 else "receiving"
        return f"{plain(item.size)} contracts, {way} {cents(item.price.copy_abs())}"

    def describe(self, quoted: options.OptionQuoted) -> tuple[str, str] | None:
        quote = quoted.quote
        return (quote.request_id, ", ".join(quote.legs)) if quote.side else None
