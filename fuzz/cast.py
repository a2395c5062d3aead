"""Engines set up against simulated venues, for the fuzzers, the simulation and the tests."""

from collections.abc import Callable
from decimal import Decimal
from random import Random
from typing import Any

from quotewire import Maker, coincall, derive, longshot, polymarket
from quotewire.options import OptionLimits, OptionRfq, Price
from quotewire.signing import Signer
from quotewire.testing import (
    CoincallVenue,
    DeriveVenue,
    LongshotVenue,
    OptionVenue,
    PolymarketVenue,
    Venue,
)

MAKER_KEY, TAKER_KEY = "42" * 32, "43" * 32
MAKER, TAKER = Signer(MAKER_KEY), Signer(TAKER_KEY)
API = "http://sim"
VENUES = ("longshot-v1", "longshot-v2", "coincall", "derive", "polymarket")
DERIVE_MAKER = derive.Account("0x" + "Ab" * 20, 1001, "testnet")
DERIVE_OWNER = (DERIVE_MAKER.wallet.lower(), DERIVE_MAKER.subaccount_id)
DERIVE_TAKER = derive.Account("0x" + "22" * 20, 2002, "testnet")
COMBO_MAKER = polymarket.Account(MAKER)
COMBO_CREDENTIALS = polymarket.Credentials(
    PolymarketVenue.KEY, PolymarketVenue.SECRET, PolymarketVenue.PASSPHRASE
)
ROOMY = OptionLimits(
    size_per_quote=Decimal(10),
    size_total=Decimal(10**4),
    premium_per_quote=Decimal(10**5),
    premium_total=Decimal(10**8),
)


def coin_flips(rfq: longshot.Rfq) -> longshot.Quote:
    return longshot.Quote(10_000 * 2**rfq.leg_count, rfq.wager_micros)


def even_legs(rfq: polymarket.Rfq) -> polymarket.Quote:
    return polymarket.Quote(max(10**6 >> len(rfq.legs), 1000))


def around_marks(venue: OptionVenue) -> Callable[[OptionRfq], list[Price]]:
    def price(rfq: OptionRfq) -> list[Price]:
        names = [leg.instrument for leg in rfq.legs]
        marks = [venue.mark_of(n) if n in venue.listings else Decimal(100) for n in names]
        edges = [Decimal("0.02" if leg.strike else "0.001") for leg in rfq.legs]
        return [Price(m * (1 - edge), m * (1 + edge)) for m, edge in zip(marks, edges, strict=True)]

    return price


def new_venue(name: str, **options: Any) -> Any:
    if name.startswith("longshot"):
        return LongshotVenue(int(name[-1]), **options)
    if name == "polymarket":
        return PolymarketVenue(**options)
    return CoincallVenue(**options) if name == "coincall" else DeriveVenue(**options)


def usual_strategy(venue: Venue) -> Callable[[Any], Any]:
    if isinstance(venue, PolymarketVenue):
        return even_legs
    return around_marks(venue) if isinstance(venue, OptionVenue) else coin_flips


def new_maker(venue: Venue, **options: Any) -> Maker:
    settings: dict[str, Any] = {
        "strategy": usual_strategy(venue),
        "rng": Random(0),
        "limits": ROOMY,
    }
    url = f"ws://sim{venue.socket_path}"
    if isinstance(venue, CoincallVenue):
        settings |= {"credentials": coincall.Credentials(venue.KEY, venue.SECRET), "api_url": API}
        return coincall.Maker(url, **settings | options)
    if isinstance(venue, PolymarketVenue):
        settings |= {"account": COMBO_MAKER, "credentials": COMBO_CREDENTIALS}
        settings |= {"limits": polymarket.Limits(total=10**12), "data_url": API, "clob_url": API}
        return polymarket.Maker(url, **settings | options)
    settings["signer"] = MAKER
    if isinstance(venue, DeriveVenue):
        settings["account"] = DERIVE_MAKER
        return derive.Maker(url, **settings | options)
    settings |= {"limits": longshot.Limits(total=10**12), "api_url": API}
    return longshot.Maker(url, **settings | options)
