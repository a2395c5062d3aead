"""The commands on Polymarket, its journal, and last looks under load."""

import csv
import json
import shlex
import time
from contextlib import closing

import pytest

from fuzz.checker import true_liability
from quotewire import events
from quotewire.polymarket import Quoted
from quotewire.testing import PolymarketFeed, PolymarketVenue
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._observe.dashboard.page import Page
from quotewire_runtime._observe.status import Subject
from quotewire_runtime._venues import CONFIG
from tests.engine.polymarket.parlour import Parlour
from tests.runtime.conftest import eventually


def serve(desk, rate=0, **habits):
    venue = PolymarketVenue(rfqs_per_second=rate, rivals=0)
    vars(venue.habits).update({"last_look": True, "accept_seconds": 0.2} | habits)
    return desk.serve(venue, PolymarketFeed(venue))


def test_from_init_to_replay_with_a_kill_and_no_secret_anywhere(desk):
    venue = serve(desk, rate=8, window_ms=1050)
    desk.run("init", "--venue", "polymarket", "--port", desk.sim.url.rpartition(":")[2])
    config = desk.text("quotewire.toml").replace("# per_event", "per_event")
    (desk.path / "bot.toml").write_text(config)
    for name in [name for name in desk.env if name.startswith("POLYMARKET_API")]:
        del desk.env[name]
    assert "quotewire login" in desk.run("run", "bot.toml", code=2).stderr
    secrets = dict(
        it.split("=", 1) for it in shlex.split(desk.run("login", "bot.toml").stdout)[1::2]
    )
    desk.env |= secrets

    bot = desk.bot("--record", "tape", "--log-level", "debug")
    desk.sees("amended a fill", times=2)
    desk.stop(bot)
    replayed = json.loads(desk.run("replay", "tape", "--json").stdout)
    assert replayed["rfqs"] > 5 and replayed["differences"] == []

    (desk.path / "bot.toml").write_text(config.replace('"1000"', '"9000"').replace('"400"', "9000"))
    bot, confirmed = desk.bot(), venue.counts["CONFIRM"]
    eventually(lambda: venue.counts["CONFIRM"] > confirmed)
    bot.kill()
    bot.wait()
    truth, status = desk.sim.do(lambda: true_liability(venue)), desk.status("polymarket")
    assert status["liability_micros"] >= truth > 0 < float(status["limits"]["per_event"]["used"])
    rows = list(csv.DictReader(desk.run("fills", "bot.toml").stdout.splitlines()))
    assert rows and all("?" in row["legs_text"] for row in rows)
    page = Page(lambda: Subject.at(desk.path / "bot.toml")).render("")
    assert ("per_event" in page, "risking" in page) == (True, True)
    for path in (path for path in desk.path.iterdir() if path.is_file()):
        assert not any(secret.encode() in path.read_bytes() for secret in secrets.values()), path


def test_a_last_look_overtakes_a_backlog_of_rfqs(desk):
    (desk.path / "mine.py").write_text(
        "import time\nfrom quotewire.polymarket import *\n"
        "def price(rfq):\n"
        "    print(type(rfq).__name__, flush=True)\n"
        "    time.sleep(0.001)\n"
        "    return Quote(250_000) if rfq.taker == 'req_1' else None\n"
    )
    venue = serve(desk, window_ms=100_000)
    desk.configure("polymarket")
    bot = desk.bot()
    desk.sees("polymarket ready")
    auction = venue.auctions.live[desk.sim.do(venue.request)]
    eventually(lambda: auction.bids)

    def flood_and_then_accept():
        for _ in range(1500):
            venue.request(taker="another", accepts=False)
        auction.bids[0].fill = auction.bids[0].size
        venue.auctions._accept(auction)

    desk.sim.do(flood_and_then_accept)
    desk.sees("Rfq", "out", times=1501)
    desk.stop(bot)
    assert desk.text("out").split().index("LastLook") < 1400


