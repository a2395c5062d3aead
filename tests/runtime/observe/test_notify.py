import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from quotewire import Event, HttpReply, events
from quotewire._host import DAY_MS
from quotewire.testing import LongshotVenue
from quotewire_runtime._config.file import Notify
from quotewire_runtime._observe.notify.alerts import Alerts
from quotewire_runtime._observe.notify.outbox import Outbox
from quotewire_runtime._observe.tally import Tally
from tests.runtime.conftest import eventually
from tests.scene import Scene

TOKEN = "hush-hush-token"


class Alerted(Scene):
    def __init__(self, settings=Notify(), **options):  # noqa: B008
        self.sent, self.alerts, self.obstacle = [], None, None
        super().__init__(**options)
        self.tally = Tally(self.maker)
        makers, days = {"longshot": self.maker}, {"longshot": self.tally.new_meter()}
        self.alerts = Alerts(lambda _, line: self.sent.append(line), settings, makers, days)

    def _observe(self, action):
        super()._observe(action)
        if self.alerts and isinstance(action, Event):
            self.tally(action)
            self.alerts.on_event("longshot", action)

    def hears_in(self, seconds):
        for _ in range(seconds):
            self.run(1)
            self.alerts.watch("longshot", self.world.time, self.obstacle)
            self.alerts.watch_the_date(self.world.now.wall_ms)
        sent, self.sent[:] = self.sent.copy(), []
        return sent


def test_the_daily_loss_is_told_and_a_fill_only_on_request():
    scene = Alerted(limits={"daily_loss": 10})
    scene.bet()
    [line] = scene.hears_in(400)
    assert line.startswith("The bot is halted: daily_loss: 15")
    scene.client.call(scene.maker.resume)
    scene.alerts.settings = Notify(fills=True)
    scene.bet()
    assert scene.hears_in(1) == [
        "The bot has resumed.",
        "longshot filled 10.00 at 2.50x, risking 15.00: BTC 5m 12:05 up",
    ]


def test_an_expiry_that_will_pass_a_limit_is_told():
    scene = Alerted()
    scene.alerts.on_event("derive", events.Notice("expiry_over_limit", "it will leave 3; hedge it"))
    assert scene.hears_in(1) == ["On derive, it will leave 3; hedge it."]


def test_a_venue_is_lost_only_after_a_minute_and_is_told_once():
    scene = Alerted()
    scene.venue.refuse_handshake = lambda url: HttpReply(0, 503)
    scene.client.cut()
    assert scene.hears_in(60) == []
    [line] = scene.hears_in(200)
    assert line.startswith("longshot has been lost for over a minute: not connected")
    del scene.venue.refuse_handshake
    assert scene.hears_in(40) == ["longshot is connected again."]


def test_reconciliation_is_in_trouble_only_if_that_lasts():
    scene = Alerted()
    scene.broken = {"/v1/": 503}
    [line] = scene.hears_in(300)
    assert ("reconciliation is in trouble" in line, "503" in line) == (True, True)
    scene.broken = {}
    assert scene.hears_in(60) == ["longshot reconciliation works again."]


def test_an_obstacle_is_told_after_five_minutes():
    scene = Alerted()
    scene.obstacle = "at its limit"
    assert scene.hears_in(300) == []
    assert scene.hears_in(2) == ["longshot has not quoted for five minutes: at its limit"]


@pytest.mark.parametrize("wanted", [True, False])
def test_the_daily_summary_comes_at_midnight(wanted):
    scene = Alerted(Notify(daily_summary=wanted), at_ms=20_808 * DAY_MS - 5000)
    scene.bet()
    line = "longshot daily summary: 1 RFQ, 1 quote, 1 auction won, 15.00 at risk, profit 0.00"
    assert (scene.hears_in(3), scene.hears_in(10)) == ([], [line] * wanted)


def test_a_flood_of_fills_is_rate_limited_and_holds_up_no_halt():
    outbox, sent = Outbox(), {}
    for second in range(600):
        outbox.put("fills", f"fill {second}")
        if second == 90:
            outbox.put("halts", "halted")
        if outbox.due_at <= second:
            sent[second] = outbox.text()
            outbox.delivered(second)
    assert list(sent) == [0, 1, 2, 3, 60, 90, *range(120, 600, 60)]
    assert sent[90].splitlines() == [
        *("halted", "fill 87", "fill 88", "fill 89", "fill 90"),
        "26 earlier messages about fills are left out.",
    ]


def test_a_failed_message_is_kept_and_tried_less_and_less_often():
    outbox, now, tries = Outbox(), 0, []
    outbox.put("halts", "halted")
    for _ in range(9):
        tries.append(now := max(now, outbox.due_at))
        outbox.failed(now)
    assert (tries, outbox.text()) == ([0, 5, 15, 35, 75, 155, 315, 615, 915], "halted")


@pytest.fixture
def receiver():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.heard, server.url = [], f"json://127.0.0.1:{server.server_port}/{TOKEN}"
        server.hears = lambda words: eventually(lambda: words in json.dumps(server.heard))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_messages_reach_a_receiver_beside_one_that_hangs_and_one_that_is_dead(desk, receiver):
    desk.serve(LongshotVenue(rfqs_per_second=10, rivals=0))
    desk.configure("longshot", extra="[notify]\nfills = true\n")
    with socket.create_server(("127.0.0.1", 0)) as hung, socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        others = (f"json://127.0.0.1:{each.getsockname()[1]}/{TOKEN}" for each in (hung, dead))
        desk.env["QUOTEWIRE_NOTIFY_URL"] = " ".join([*others, receiver.url])
        bot = desk.bot("--record", "tape", "--log-level", "debug")
        receiver.hears("longshot filled")
        desk.sees("a notification was not delivered")
        desk.run("halt", "bot.toml", "--reason", "@everyone drill")
        receiver.hears(r"The bot is halted: @\u200beveryone drill")
        bot.kill()
        receiver.hears("ended without stopping cleanly")
    files = [path for path in desk.path.iterdir() if path.is_file()]
    assert [path.name for path in files if TOKEN.encode() in path.read_bytes()] == []


def test_an_unknown_url_is_refused_at_start_and_not_shown(desk):
    desk.configure("longshot", url="ws://127.0.0.1:1")
    desk.env["QUOTEWIRE_NOTIFY_URL"] = f"carrier-pigeon://{TOKEN}"
    [line] = desk.run("run", "bot.toml", code=2).stderr.splitlines()
    assert ("no URL that Apprise knows" in line, TOKEN in line) == (True, False)
