"""Real bots, a real server and a simulated venue, whose own books are the truth."""

import csv
import io
import json
import re
import signal
import time
from urllib.request import urlopen

import pytest

from fuzz import cast, postgres
from quotewire.signing import Signer
from quotewire.testing import LongshotVenue
from tests.runtime.conftest import SECRETS, SECTIONS, eventually
from tests.support import USDC

WALLET = Signer(SECRETS["MM_PRIVATE_KEY"]).address
SMALL = "from quotewire.longshot import Quote\nprice = lambda rfq: Quote(20_000, 1_000_000)\n"


class Fleet:
    """Each host has a config and a ledger of that name, in one directory."""

    def __init__(self, desk, url, venue="longshot"):
        self.desk, self.url, self.kind = desk, url, venue
        (desk.path / "mine.py").write_text(SMALL)

    def configure(self, host, name=None, *, total=1e6, url=None, extra=""):
        section = SECTIONS[self.kind].replace("URL", self.desk.sim.url).replace("1e6", str(total))
        fleet = f'[fleet]\nurl = "{url or self.url}"\nname = "{name or host}"\n{extra}'
        (self.desk.path / f"{host}.toml").write_text(f'ledger = "{host}.db"\n{section}{fleet}')
        return f"{host}.toml"

    def start(self, host, *args, **options):
        with open(self.desk.path / f"{host}.log", "a") as log:
            config = self.configure(host, **options)
            return self.desk.start("run", config, "--live", *args, stderr=log)

    def sees(self, host, words, times=1):
        self.desk.sees(words, f"{host}.log", times)

    def status(self, host="operator"):
        config = self.configure(host) if host == "operator" else f"{host}.toml"
        return json.loads(self.desk.run("status", config, "--json").stdout)[self.kind]

    def stop(self, *bots):
        for bot in bots:
            bot.terminate()
        assert [bot.wait(30) for bot in bots] == [0] * len(bots)
        logs = "".join(path.read_text() for path in self.desk.path.glob("*.log"))
        assert ("Traceback" in logs, postgres.PASSWORD in logs) == (False, False), logs


def lasting_venue(desk, rate):
    """Nothing settles while the test runs. `peak` is the most that was ever truly at risk."""
    venue = LongshotVenue(2, rfqs_per_second=rate, rivals=0)
    venue.habits.settlement_delay, venue.peak, venue.senders = 10_000, 0, []
    enter = venue.exchange.enter

    def on_bid(request_id, bid, terms):
        enter(request_id, bid, terms)
        venue.peak = max(venue.peak, venue.exchange.liability_of(WALLET))
        venue.senders.append((time.monotonic(), bid.socket, request_id))

    venue.exchange.enter = on_bid
    return desk.serve(venue)


def at_risk(desk, venue):
    return desk.sim.do(lambda: venue.exchange.liability_of(WALLET))


def test_the_limit_holds_through_every_mishap_and_is_then_used_to_the_full(desk, server, url, wire):
    venue, fleet = lasting_venue(desk, 4), Fleet(desk, url)
    settings = {"total": 150, "extra": "split = true"}
    wrong_clock = "import time; real = time.time_ns; time.time_ns = lambda: real() + 10**13; "
    a = fleet.start("a", **settings)
    b = fleet.start("b", url=url.replace(str(server.port), str(wire.port)), **settings)
    with open(desk.path / "c.log", "a") as log:
        program = ("-c", wrong_clock + "from quotewire_runtime.__main__ import main; main()")
        c = desk.start(
            "run", fleet.configure("c", **settings), "--live", program=program, stderr=log
        )
    for host in "abc":
        fleet.sees(host, "quoting as")
    eventually(lambda: at_risk(desk, venue) > 5 * USDC)
    wire.is_cut = True
    c.send_signal(signal.SIGSTOP)
    a.kill()
    a.wait()
    a = fleet.start("a", **settings)
    fleet.sees("b", "it does not answer")
    wire.is_cut = False
    server.crash()
    c.send_signal(signal.SIGCONT)
    server.start()
    for host in "abc":
        fleet.sees(host, "in touch with the fleet again")
    venue.rfqs_per_second = 40
    eventually(lambda: at_risk(desk, venue) >= 145 * USDC, 60)
    time.sleep(1)
    venue.rfqs_per_second = 0
    time.sleep(1)
    fleet.stop(a, b, c)
    assert venue.peak <= 150 * USDC
    rows = list(csv.DictReader(io.StringIO(desk.run("fills", "a.toml").stdout)))
    assert sorted(row["fill_id"] for row in rows) == sorted(venue.exchange.positions)
    assert {row["member"] for row in rows} == set("abc")
    status = fleet.status()
    assert (status["fills"], [each["name"] for each in status["members"]]) == (len(rows), [*"abc"])


