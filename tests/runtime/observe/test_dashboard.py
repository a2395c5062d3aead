import os
import re
import shutil
import sqlite3
import warnings
from contextlib import closing
from decimal import Decimal
from html import unescape
from http.client import HTTPConnection
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from quotewire import Commitment, UsageError, events
from quotewire._host import DAY_MS
from quotewire.testing import CoincallVenue, LongshotVenue
from quotewire_runtime._base.activity import Activity, latency_counts
from quotewire_runtime._base.clock import now
from quotewire_runtime._ledger import database
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.database import Counted, Note
from quotewire_runtime._observe.dashboard import charts, serving
from quotewire_runtime._observe.dashboard.page import Page
from quotewire_runtime._observe.status import Subject
from tests.runtime.conftest import eventually
from tests.scene import ALICE
from tests.support import USDC

MARKUP = '"><img src=x onerror="window.hacked=1"><script>window.hacked=1</script>'
QUIET_CHROMIUM = [
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--disable-quic", "--no-first-run"),
]


@pytest.fixture
def find(desk):
    desk.configure("longshot", extra="limits.per_asset = 20\n", url="ws://127.0.0.1:1")
    return lambda: Subject.at(desk.path / "bot.toml")


def store(desk, *happened):
    with closing(Bookkeeper(desk.path / "quotewire.db")) as books:
        books.database.commit(("longshot", event) for event in happened)


def fill(key, at_ms, **fields):
    terms = {"size": Decimal(10), "price": Decimal("2.5"), "liability_micros": 15 * USDC}
    legs = {"legs": ("1:up",), "assets": ("BTC",), "windows": ("BTC 300 50700000",)}
    return events.Filled(Commitment(id=key, at_ms=at_ms, **terms | legs | fields))


def words_on(find, period=""):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", Page(find).render(period))).split())


def test_with_no_ledger_it_says_what_to_do_and_makes_no_file(desk, find):
    before = set(desk.path.iterdir())
    words = words_on(find)
    assert ("Nothing has happened here yet" in words, "quotewire run" in words) == (True, True)
    assert set(desk.path.iterdir()) == before