@pytest.mark.parametrize("transport", ["direct", "trio-websocket"])
def test_pings_reach_the_engine(desk, transport, monkeypatch):
    monkeypatch.setattr("quotewire.testing._polymarket.venue.PING_EVERY", 0.1)
    serve(desk)
    desk.configure("polymarket", extra=f'transport = "{transport}"\n')
    hurried = "import quotewire_runtime._net.trio_websocket as t; t.PING_EVERY = 0.1\n"
    (desk.path / "mine.py").write_text(hurried + "price = lambda rfq: None")
    bot = desk.bot("--record", "tape")
    eventually(lambda: (desk.path / "tape").exists() and '"pinged"' in desk.text("tape"))
    desk.stop(bot)
    assert json.loads(desk.run("replay", "tape", "--json").stdout)["cut_at_line"] is None


def test_a_class_withdraws_its_quote_and_check_finds_a_sure_win(desk):
    (desk.path / "mine.py").write_text(
        "from quotewire.polymarket import *\n"
        "class price:\n"
        "    def __init__(self, context): self.context = context\n"
        "    def price(self, rfq): return Quote(137_000)\n"
        "    def on_event(self, event):\n"
        "        if isinstance(event, Quoted): self.context.withdraw(event.rfq.request_id)\n"
    )
    venue = serve(desk, rate=5)
    desk.configure("polymarket")
    bot = desk.bot()
    eventually(lambda: venue.counts["RFQ_QUOTE_CANCEL"])
    desk.configure("polymarket", extra="limits.per_event = 10\n")
    assert "only a restart" in desk.run("reload", "bot.toml", code=2).stderr
    desk.stop(bot)
    report = json.loads(desk.run("check", "bot.toml", "--seconds", "0", "--json").stdout)
    assert "buying all 4 outcomes" in report["warnings"][0]


@pytest.mark.parametrize("count", [2, 7, 24])
def test_the_journal_keeps_a_quote_and_then_only_its_confirmation(tmp_path, count):
    p = Parlour(last_look=True, value_is_net=False)
    p.ask(*map(p.leg, range(count)), wait=3)
    [quoted], [confirmed] = p.of(Quoted), p.of(events.Confirmed)
    with closing(Bookkeeper(tmp_path / "l.db")) as books:
        for event in (quoted, confirmed):
            assert books.writer("polymarket")(event)
            [kept], quote = books.database.journalled("polymarket"), event.commitment
            assert (kept.liability_micros, kept.quote_id) == (
                quote.liability_micros,
                quote.quote_id,
            )
            assert kept.legs == (quote.legs if count < 24 else ())
        books.observe("polymarket", confirmed)
        books.observe("polymarket", events.QuoteClosed(quote.id, "failed"))
        books.commit_here()
        stored = books.database.snapshot("polymarket", round(1000 * time.time()))
        assert (stored.quotes, books.database.journalled("polymarket")) == ((), [])


def test_a_match_that_failed_is_no_fill(tmp_path):
    p = Parlour(failure_rate=1)
    p.ask(wait=50)
    with closing(Bookkeeper(tmp_path / "l.db")) as books:
        books.database.commit(("polymarket", event) for event in p.client.events)
        assert p.of(events.Filled) and not list(books.database.fills("polymarket"))


def test_only_the_venues_own_gateway_leads_to_its_other_hosts(tmp_path):
    def data_url(url):
        section = CONFIG.from_table({"polymarket": {"url": url}}, tmp_path).venues["polymarket"]
        return section.address("data_url")

    real = "wss://combos-rfq-gateway-quoter.polymarket.com/ws/rfq"
    assert data_url(real) == "https://data-api.polymarket.com"
    assert data_url("ws://127.0.0.1:5/ws/rfq") == "http://127.0.0.1:5"


def test_decode_hides_a_login(desk):
    frame = json.dumps({"type": "auth", "auth": {"secret": "hush-hush"}})
    assert "hush" not in desk.run("decode", frame).stdout
