"""Programs are written against these names. Add to this list; never take from it."""

import base64
import importlib
import inspect
import json
import pickle
import re
import subprocess
import sys
import typing
from decimal import Decimal
from functools import reduce
from pathlib import Path

import pytest
import typer

from quotewire import Commitment, Decline, Now, Snapshot, State, UsageError, events
from quotewire.longshot import Limits
from quotewire.testing import Faults
from quotewire_runtime._cli import app

# Written by commit 271717e. In a signature, "*" marks a keyword-only name and "=" an optional one.
RELEASED = json.loads(Path(__file__).with_name("released-0.1.json").read_text())

PUBLIC = {
    "quotewire": """
        DEFER Action Close Commitment Connect Decline DecodeError Event Framing HttpReply
        HttpRequest Machine Now QuotewireError Send Session Snapshot State UsageError deliver
        Defer Ended Maker Opened Greeks Portfolio Position Dispute
    """,
    "quotewire.events": """
        ClockSkew Disconnected FillAmended FillReleased Filled Halted Ignored Notice
        OrderUnknown QuoteAccepted QuoteClosed QuoteRejected QuoteUnknown Ready Reconciled
        Resumed Settled SkipReason Skipped Stopped TakerDone TakerFailed VenueError NewQuote
        PortfolioUpdated Realised Confirmed
    """,
    "quotewire.signing": """
        PresignedSigner Signer
    """,
    "quotewire.longshot": """
        Asset Deferred Direction Leg Limits LoggedIn Maker MarketKind Order OrderLeg
        OrderPrepared OrderSubmitted OrderType Quote Quoted Rfq RfqSeen SignedQuote Taker
        TakerMetadata Tier Window decode_quote decode_rfq encode_quote encode_rfq Strategy
    """,
    "quotewire.polymarket": """
        Account BookFeed Catalogue Credentials Direction LastLook Leg Legs Limits Login Maker Model
        Quote Quoted Rfq RfqSeen Traded
    """,
    "quotewire.options": """
        OptionLeg OptionLimits OptionQuoted OptionRfq Price Side Strategy Market MarketData Model
    """,
    "quotewire.coincall": """
        Credentials Maker PublicTradePushed QuotePushed RfqPushed TradePushed
        Leg PublicTrade Quote Rfq Trade
    """,
    "quotewire.derive": """
        Account BestQuotePushed Maker Order QuotePushed RfqPushed Taker
        Evaluation Leg Quote Rfq RpcError Protection
    """,
    "quotewire.parlay": """
        Model PriceFeed Prices StrikeFetcher Correlation Inventory
    """,
    "quotewire.testing": """
        PolymarketFeed PolymarketHabits PolymarketVenue
        Client CoincallVenue DeriveVenue Faults FeedVenue LongshotVenue Venue World
        Habits LongshotHabits OptionHabits OptionVenue SimQuote SimRfq Valuation
    """,
    "quotewire_runtime": """
        Bot BotError Context Ledger LedgerError simulate
    """,
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_exports(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert all(hasattr(module, export) for export in module.__all__)


def exports(name):
    module = importlib.import_module(name)
    return {export: getattr(module, export) for export in module.__all__}


def types_in(thing):
    """Of a function, or of a class with its constructor, methods and properties."""
    members = inspect.getmembers(thing) if inspect.isclass(thing) else []
    public = [
        getattr(it, "fget", it) for name, it in members if name == "__init__" or name[0] != "_"
    ]
    for each in (thing, *public):
        if inspect.isfunction(each) or inspect.ismethod(each) or each is thing:
            hints = typing.get_type_hints(each) if hasattr(each, "__annotations__") else {}
            found = [hint for name, hint in hints.items() if name[0] != "_"]
            for hint in found:  # it grows
                found += hint if isinstance(hint, list) else typing.get_args(hint)
                yield getattr(hint, "__bound__", None) or typing.get_origin(hint) or hint


def test_every_type_in_a_public_signature_is_exported():
    public = [thing for name in PUBLIC for thing in exports(name).values()]
    used = {kind for thing in public for kind in types_in(thing) if inspect.isclass(kind)}
    ours = [kind for kind in used if kind.__module__.startswith("quotewire")]
    assert len(ours) > 50
    assert [kind for kind in ours if kind not in public] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_every_export_is_documented(name):
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    heading = "Events" if name == "quotewire.events" else re.escape(name)
    [section] = re.findall(rf"(?ms)^## {heading}$(.*?)(?=^## |\Z)", page)
    assert [export for export in exports(name) if f"`{export}`" not in section] == []


def test_every_released_call_still_fits():
    for path, written in RELEASED["signatures"].items():
        module, names = path.split()
        thing = reduce(getattr, names.split("."), importlib.import_module(module))
        if parameters := written.split():
            signature = inspect.signature(thing)
            positional = [name.rstrip("=") for name in parameters if name[0] != "*"]
            assert list(signature.parameters)[: len(positional)] == positional, path
            keywords = {name[1:]: 0 for name in parameters if name[0] == "*"}
            signature.bind(*positional, **keywords)
            signature.bind(*(name for name in parameters if name.isidentifier()), **keywords)


def test_every_released_flag_is_still_there():
    commands = typer.main.get_command(app).commands
    for name, flags in RELEASED["flags"].items():
        now = {
            flag for each in commands[name].params for flag in (*each.opts, *each.secondary_opts)
        }
        assert now >= set(flags.split()), name


def test_what_the_release_pickled_still_loads():
    fill = Commitment(id="a", at_ms=1, liability_micros=2, size=Decimal(3))
    expected = [Snapshot(fills=(fill,)), events.Filled(fill), Now(1.0, 2), Limits(total=5)]
    expected += [Decline("no"), State.READY, UsageError, Faults(lose=1)]
    assert pickle.loads(base64.b64decode(RELEASED["pickle"])) == expected


def test_a_venue_loads_no_runtime_library():
    code = (
        "import sys, quotewire.longshot, quotewire.coincall, quotewire.derive; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"trio", "httpx", "numpy", "rich", "sqlite3"} & set(loaded.stdout.split())


def test_the_bot_loads_no_test_framework_or_numpy():
    code = "import sys, quotewire_runtime._bot.bot; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"pytest", "numpy"} & set(loaded.stdout.split())
