"""The config file's keys. docs/configuration.md explains each one."""

import dataclasses
import re
import tomllib
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from quotewire import UsageError
from quotewire.coincall._maker import channel_named
from quotewire.derive._connection import DEFAULT_BUDGET, topic_named
from quotewire.derive._maker import DEFAULT_MAX_FEE
from quotewire.derive._signing import address_word
from quotewire.longshot import Asset, Tier
from quotewire.longshot._login import topic
from quotewire.options._maker import DEFAULT_LIFETIME
from quotewire_runtime._base.text import read_text
from quotewire_runtime._config import reader as read
from quotewire_runtime._config.reader import section, setting

DEFAULT_LEDGER = "quotewire.db"
VENUES = ("longshot", "coincall", "derive")

T = TypeVar("T")
_asset = read.choice({asset.name.lower(): asset for asset in Asset})
_signer = read.one_of("presigned", "deterministic")


def _pair(name: str) -> tuple[Asset, Asset]:
    names = re.split(r"\s*[-/_:,.]\s*|\s+", name.strip())
    if len(names) != 2 or _asset(names[0]) is _asset(names[1]):
        raise UsageError(f'{name!r} is not a pair of assets, like "BTC/ETH"')
    first, second = sorted(map(_asset, names))
    return first, second


def _correlation(value: object) -> float | dict[tuple[Asset, Asset], float]:
    from quotewire.parlay._correlation import correlation_matrix  # NumPy: only for the model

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


def _address(value: object) -> str:
    address_word(address := "0x" + read.text(value).removeprefix("0x").removeprefix("0X"))
    return address


@dataclass(frozen=True)
class LongshotLimits:
    total: int | None = setting(read.micros)
    per_quote: int | None = setting(read.micros)
    per_market: int | None = setting(read.micros)
    per_asset: int | None = setting(read.micros)
    per_taker: int | None = setting(read.micros)
    daily_loss: int | None = setting(read.micros)
    min_odds: int | None = setting(read.odds)
    max_odds: int | None = setting(read.odds)


@dataclass(frozen=True)
class OptionLimits:
    size_per_quote: Decimal | None = setting(read.usd)
    size_total: Decimal | None = setting(read.usd)
    premium_per_quote: Decimal | None = setting(read.usd)
    premium_total: Decimal | None = setting(read.usd)


@dataclass(frozen=True)
class Model:
    """Apart from the URL, these are arguments of `parlay.Model`, which holds their defaults."""

    feed_url: str | None = setting(read.url("wss", "ws"))
    margin_bps: int | None = setting(read.whole(0, 9000))
    late_margin_bps: int | None = setting(read.whole(0, 9000))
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
class Venue:
    url: str | None = setting(read.url("wss", "ws"))
    strategy: str | None = setting(read.text)
    transport: str = setting(read.one_of("direct", "trio-websocket"), "direct")
    busy_poll: bool = setting(read.flag, False)
    ca_file: str | None = setting(read.text)
    proxy: str | None = setting(read.url(None, "http"))


@dataclass(frozen=True)
class HttpVenue(Venue):
    api_url: str | None = setting(read.url("https", "http"))

    @property
    def api(self) -> str | None:
        if self.api_url or not self.url:
            return self.api_url
        parts = urlsplit(self.url)
        return f"{parts.scheme.replace('ws', 'http')}://{parts.netloc}"


@dataclass(frozen=True)
class Longshot(HttpVenue):
    version: int | None = setting(read.choice({"auto": None, "1": 1, "2": 2}))
    tier: Tier = setting(read.choice({tier.name.lower(): tier for tier in Tier}), Tier.STANDARD)
    quotes_per_second: float | None = setting(read.number(0.01, 1e9))
    subscribe: tuple[str, ...] = setting(read.topics(topic), ("all",))
    signer: str = setting(_signer, "presigned")
    login_domain: str = setting(read.text, "longshot.xyz")
    limits: LongshotLimits = section(LongshotLimits)
    model: Model = section(Model)