def test_a_spare_takes_over_from_one_that_froze_and_they_never_overlap(desk, url):
    venue, fleet = lasting_venue(desk, 15), Fleet(desk, url)
    first = fleet.start("first", "--record", "r.jsonl", name="btc")
    eventually(lambda: venue.senders)
    spare = fleet.start("spare", name="btc")
    fleet.sees("spare", "standing by")
    states = sorted(each["why_not_quoting"] or "" for each in fleet.status()["members"])
    assert states == ["", "standing by"]
    first.send_signal(signal.SIGSTOP)
    [old] = {socket for _, socket, _ in venue.senders}
    eventually(lambda: venue.senders[-1][1] != old)
    first.send_signal(signal.SIGCONT)
    fleet.sees("first", "standing by")
    senders = [socket for _, socket, _ in venue.senders]
    assert old not in senders[senders.count(old) :]
    status = eventually(lambda: (status := fleet.status())["fills"] and status)
    assert sorted(each["fills"] for each in status["members"]) == [0, status["fills"]]
    fleet.stop(spare)
    eventually(lambda: venue.senders[-1][1] == old)
    fleet.stop(first)
    replayed = json.loads(desk.run("replay", "r.jsonl", "--json").stdout)
    assert (replayed["cut_at_line"], replayed["different"] <= 1) == (None, True)


@pytest.mark.long
def test_one_kill_switch_and_one_view(desk, url):
    venue, fleet = lasting_venue(desk, 15), Fleet(desk, url)
    a, b = fleet.start("a", total=900), fleet.start("b", total=800)
    fleet.sees("a", "b has other limits at longshot: total is 800 there and 900 here")
    eventually(lambda: len({socket for _, socket, _ in venue.senders}) == 2)
    operator = fleet.configure("operator")
    said = desk.run("halt", operator, "--reason", "a\x1bdrill").stdout
    halted_at = time.monotonic()
    assert re.findall(r"(\w+) on \S+ has confirmed", said) == ["a", "b"]
    shown = desk.run("status", operator).stdout
    assert ("halted: a" in shown, "of $800.00" in shown, "member b on" in shown) == (True,) * 3
    assert "\x1b" not in shown
    fleet.stop(b)  # and it stays down while the halt is lifted
    assert venue.senders[-1][0] < halted_at + 0.2
    assert "drill" in desk.run("resume", operator).stdout
    eventually(lambda: venue.senders[-1][0] > halted_at + 0.2)
    b = fleet.start("b", total=900)
    fleet.sees("b", "resumed")
    assert not fleet.status()["halted"]

    (desk.path / "a.toml").write_text("no longer [ TOML")
    desk.run("halt", "a.toml")
    eventually(lambda: fleet.status("b")["halted"])
    desk.start("dashboard", operator, "--port", "0")
    desk.sees("http://", "out")
    page = urlopen(re.search(r"http://\S+", desk.text("out"))[0]).read().decode()
    assert ("Members" in page, "b on " in page, "Halted" in page) == (True,) * 3
    assert "running; stop it first" in desk.run("retire", operator, "b", code=2).stderr
    fleet.stop(a, b)
    assert "Retired b on" in desk.run("retire", operator, "B").stdout
    last_words = desk.run("retire", operator, "a").stdout
    open_fills, key = fleet.status()["open_fills"], last_words.split()[-1]
    desk.run("release", operator, key)
    assert (fleet.status()["open_fills"], fleet.status()["members"]) == (open_fills - 1, [])


