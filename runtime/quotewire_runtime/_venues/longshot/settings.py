"""The section `[longshot]`. docs/configuration.md explains each key."""

import re
from dataclasses import dataclass

from quotewire import UsageError
from quotewire.longshot import Asset, Tier
from quotewire.longshot._host import topic
from quotewire_runtime._config import reader as read
from quotewire_runtime._config.reader import section, setting
from quotewire_runtime._config.section import HttpSection

TEMPLATE = """\
# Paths are relative to this file. Secrets go in the environment: MM_PRIVATE_KEY to make markets,
# TAKER_PRIVATE_KEY to send orders.
ledger = "quotewire.db"

[longshot]
url = "ws://127.0.0.1:3001/ws"  # `quotewire sim`; a real venue needs wss://
strategy = "strategy.py:price"  # or "model", the built-in parlay pricer
version = "auto"                # or 1, 2
tier = "standard"               # silver, gold, platinum, vip: your rate limit at the venue
subscribe = ["all"]             # or "mention", "BTC", "ETH", "SOL", "XRP", "HYPE"

[longshot.limits]               # USDC that you can lose
total = "1000"                  # required by --live
per_quote = "100"
# per_market = "250"
# per_asset = "500"
# per_taker = "250"
# daily_loss = "200"            # halts the bot until `quotewire resume`

# [longshot.params]             # your own settings; a strategy class gets them in its context

[longshot.model]                # read when strategy = "model", or with price_feed = true above
feed_url = "ws://127.0.0.1:3001/feed"
margin_bps = 200                # the least; doubt, long odds and our inventory add to it
feed_delay_seconds = 1          # how much sooner than your feed the fastest taker sees a price
# warm_up_seconds = 300         # the first run quotes once it has measured volatility for this long

# [metrics]                     # /metrics and /health, on 127.0.0.1
# port = 9464
"""

_asset = read.choice({asset.name.lower(): asset for asset in Asset})


def odds(value: object) -> int:
    if not 10_001 <= (scaled := read.scaled(value, 4)) <= 10_000_000:
        raise UsageError("must be decimal odds from 1.0001 to 1000, like 2.5")
    return scaled


def _pair(name: str) -> tuple[Asset, Asset]:
    names = re.split(r"\s*[-/_:,.]\s*|\s+", name.strip())
    if len(names) != 2 or _asset(names[0]) is _asset(names[1]):
        raise UsageError(f'{name!r} is not a pair of assets, like "BTC/ETH"')
    first, second = sorted(map(_asset, names))
    return first, second


def _correlation(value: object) -> float | dict[tuple[Asset, Asset], float]:
    from quotewire.parlay._host import correlation_matrix  # NumPy: only for the model

    rho = read.number(-1, 1)
    parsed: float | dict[tuple[Asset, Asset], float]
    if isinstance(value, dict):
        parsed = {}
        for key, item in value.items():  # BTC.ETH = 0.8 is a nested table in TOML
            for rest, number in item.items() if isinstance(item, dict) else [("", item)]:
                if parsed.setdefault(_pair(f"{key} {rest}"), rho(number)) != rho(number):
                    raise UsageError(f"{key} {rest} has two different values")
    else:
        parsed = rho(value)
    correlation_matrix(parsed)
    return parsed


@dataclass(frozen=True)
class Limits:
    total: int | None = setting(read.micros)
    per_quote: int | None = setting(read.micros)
    per_market: int | None = setting(read.micros)
    per_asset: int | None = setting(read.micros)
    per_taker: int | None = setting(read.micros)
    daily_loss: int | None = setting(read.micros)
    min_odds: int | None = setting(odds)
    max_odds: int | None = setting(odds)


@dataclass(frozen=True)
class Model:
    """Apart from the URL, these are arguments of `parlay.Model`, which holds their defaults."""

    feed_url: str | None = setting(read.url("wss", "ws"))
    margin_bps: int | None = setting(read.whole(0, 9000))
    late_margin_bps: int | None = setting(read.whole(0, 9000))
    odds_margin_bps: int | None = setting(read.whole(0, 9000))
    lean_bps: int | None = setting(read.whole(0, 9000))
    feed_delay_seconds: float | None = setting(read.number(0, 3600))
    correlation: object = setting(_correlation)
    volatility: object = setting(read.table_of(_asset, read.number(0.001, 10)))
    volatility_floor: float | None = setting(read.number(0.001, 10))
    warm_up_seconds: float | None = setting(read.number(0, 86_400))
    max_price_age_seconds: float | None = setting(read.number(0.001, 3600))
    min_seconds_left: float | None = setting(read.number(0, 86_400))
    probabilities: object = setting(
        read.table_of(read.whole(1, 2**64 - 1), read.number(0.0001, 0.9999))
    )


@dataclass(frozen=True)
class Settings(HttpSection):
    version: int | None = setting(read.choice({"auto": None, "1": 1, "2": 2}))
    tier: Tier = setting(read.choice({tier.name.lower(): tier for tier in Tier}), Tier.STANDARD)
    quotes_per_second: float | None = setting(read.number(0.01, 1e9))
    subscribe: tuple[str, ...] = setting(read.topics(topic), ("all",))
    signer: str = setting(read.signer, "presigned")
    login_domain: str = setting(read.text, "longshot.xyz")
    price_feed: bool = setting(read.flag, False)
    limits: Limits = section(Limits)
    model: Model = section(Model)

    def check(self, name: str) -> None:
        super().check(name)
        low, high = self.limits.min_odds, self.limits.max_odds
        if low and high and low > high:
            raise UsageError(f"{name}.limits.min_odds is above max_odds")
