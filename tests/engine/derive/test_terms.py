"""Derive's fee cap, market-maker protection and price band."""

from decimal import Decimal as D

import pytest

from quotewire import UsageError, events
from quotewire.derive import Protection
from quotewire.options import MarketData, Price
from tests.engine.options.floor import Floor

BTC, ETH = "BTC-100000-C", "ETH-3000-C"
BOX = [("BTC-50000-C", 1), ("BTC-50000-P", -1), ("BTC-900000-C", -1), ("BTC-900000-P", 1)]
BRAKE = Protection(interval_seconds=60, frozen_seconds=100, amount_limit=D("1.5"))


@pytest.mark.parametrize("legs", [[(BTC, "0.4")], [(BTC, 10)], [(BTC, 3), ("BTC-PERP", -2)], BOX])
def test_the_fee_cap_covers_the_published_fee_and_not_much_more(legs):
    floor = Floor("derive", premium_per_quote=D(10**6))
    quote = floor.fill(floor.ask(*legs, wait=6), "sell")
    assert (quote.status, quote.fee > 10) == ("filled", True)
    assert quote.fee <= D(quote.params["max_fee"]) <= D("2.2") * quote.fee


def test_a_quote_is_signed_again_when_its_cap_no_longer_covers_the_fee():
    floor = Floor("derive", strategy=lambda rfq: [Price(None, D(90_000))])
    rfq = floor.ask(BTC)
    floor.venue.move("BTC", percent=40)
    floor.run(1)
    assert floor.fill(rfq, "sell").status == "filled"


def test_a_configured_cap_is_used_as_it_is():
    floor = Floor("derive", max_fee=D(10))
    small, large = floor.ask(ETH), floor.ask(BTC)
    assert ({q.params["max_fee"] for q in floor.quotes(small).values()}, floor.quotes(large)) == (
        {"10"},
        {},
    )
    assert floor.client.of(events.QuoteRejected)


def test_a_freeze_covers_one_currency_and_ends():
    floor = Floor("derive", mmp={"BTC": BRAKE, "ETH": BRAKE})
    btc, eth = floor.ask(BTC, wait=6), floor.ask(ETH, wait=6)
    assert {quote.params["mmp"] for quote in floor.venue.open_quotes()} == {True}
    floor.fill(floor.ask((ETH, 2)), "sell")
    assert (len(floor.quotes(btc)), floor.quotes(eth)) == (2, {})
    assert floor.skips(floor.ask(ETH)) == {"not_ready market-maker protection has frozen ETH"}
    assert not floor.run(85, lambda: floor.quotes(eth) or floor.client.of(events.QuoteRejected))
    assert floor.run(20, lambda: floor.quotes(eth))


def test_a_currency_with_no_protection_is_not_quoted():
    floor = Floor("derive", mmp={"BTC": BRAKE})
    assert floor.skips(floor.ask(ETH)) == {
        "not_ready market-maker protection is not set up for ETH"
    }


def test_protection_is_off_unless_it_is_asked_for():
    floor = Floor("derive")
    assert [quote.params.get("mmp") for quote in floor.quotes(floor.ask()).values()] == [None] * 2
    with pytest.raises(UsageError, match="amount_limit or delta_limit"):
        Protection(interval_seconds=1, frozen_seconds=1)


def test_a_price_that_gives_away_more_than_the_band_is_never_sent():
    floor = Floor("derive", strategy=lambda rfq: [Price(D(7000), D(7100))])
    rfq = floor.ask(BTC)
    assert list(floor.quotes(rfq)) == ["sell"]
    assert floor.skips(rfq) == {"invalid_quote the price is outside the venue's band"}


@pytest.mark.parametrize("required", [False, True])
def test_a_price_that_the_venue_refused_for_its_band_is_not_sent_again(required):
    wide = [Price(D(4000), D(5900))]
    floor = Floor("derive", strategy=lambda rfq: wide, market_data=MarketData(required=required))
    floor.venue.habits.price_band = "both"
    rfq = floor.ask(BTC, wait=200)
    assert (list(floor.quotes(rfq)), floor.venue.counts[11107]) == (["sell"], 1)