@pytest.mark.parametrize("kind", ["coincall", "derive"])
@pytest.mark.long
def test_option_makers_share_an_account(desk, url, kind):
    venue = desk.serve(cast.new_venue(kind, rfqs_per_second=2))
    venue.requests_per_window, fleet = 1000, Fleet(desk, url, kind)
    bots = [fleet.start(host) for host in "ab"]
    eventually(lambda: [bool(m["fills"]) for m in fleet.status()["members"]] == [True, True], 60)
    venue.rfqs_per_second = 0
    eventually(lambda: not desk.sim.do(venue.open_quotes))
    time.sleep(0.5)
    fleet.stop(*bots)
    status = fleet.status()
    assert (status["fills"], bool(status["positions"])) == (len(venue.trades), True)
    assert "No member is watching the positions" in desk.run("status", "a.toml").stdout
    assert status["realised_profit_micros"] and status["fees_micros"]
    newcomer = fleet.start("c")
    eventually(lambda: not fleet.status()["unwatched"])
    figures = ("realised_profit_micros", "fees_micros")
    assert [fleet.status()[key] for key in figures] == [status[key] for key in figures]
    desk.run("halt", "c.toml")
    fleet.stop(newcomer)
    status = fleet.status()
    desk.run("retire", "a.toml", "c")
    desk.run("retire", "a.toml", "a")
    assert "will no longer count" in desk.run("retire", "a.toml", "b").stdout
    after = fleet.status("a")
    assert (after["members"], after["positions"], after["fills"]) == ([], [], status["fills"])
    assert after["profit_today_micros"] == status["profit_today_micros"] != 0


@pytest.mark.long
def test_a_mistake_says_what_to_do_and_nothing_is_quoted(desk, server, url):
    venue, fleet = lasting_venue(desk, 20), Fleet(desk, url)

    def refusal(**options):
        done = desk.run("run", fleet.configure("a", **options), "--live", code=2)
        assert "s3cret" not in done.stderr + done.stdout
        return done.stderr

    assert "PGPASSWORD" in refusal(url=url.replace("bot@", "bot:s3cret@"))
    assert "PGPASSWORD" in refusal(url=f"{url}?pass%77ord=s3cret")
    assert "fleet.url: holds a character" in refusal(url=f"{url}%ff")
    assert "Create it" in refusal(url=f"{url}x")
    desk.env["PGPASSWORD"] = "s3cret-and-wrong"
    assert "Put the right password" in refusal()
    del desk.env["PGPASSWORD"]
    (desk.path / "psycopg.py").write_text("raise ImportError")
    assert "quotewire[fleet]" in refusal()
    (desk.path / "psycopg.py").unlink()
    fleet.status()
    server.ask("UPDATE quotewire.version SET version = 2", url)
    assert "newer Quotewire" in refusal()

    bot = fleet.start("a", url="postgresql://bot@127.0.0.1:1/x")
    fleet.sees("a", "Check that the server is running")
    eventually(lambda: fleet.status("a")["rfqs"] > 10)
    assert fleet.status("a")["why_not_quoting"].startswith("out of touch with the fleet: cannot")
    assert "NOT halted" in desk.run("halt", "a.toml", code=4).stderr
    (desk.path / "a.toml").write_text(desk.text("a.toml") + "\nbroken =")
    assert "fleet was NOT halted" in desk.run("halt", "a.toml", code=4).stderr
    fleet.stop(bot)
    assert venue.senders == []
