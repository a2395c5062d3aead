"""The keys that every option venue's section has. docs/configuration.md explains each one."""

import dataclasses
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from quotewire import UsageError
from quotewire.options._host import DEFAULT_LIFETIME
from quotewire_runtime._config import reader as read
from quotewire_runtime._config.reader import section, setting
from quotewire_runtime._config.section import Section

PerUnderlying = Decimal | dict[str, Decimal] | None


def underlying(name: str) -> str:
    if not re.fullmatch(r"[A-Z0-9]{1,16}", symbol := str(name).strip().upper()):
        raise UsageError(f"{name!r} is not an underlying, like BTC")
    return symbol


def _per_underlying(value: object) -> PerUnderlying:
    if value == {}:
        raise UsageError("name at least one underlying, like { BTC = 2 }")
    return (
        read.table_of(underlying, read.usd)(value) if isinstance(value, dict) else read.usd(value)
    )


def _shock(value: object) -> Decimal:
    if not 0 < (size := read.decimal(value)) < 100:
        raise UsageError(f"must be above 0 and under 100, not {size}")
    return size


@dataclass(frozen=True)
class Limits:
    size_per_quote: Decimal | None = setting(read.usd)
    size_total: Decimal | None = setting(read.usd)
    premium_per_quote: Decimal | None = setting(read.usd)
    premium_total: Decimal | None = setting(read.usd)
    net_size: PerUnderlying = setting(_per_underlying)
    net_delta: PerUnderlying = setting(_per_underlying)
    net_vega: PerUnderlying = setting(_per_underlying)
    shock_loss: Decimal | None = setting(read.usd)
    shock_spot_percent: Decimal | None = setting(_shock)
    shock_vol_points: Decimal | None = setting(_shock)
    daily_loss: Decimal | None = setting(read.usd)


@dataclass(frozen=True)
class MarketData:
    max_age_seconds: float | None = setting(read.number(0.1, 3600))
    reprice_forward_bps: float | None = setting(read.number(0.01, 10_000))
    reprice_vol_points: float | None = setting(read.number(0.01, 100))
    required: bool | None = setting(read.flag)


@dataclass(frozen=True)
class Model:
    spread_vol_points: float | None = setting(read.number(0, 100))
    spread_delta_bps: float | None = setting(read.number(0, 10_000))
    min_spread_bps: float | None = setting(read.number(0, 10_000))
    lean: float | None = setting(read.number(0, 1))
    min_seconds_left: float | None = setting(read.number(0, 10**8))


@dataclass(frozen=True)
class OptionSection(Section):
    quote_lifetime: float = setting(read.number(2, 3600), DEFAULT_LIFETIME)
    limits: Limits = section(Limits)
    market_data: MarketData = section(MarketData)
    model: Model = section(Model)

    def check(self, name: str) -> None:
        super().check(name)
        limits = self.limits
        if (limits.shock_spot_percent or limits.shock_vol_points) and limits.shock_loss is None:
            raise UsageError(f"{name}.limits sets the size of a shock, but no shock_loss")


def written(table: Any) -> dict[str, Any]:
    """The keys that are set. The engine has the defaults for the others."""
    return {key: value for key, value in dataclasses.asdict(table).items() if value is not None}