def test_it_shows_the_figures_of_its_period_with_the_bot_down(desk, find):
    at_ms, latencies = now().wall_ms, latency_counts([64e-6] * 99 + [2048e-6])
    store(
        desk,
        *(fill(key, at_ms) for key in "abc"),
        events.Settled("a", "lost", -15 * USDC, at_ms - 2 * DAY_MS, True),
        events.Settled("b", "won", 10 * USDC, at_ms),
        Counted(at_ms // 60_000, Activity(200, 100, 50, 3, 0, {"limit: total": 100}, latencies)),
        Counted(at_ms // 60_000 - 2000, Activity(800)),
    )
    words = words_on(find)
    for expected in (
        "Longshot Stopped the bot is not running",
        "Settled profit -$5.00",
        "-$15.00 is estimated",
        "per_asset $15.00 of $20.00",
        "RFQs 200 100% Quotes sent 100 50% Accepted by the venue 50 25% Filled 3 1.5%",
        "limit: total 100 100%",
        "p50 64 \N{MICRO SIGN}s p90 64 \N{MICRO SIGN}s p99 2.0 ms",
        "BTC 5m 14:05 up 10.00 at 2.50x, risking 15.00 lost -$15.00 (estimated)",
    ):
        assert expected in words
    assert "RFQs 1,000 100%" in words_on(find, "7d")


def test_the_profit_line_is_the_running_sum():
    chart = charts.profit([(0, 10 * USDC), (600_000, -30 * USDC)], 1_200_000)
    ticks = {label: y for y, label in chart.y_ticks}
    heights = [float(y) for y in re.findall(r"V(-?[\d.]+)", chart.paths["line loss"])]
    assert (heights, ticks["$10"] < ticks["$0"]) == ([ticks["$10"], ticks["-$20"]], True)


@pytest.mark.parametrize("at_ms", [0, 2**60])
@pytest.mark.parametrize("amount", [0, 1, -(2**60)])
def test_any_time_or_amount_can_be_drawn(desk, find, at_ms, amount):
    extremes = Activity(1, 1, latencies=latency_counts([0, 1e9]))
    settled = events.Settled("a", "voided", amount, at_ms)
    store(desk, fill("a", at_ms), settled, Counted(at_ms // 60_000, extremes))
    assert 'aria-label="Profit over time"' in Page(find).render("7d")


def test_it_reads_a_ledger_of_format_1_and_leaves_it_so(desk, find):
    path = desk.path / "quotewire.db"
    with closing(sqlite3.connect(path)) as db:
        db.executescript((Path(__file__).parents[1] / "formats" / "ledger-1.sql").read_text())
    before, words = path.read_bytes(), words_on(find)
    assert ("Halted drill" in words, "market 1 up" in words) == (True, True)
    assert path.read_bytes() == before


@pytest.mark.parametrize(("name", "cause"), [("bot.toml", "line 1"), ("quotewire.db", "ledger")])
def test_a_file_that_breaks_is_named_on_the_page(desk, find, name, cause):
    (desk.path / name).write_text("[broken" * 100)
    assert re.search(f'class="notice bad">[^<]*{cause}', Page(find).render(""))


def test_the_minutes_are_bounded_whatever_the_clock_did(desk, monkeypatch):
    monkeypatch.setattr(database, "MINUTES_KEPT", 3)
    store(desk, *(Counted(minute, Activity(rfqs=1)) for minute in (1, 2, 10**9, 3, 4, 4)))
    with database.Database(desk.path / "quotewire.db") as ledger:
        rows = ledger.rows("SELECT minute, activity ->> 'rfqs' FROM minutes")
    assert rows == [(3, 1), (4, 2), (10**9, 1)]


def test_it_answers_only_reads_that_name_this_machine(find):
    def ask(host, method="GET", path="/"):
        with closing(HTTPConnection(address)) as connection:
            connection.putrequest(method, path, skip_host=True)
            for each in host.split():
                connection.putheader("Host", each)
            connection.endheaders()
            return connection.getresponse().status

    with serving(find, 0) as url:
        address = url.split("/")[2]
        assert address.startswith("127.0.0.1:")
        assert {ask(host) for host in (address, "LOCALHOST", "localhost:8000", "[::1]:1")} == {200}
        strangers = ("", "a.invalid", "localhost.a.invalid", "127.0.0.1.a.invalid", "localhost a")
        assert {ask(host) for host in strangers} == {403}
        assert {ask(address, method) for method in ("POST", "PUT", "DELETE")} == {405}
        assert {ask(address, path=path) for path in ("/page.py", "/../style.css")} == {404}
        with pytest.raises(UsageError, match="another --port"), serving(find, int(address[10:])):
            pass


def test_the_demo_serves_it(desk):
    demo = desk.start("demo", "--dashboard")
    desk.sees("FILLED", "out")

    def page():
        with closing(HTTPConnection(re.search(r"http://(.*)/", desk.text("out"))[1])) as connection:
            connection.request("GET", "/")
            return connection.getresponse().read()

    eventually(lambda: b"risking" in page())
    desk.stop(demo)


@pytest.fixture
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        assert not os.environ.get("QUOTEWIRE_REQUIRE_BROWSER"), "chromium is not on the PATH"
        warnings.warn("skipped the dashboard's browser test: install chromium", stacklevel=1)
        pytest.skip("chromium is not on the PATH")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET_CHROMIUM)


def test_a_browser_watches_a_fill_appear_and_shows_markup_as_text(desk, browser):
    parlays, options = LongshotVenue(2, rfqs_per_second=0, rivals=0), CoincallVenue()
    options.rfqs_per_second = 0
    desk.serve(parlays, options)
    desk.configure("longshot", "coincall")
    dashboard = desk.start("dashboard", "bot.toml", "--port", "0")
    desk.sees("http://", "out")
    url, page, asked = re.search(r"http://\S+", desk.text("out"))[0], browser.new_page(), []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(url)
    page.evaluate("window.neverReloaded = true")
    expect(page.locator("#longshot")).to_contain_text("Nothing has happened here yet")

    bot = desk.bot()
    expect(page.locator("#longshot .pill")).to_have_text("Quoting")
    market = desk.sim.do(lambda: parlays.markets.window("BTC", 3600, now().wall_ms + 3_600_000))
    desk.sim.do(lambda: parlays.exchange.open_auction(ALICE, 10 * USDC, 10_001, [(market, "up")]))
    expect(page.locator("#longshot tbody tr")).to_contain_text(
        re.compile(r"BTC 1h \d\d:00 up\s+10.00 at 2.00x, risking 10.00\s+open")
    )
    expect(page.locator("#longshot .plot")).to_have_count(2)

    refusal = {"type": "auth_result", "success": False, "error": MARKUP}
    parlays._check_login = lambda socket, *_: parlays.send(socket, refusal)
    desk.sim.do(lambda: parlays.close(min(parlays.sockets)))
    expect(page.locator("#longshot .state")).to_contain_text(MARKUP)
    desk.stop(bot, code=3)
    with closing(Bookkeeper(desk.path / "quotewire.db")) as books:
        hostile = fill(MARKUP, 0, legs=(f"buy {MARKUP}\u202e",), windows=())
        books.database.commit(
            [("coincall", hostile), ("coincall", Note("reconcile_problem", MARKUP))]
        )
    expect(page.locator("#coincall tbody")).to_contain_text(f"{MARKUP}\\u202e")
    expect(page.locator("#coincall .notice")).to_contain_text(MARKUP)
    assert page.locator("main img, main script").count() == 0
    assert page.evaluate("[window.hacked, window.neverReloaded]") == [None, True]

    backgrounds = set()
    for scheme, width in (("light", 1280), ("dark", 320)):
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 700})
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert (len(backgrounds), [each for each in asked if not each.startswith(url)]) == (2, [])
    expect(page.locator(".offline")).to_be_hidden()
    desk.stop(dashboard)
    expect(page.locator(".offline")).to_be_visible()
