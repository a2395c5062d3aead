"""The section `[polymarket]`. docs/configuration.md explains each key."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from quotewire import UsageError
from quotewire.polymarket._host import wallet_address
from quotewire_runtime._config import reader as read
from quotewire_runtime._config.reader import section, setting
from quotewire_runtime._config.section import Section

PRIVATE_KEY = "POLYMARKET_PRIVATE_KEY"
CREDENTIALS = ("POLYMARKET_API_KEY", "POLYMARKET_API_SECRET", "POLYMARKET_API_PASSPHRASE")
TEMPLATE = """\
# Paths are relative to this file. Secrets go in the environment: POLYMARKET_PRIVATE_KEY, and the
# API key, secret and passphrase that `quotewire login` derives from it.
ledger = "quotewire.db"

[polymarket]
url = "ws://127.0.0.1:3001/ws/rfq"  # `quotewire sim`; the other addresses follow from it
strategy = "strategy.py:price"      # or "model", the built-in one
price_feed = true                   # gives the strategy each leg's title, event and order book
signature_type = 0                  # a plain key; 1 (proxy), 2 (Safe) and 3 (deposit) need wallet
# wallet = "0x..."

[polymarket.limits]                 # pUSD that you can lose; a quote counts for about 20 s
total = "1000"                      # required by --live
per_quote = "50"
# per_market = "250"
# per_event = "400"
# per_taker = "250"
# daily_loss = "200"                # halts the bot until `quotewire resume`
"""

_REAL_GATEWAY = "combos-rfq-gateway-quoter.polymarket.com"
_REAL = {
    "data_url": "https://data-api.polymarket.com",
    "clob_url": "https://clob.polymarket.com",
    "gamma_url": "https://gamma-api.polymarket.com",
    "catalogue_url": "https://combos-rfq-api.polymarket.com",
    "feed_url": "wss://ws-subscriptions-clob.polymarket.com/ws/market",
}
ADDRESSES = tuple(_REAL)


def _price(value: object) -> int:
    if not 0 < (e6 := read.micros(value)) < 10**6:
        raise UsageError("must be a share's price, between 0 and 1, like 0.05")
    return e6


@dataclass(frozen=True)
class Limits:
    total: int | None = setting(read.micros)
    per_quote: int | None = setting(read.micros)
    per_market: int | None = setting(read.micros)
    per_event: int | None = setting(read.micros)
    per_taker: int | None = setting(read.micros)
    daily_loss: int | None = setting(read.micros)


@dataclass(frozen=True)
class Model:
    """Arguments of `polymarket.Model`, which holds their defaults."""

    margin_bps: int | None = setting(read.whole(0, 9000))
    leg_margin_bps: int | None = setting(read.whole(0, 9000))
    min_depth: int | None = setting(read.micros)
    max_spread: int | None = setting(_price)
    max_age_seconds: float | None = setting(read.number(0.001, 3600))
    max_legs: int | None = setting(read.whole(1, 50))
    tick: int | None = setting(_price)


@dataclass(frozen=True)
class Settings(Section):
    signature_type: int = setting(read.whole(0, 3), 0)
    wallet: str | None = setting(wallet_address)
    signer: str = setting(read.signer, "presigned")
    last_look_tolerance_bps: int = setting(read.whole(0, 10_000), 100)
    execution_seconds: int = setting(read.whole(0, 3600), 0)
    price_feed: bool = setting(read.flag, False)
    max_books: int = setting(read.whole(2, 50_000), 2000)
    data_url: str | None = setting(read.url("https", "http"))
    clob_url: str | None = setting(read.url("https", "http"))
    gamma_url: str | None = setting(read.url("https", "http"))
    catalogue_url: str | None = setting(read.url("https", "http"))
    feed_url: str | None = setting(read.url("wss", "ws"))
    limits: Limits = section(Limits)
    model: Model = section(Model)

    def check(self, name: str) -> None:
        super().check(name)
        if self.signature_type and not self.wallet:
            raise UsageError(
                f"{name}.wallet is missing; signature_type {self.signature_type} needs the "
                'address that holds the funds, like wallet = "0x..."'
            )

    def address(self, key: str) -> str:
        """Unless it is set: the venue's own if `url` is, and otherwise on the host of `url`."""
        gateway = urlsplit(self.required_url("polymarket"))
        if written := getattr(self, key):
            return str(written)
        if (gateway.hostname or "").rstrip(".") == _REAL_GATEWAY:
            return _REAL[key]
        if key == "feed_url":
            return f"{gateway.scheme}://{gateway.netloc}/ws/market"
        return f"{gateway.scheme.replace('ws', 'http')}://{gateway.netloc}"
