"""Programs are written against these names. Add to this list; never take from it."""

import importlib
import subprocess
import sys

import pytest

PUBLIC = {
    "quotewire": """
        DEFER Action Close Commitment Connect Decline DecodeError Event Framing HttpReply
        HttpRequest Machine Now QuotewireError Send Session Snapshot State UsageError deliver
    """,
    "quotewire.events": """
        ClockSkew Disconnected FillAmended FillReleased Filled Halted Ignored Notice
        OrderUnknown QuoteAccepted QuoteClosed QuoteRejected QuoteUnknown Ready Reconciled
        Resumed Settled SkipReason Skipped Stopped TakerDone TakerFailed VenueError
    """,
    "quotewire.signing": """
        PresignedSigner Signer
    """,
    "quotewire.longshot": """
        Asset Deferred Direction Leg Limits LoggedIn Maker MarketKind Order OrderLeg
        OrderPrepared OrderSubmitted OrderType Quote Quoted Rfq RfqSeen SignedQuote Taker
        TakerMetadata Tier Window decode_quote decode_rfq encode_quote encode_rfq
    """,
    "quotewire.options": """
        OptionLeg OptionLimits OptionQuoted OptionRfq Price Side
    """,
    "quotewire.coincall": """
        Credentials Maker PublicTradePushed QuotePushed RfqPushed TradePushed
    """,
    "quotewire.derive": """
        Account BestQuotePushed Maker Order QuotePushed RfqPushed Taker
    """,
    "quotewire.parlay": """
        Model PriceFeed Prices StrikeFetcher
    """,
    "quotewire.testing": """
        Client CoincallVenue DeriveVenue Faults FeedVenue LongshotVenue Venue World
    """,
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_exports(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert all(hasattr(module, export) for export in module.__all__)


def test_a_venue_loads_no_runtime_library():
    code = (
        "import sys, quotewire.longshot, quotewire.coincall, quotewire.derive; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"trio", "httpx", "numpy", "rich", "sqlite3"} & set(loaded.stdout.split())