@dataclass(frozen=True)
class Coincall(HttpVenue):
    subscribe: tuple[str, ...] | None = setting(read.topics(channel_named))
    signed_name: str = setting(read.one_of("uuid", "apiKey"), "uuid")
    quote_lifetime: float = setting(read.number(2, 3600), DEFAULT_LIFETIME)
    limits: OptionLimits = section(OptionLimits)


@dataclass(frozen=True)
class Derive(Venue):
    environment: str | None = setting(read.one_of("testnet", "mainnet"))
    wallet: str | None = setting(_address)
    subaccount_id: int | None = setting(read.whole(0, 2**63 - 1))
    subscribe: tuple[str, ...] | None = setting(read.topics(topic_named))
    signer: str = setting(_signer, "presigned")
    max_fee: Decimal = setting(read.usd, DEFAULT_MAX_FEE)
    requests_per_window: int = setting(read.whole(10, 10**6), DEFAULT_BUDGET)
    quote_lifetime: float = setting(read.number(2, 3600), DEFAULT_LIFETIME)
    limits: OptionLimits = section(OptionLimits)


@dataclass(frozen=True)
class Metrics:
    host: str = setting(read.text, "127.0.0.1")
    port: int = setting(read.whole(0, 65_535), 9464)


@dataclass(frozen=True)
class Config:
    ledger: str = setting(read.text, DEFAULT_LEDGER)
    longshot: Longshot | None = section(Longshot, optional=True)
    coincall: Coincall | None = section(Coincall, optional=True)
    derive: Derive | None = section(Derive, optional=True)
    metrics: Metrics | None = section(Metrics, optional=True)
    directory: Path = Path()
    table: Any = None  # as it was written

    @property
    def venues(self) -> dict[str, Longshot | Coincall | Derive]:
        return {name: venue for name in VENUES if (venue := getattr(self, name))}

    def path(self, written: str) -> Path:
        return _resolve(self.directory, written)


def from_table(table: dict[str, Any], directory: Path) -> Config:
    config = dataclasses.replace(read.read_table(Config, table), directory=directory, table=table)
    if not config.venues:
        raise UsageError("the config has no venue; add [longshot], [coincall] or [derive]")
    for name, venue in config.venues.items():
        if venue.busy_poll and venue.transport != "direct":
            raise UsageError(f'{name}.busy_poll needs transport = "direct"')
    limits = config.longshot.limits if config.longshot else LongshotLimits()
    if limits.min_odds and limits.max_odds and limits.min_odds > limits.max_odds:
        raise UsageError("longshot.limits.min_odds is above max_odds")
    return config


def load(path: Path) -> Config:
    return from_table(_load_table(path), path.absolute().parent)


def ledger_path(path: Path) -> Path:
    """Reads that one key, so that a mistake elsewhere in the file cannot jam the kill switch."""
    table = _load_table(path)
    config = read.read_table(Config, {"ledger": table.get("ledger", DEFAULT_LEDGER)})
    ledger = _resolve(path.absolute().parent, config.ledger)
    if not ledger.exists():  # perhaps `ledger` is what was mistyped
        from_table(table, path.parent)
    return ledger


def required(value: T | None, key: str, example: str) -> T:
    if value is None:
        table, _, name = key.rpartition(".")
        raise UsageError(f"{key} is missing; under [{table}], add {name} = {example}")
    return value


def _resolve(directory: Path, written: str) -> Path:
    return (directory / (Path(written).expanduser() if written[:2] == "~/" else written)).resolve()


def _load_table(path: Path) -> dict[str, Any]:
    source = read_text(path)
    try:
        return tomllib.loads(source, parse_float=Decimal)
    except (ValueError, RecursionError, ArithmeticError) as error:
        curly = "; use straight quotes" if re.search("[\u201c\u201d\u2018\u2019]", source) else ""
        raise UsageError(f"{path} is not valid TOML: {error}{curly}") from None
