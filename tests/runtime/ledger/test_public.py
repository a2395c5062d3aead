"""The public `Ledger`, under the simulators' own driver."""

import math
import time
from random import Random

import pytest

from fuzz import cast
from quotewire import Send, UsageError, coincall, events
from quotewire.longshot import Maker
from quotewire.testing import CoincallVenue, World
from quotewire_runtime import Bot, Ledger, LedgerError
from quotewire_runtime._bot import halting
from quotewire_runtime._ledger import controls, journal

ACCOUNTS = {
    "longshot": cast.MAKER,
    "coincall": coincall.Credentials(CoincallVenue.KEY, CoincallVenue.SECRET),
    "derive": cast.DERIVE_MAKER,
    "polymarket": cast.COMBO_MAKER,
}
every_venue = pytest.mark.parametrize("kind", cast.VENUES)


class Own:
    """A driver that passes every input through `keep`."""

    def __init__(self, path, kind):
        self.path, self.name, self.venue = (
            path / "own.db",
            kind.partition("-")[0],
            cast.new_venue(kind),
        )
        self.world = World(self.venue)
        self.operator = Bot({"ledger": self.path, self.name: {}})
        self.start()

    def start(self):
        self.ledger = ledger = Ledger(self.path, self.name, "ws://sim/", ACCOUNTS[self.name])
        self.maker = maker = cast.new_maker(
            self.venue, snapshot=ledger.snapshot, rng=Random(self.world.time)
        )
        for name in ("start", "connected", "receive", "disconnected", "http_reply", "tick"):
            method = getattr(maker, name)
            setattr(maker, name, lambda *a, m=method, **k: ledger.keep(maker, m(*a, **k)))
        self.client = self.world.add(maker)

    def crash(self):
        self.client.kill()
        self.ledger._books.close()  # with no last commit

    def call(self, method, *args):
        self.client.call(lambda now: self.ledger.keep(self.maker, method(*args, now)))

    @property
    def quotes_at_venue(self):
        if self.name == "longshot":
            return self.venue.counts["accepted"]
        if isinstance(self.venue, cast.PolymarketVenue):
            return self.venue.counts["RFQ_QUOTE"]
        return sum(quote.owner is not None for quote in self.venue.quotes.values())

    def quotes_in(self, seconds):
        self.world.run(0.01)
        before = self.quotes_at_venue
        self.world.run(seconds)
        return self.quotes_at_venue - before


@every_venue
def test_a_crash_after_any_step_forgets_nothing(tmp_path, kind):
    own, rng = Own(tmp_path, kind), Random(0)
    for _ in range(8):
        seen = len(own.client.events) + rng.randrange(5, 40)
        assert own.world.run(300, until=lambda: len(own.client.events) >= seen)  # noqa: B023
        counted, fills = own.maker.liability_micros, own.maker.fills
        own.crash()
        own.start()
        assert own.maker.liability_micros >= counted
        assert len(own.maker.fills) <= len(fills)
    assert own.maker.fills


@every_venue
def test_it_obeys_the_switch_even_for_a_quote_that_is_already_signed(tmp_path, kind):
    own = Own(tmp_path, kind)
    assert own.quotes_in(10)
    own.world.run(0.01)
    before = own.quotes_at_venue
    own.ledger._controls.switch.throw("drill")
    own.ledger._controls.switch.trusted_until = math.inf  # until an RFQ has been priced
    keep = own.ledger.keep

    def late_look(engine, actions):
        if any(isinstance(action, events.NewQuote) for action in actions):
            own.ledger._controls.switch.trusted_until = 0
        return keep(engine, actions)

    own.ledger.keep = late_look
    own.world.run(20)
    assert (own.maker.halted, own.quotes_at_venue) == ("drill", before)
    assert own.operator.status()[own.name]["why_not_quoting"] == "halted: drill"
    halting.lift_switches([own.path])
    assert own.quotes_in(30)


def test_the_engines_own_halt_outlasts_a_crash_and_its_own_resume_lifts_it(tmp_path):
    own = Own(tmp_path, "longshot-v2")
    own.call(own.maker.halt, "mine")
    own.crash()
    (tmp_path / "own.db.halt").unlink()
    own.start()
    assert (own.maker.halted, own.quotes_in(5), (tmp_path / "own.db.halt").exists()) == (
        "mine",
        0,
        True,
    )
    own.call(own.maker.resume)
    time.sleep(0.1)
    assert own.quotes_in(5)
    own.ledger.close()
    assert not own.operator.status()["longshot"]["halted"]


@every_venue
def test_a_quote_that_cannot_be_stored_is_not_sent(tmp_path, monkeypatch, kind):
    def fail(*_):
        raise OSError("no room")

    for form in journal.FORMATS:
        monkeypatch.setattr(type(form), "store", fail)
    own = Own(tmp_path, kind)
    own.world.run(10)
    assert (own.quotes_at_venue, own.maker.halted) == (0, "cannot write the journal: no room")


def test_what_follows_a_withheld_quote_is_not_held_back(tmp_path):
    own = Own(tmp_path, "longshot-v2")
    assert own.quotes_in(10)
    quoted, pong = own.client.of(events.NewQuote)[-1], Send("pong")
    own.call(own.maker.halt, "drill")
    assert own.ledger.keep(own.maker, [quoted, Send("quote"), pong]) == [quoted, pong]


def test_an_operators_release_reaches_the_engine(tmp_path, monkeypatch):
    monkeypatch.setattr(controls, "COMMIT_AT_LEAST_EVERY", 0)
    own = Own(tmp_path, "longshot-v1")
    assert own.world.run(30, until=lambda: own.maker.fills)
    own.ledger._books.database.ask_release("longshot", key := own.maker.fills[0].id)
    own.world.run(1.1)
    assert own.client.of(events.FillReleased) == [events.FillReleased(key, "operator")]


def test_no_commit_comes_between_an_rfq_and_its_quote(tmp_path, monkeypatch):
    monkeypatch.setattr(controls, "COMMIT_AT_LEAST_EVERY", 0)
    own, keep, commits = Own(tmp_path, "longshot-v1"), Ledger.keep, []

    def counting(ledger, engine, actions):
        before, kept = ledger._books.commits, keep(ledger, engine, actions)
        commits.append(
            (any(isinstance(a, events.NewQuote) for a in kept), ledger._books.commits - before)
        )
        return kept

    monkeypatch.setattr(Ledger, "keep", counting)
    own.world.run(3)
    assert set(commits) == {(True, 0), (False, 1)}


def test_a_last_write_that_fails_is_an_error(tmp_path):
    own = Own(tmp_path, "longshot-v1")
    own.path.unlink()
    with pytest.raises(LedgerError, match="moved or deleted"):
        own.ledger.close()
    with pytest.raises(UsageError, match="closed"):
        own.ledger.keep(own.maker, [])


def test_misuse_is_refused(tmp_path):
    path, venue = tmp_path / "l.db", cast.new_venue("longshot-v1")
    for arguments, message in [
        (("lonshot", "ws://sim/", cast.MAKER), "must be longshot, coincall, derive or polymarket"),
        (("longshot", "sim", cast.MAKER), "ws:// or wss://"),
        (("longshot", "ws://sim/", cast.MAKER.address), "the maker's Signer"),
        (("coincall", "ws://sim/", cast.MAKER), "Credentials"),
        (("derive", "ws://sim/", cast.MAKER), "Account"),
    ]:
        with pytest.raises(UsageError, match=message):
            Ledger(path, *arguments)
    with Ledger(path, "longshot", "ws://sim/", cast.MAKER) as ledger:
        past = {"snapshot": ledger.snapshot}
        for maker, message in [
            (cast.new_maker(venue), "snapshot=ledger.snapshot"),
            (cast.new_maker(venue, signer=cast.TAKER, **past), "and the engine is 0x"),
            (Maker("ws://other/ws", cast.MAKER, **past), "the engine is .* at ws://other:80"),
            (cast.new_maker(venue, live=False, **past), "sends no quotes"),
            (cast.new_maker(cast.new_venue("derive"), **past), "for a longshot Maker"),
        ]:
            with pytest.raises(UsageError, match=message):
                ledger.keep(maker, [])
        assert ledger.keep(cast.new_maker(venue, **past), []) == []
        with pytest.raises(UsageError, match="one engine"):
            ledger.keep(cast.new_maker(venue, **past), [])


def test_its_money_is_one_accounts(tmp_path):
    own = Own(tmp_path, "longshot-v1")
    assert own.world.run(30, until=lambda: own.maker.fills)
    own.ledger.close()
    with pytest.raises(LedgerError, match="holds longshot money"):
        Ledger(own.path, "longshot", "ws://sim/", cast.TAKER)


@pytest.mark.parametrize("obstacle", [None, "halt", "journal"])
def test_a_confirmation_is_sent_only_once_stored_and_never_in_a_halt(tmp_path, obstacle):
    own = Own(tmp_path, "polymarket")
    assert own.world.run(20, lambda: own.client.of(events.NewQuote))
    confirmed = events.Confirmed(own.client.of(events.NewQuote)[0].commitment)
    if obstacle == "halt":
        own.call(own.maker.halt, "drill")
    elif obstacle == "journal":
        own.ledger._write_ahead = lambda _: False
    kept = own.ledger.keep(own.maker, [confirmed, Send("CONFIRM")])
    assert (Send("CONFIRM") in kept) == (obstacle is None)
