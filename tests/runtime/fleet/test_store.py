"""The database: its schema, its agreement with the simulation's stand-in, and copied ledgers."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from random import Random
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from fuzz.board import Board
from quotewire import Commitment, Portfolio, events
from quotewire._fleet.company import Company
from quotewire._fleet.records import Clearance, Post, Report, Seat
from quotewire._host import DAY_MS, Entry
from quotewire._risk.sharing import Reckoning
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._bot.corrections import retire_member
from quotewire_runtime._ledger.database import Counted, Database
from quotewire_runtime._ledger.fleet import copying, roll
from quotewire_runtime._ledger.fleet.connection import Connection, FleetError
from quotewire_runtime._ledger.fleet.seat import SeatAt, identify
from quotewire_runtime._observe.fleet_status import _witnesses
from tests.support import EPOCH_MS

POSTS = {"longshot": Post(account="w", wallet="w", limits={"total": 2**60}, claim={"total": 5})}


def fill(key, **fields):
    return Commitment(id=key, at_ms=EPOCH_MS, liability_micros=7, size=Decimal("1.50"), **fields)


@pytest.fixture
def db(url):
    with Connection(url, 10) as db:
        yield db


def test_many_hosts_may_make_the_tables_at_once(url):
    with ThreadPoolExecutor(8) as pool:
        connections = list(pool.map(lambda _: Connection(url, 20), range(8)))
    assert connections[0].rows("SELECT * FROM quotewire.version") == [(1,)]
    for each in connections:
        each.close()


def test_the_simulations_board_does_as_the_database_does(db):
    rng, board = Random(0), Board()
    names = {"1": "a", "2": "a", "3": "b"}
    seats = {key: SeatAt(db, key, name, ["longshot"]) for key, name in names.items()}
    tokens = {key: board.take_seat(key, name) for key, name in names.items()}
    since, views = dict.fromkeys(names), []

    def entry(key):
        end = events.Settled(key, "won", rng.randrange(99), EPOCH_MS + rng.choice((0, DAY_MS)))
        released = rng.choice((None, None, None, "ended", "closed", "operator", "settled"))
        terms = fill(key, legs=("'; --\\\u00e9",) * rng.randrange(2), estimated=rng.random() < 0.5)
        settled = end if released == "settled" else None
        return replace(
            Entry.of(terms, is_ours=rng.random() < 0.3), released=released, settled=settled
        )

    def comparable(view):
        entries = sorted(view.entries.get("longshot", ()), key=lambda each: each.fill.id)
        return sorted(view.seats, key=lambda seat: seat.id), view.holder, view.halt, entries

    for step in range(400):
        key, old = rng.choice("123"), rng.choice(views[-6:]) if views else None
        keys = rng.sample(range(step // 4, step // 4 + 6), rng.randrange(3))
        other = rng.choice([seat for seat in old.seats if seat.id != key]) if old else None
        report = Report(
            seat=Seat(id=key, name=names[key], posts=POSTS, has_left=rng.random() < 0.05),
            yields=rng.random() < 0.05,
            entries={"longshot": [entry(str(each)) for each in keys]},
            replaces=old.holder if old else None,
            clearances=[Clearance(other.id, other.beat, "longshot")] if other else [],
            halt="why" if rng.random() < 0.05 else None,
        )
        seats[key].report(report)
        board.report(tokens[key], report)
        if rng.random() < 0.05:
            roll.set_halt(db, None)
            board.set_halt(None)
        since[key], expected = board.view(names[key], since[key])
        views.append(view := seats[key].view())
        assert comparable(view) == comparable(expected)
        if expected.profit_by_day:
            assert view.profit_by_day == expected.profit_by_day


def test_a_report_from_an_older_connection_is_void(db):
    old, new = (SeatAt(db, "1", "a", ["longshot"]) for _ in range(2))
    report = Report(seat=Seat(id="1", name="a", posts=POSTS), entries={})
    new.report(report)
    with pytest.raises(FleetError):
        old.report(report)


def test_a_slow_write_is_not_missed_when_later_ones_commit_first(db, url):
    reader = SeatAt(db, "1", "a", ["longshot"])
    reader.view()
    book = "SELECT quotewire.book('longshot', 'w', 'b', %s, true)"
    with Connection(url, 10) as slow:
        slow.rows(f"BEGIN; {book}", copying.as_json([Entry.of(fill("slow"))]))
        db.rows(book, copying.as_json([Entry.of(fill("quick\0"))]))
        seen = [reader.view().entries]
        slow.rows("COMMIT")
    seen += [reader.view().entries, reader.view().entries]
    ids = [[entry.fill.id for entry in each.get("longshot", ())] for each in seen]
    assert ids == [["quick\ufffd"], ["slow"], []]


def test_a_ledger_joins_whole_and_catches_up_on_what_it_did_alone(db, tmp_path, monkeypatch):
    monkeypatch.setattr(copying, "AT_ONCE", 7)
    path, history = tmp_path / "l.db", roll.FleetHistory(db, "longshot")

    def copy():
        copier = copying.Copier(db, path, "ledger", "a", {"longshot": "w"})
        while copier.copy_some():
            pass
        open_ids = sorted(int(each.id) for _, each in history.open_fills())
        return history.fills_by_member(), history.totals(EPOCH_MS).profit_micros, open_ids

    with Database(path, write=True) as ledger:

        def store(batch):
            ledger.commit(("longshot", each) for each in batch)

        store(events.Filled(fill(str(number))) for number in range(30))
        store(events.Settled(str(number), "won", 2, EPOCH_MS) for number in range(27))
        store(Counted(EPOCH_MS // 60_000 - number, Activity(rfqs=1)) for number in range(20))
        assert copy() == copy() == ({"a": 30}, 54, [27, 28, 29])
        store([events.FillReleased("27", "operator"), events.Settled("28", "lost", -7, EPOCH_MS)])
        assert copy() == ({"a": 30}, 47, [29])
        db.rows("TRUNCATE quotewire.fills, quotewire.copied")  # a replica that was far behind
        assert copy() == ({"a": 30}, 47, [29])
    assert (len(list(history.fills())), len(history.minutes(0))) == (30, 20)


def holding(size, account="w", **fields):
    return Post(account=account, wallet="w", limits={}, standing={"size_total": size}, **fields)


def sit(db, key, name, posts, **fields):
    seat = SeatAt(db, key, name, list(posts))
    seat.report(Report(seat=Seat(id=key, name=name, posts=posts, **fields), entries={}))
    return seat


def seen_by_a_stranger(db):
    seats = SeatAt(db, "9", "z", ["derive"]).view().seats
    company, caps = Company("derive", "another", seats, ()), {"size_total": 100}
    sizes = company.standing(caps)["size_total"], company.claims(caps)[0].get("size_total", 0)
    return *sizes, company.losses()


def test_a_venue_that_leaves_the_config_counts_until_it_is_back_or_retired(db):
    both = POSTS | {"derive": holding(39, claim={"size_total": 1}, loss=(5, 70))}
    for posts in (both, POSTS, POSTS, both, POSTS):
        sit(db, "1", "a", posts)
        assert seen_by_a_stranger(db) == (39, 1, [(5, 70)])
    db.rows("UPDATE quotewire.seats SET seen_at = now() - interval '1 hour' WHERE id <> '1'")
    assert [list(each.posts) for each in roll.retire(db, "a")[0]] == [["derive"]]
    assert seen_by_a_stranger(db) == (0, 0, [(5, 70)])


def test_positions_outlast_a_retirement_while_any_member_is_on_their_account(db):
    sit(db, "1", "a", {"derive": holding(10)}, has_left=True)
    sit(db, "2", "b", {"derive": holding(34)}, has_left=True)
    roll.retire(db, "b")
    assert seen_by_a_stranger(db)[0] == 34
    roll.retire(db, "a")
    assert seen_by_a_stranger(db)[0] == 0


@pytest.mark.parametrize(("has_fills", "counted"), [(True, 34), (False, 68)])
def test_an_account_moves_with_a_ledger_that_was_rebound(db, tmp_path, has_fills, counted):
    with Database(path := tmp_path / "l.db", write=True) as ledger:
        stored = [Counted(1, Activity(rfqs=1)), *[events.Filled(fill("f"))] * has_fills]
        ledger.commit(("derive", each) for each in stored)
    sit(db, "2", "b", {"derive": holding(34, "w at old")}, has_left=True)
    for account, file in (("w at old", "ledger-here"), ("w at new", "ledger-copied")):
        copying.Copier(db, path, file, "a", {"derive": account}).copy_some()
        sit(db, "1", "a", {"derive": holding(34, account)})
    assert seen_by_a_stranger(db)[0] == counted


@pytest.mark.parametrize(("other_is_on", "moved"), [("one at x", False), ("two at x", True)])
def test_an_account_stays_with_its_members_when_a_ledger_takes_another_wallet(
    db, tmp_path, other_is_on, moved
):
    with Database(path := tmp_path / "l.db", write=True) as ledger:
        ledger.commit([("derive", events.Filled(fill("f")))])
    sit(db, "earlier", "a", {"derive": holding(34, "one at x")}, has_left=True)
    sit(db, "later", "a", {"derive": holding(34, other_is_on)}, has_left=True)
    copying.Copier(db, path, "ledger-here", "a", {"derive": "one at x"}).copy_some()
    copying.Copier(db, path, "ledger-copied", "b", {"derive": "two at x"}).copy_some()
    accounts = {seat.posts["derive"].account for seat in roll.attendees(db)}
    assert accounts == {"two at x" if moved else "one at x"}


@pytest.mark.parametrize(("other", "losses"), [("one at y", 1), ("two at y", 2)])
def test_an_account_counts_once_when_its_last_member_at_an_old_address_is_retired(
    db, other, losses
):
    sit(db, "1", "a", {"derive": holding(3, other, loss=(5, 70))})
    sit(db, "2", "b", {"derive": holding(3, "one at x", loss=(5, 70))}, has_left=True)
    roll.retire(db, "b")
    assert seen_by_a_stranger(db) == (3, 0, [(5, 70)] * losses)


@pytest.mark.parametrize(
    ("venue", "account", "stranded"),
    [("polymarket", "w at x", ["f"]), ("longshot", "v at x", ["f"]), ("longshot", "w at y", [])],
)
def test_retire_names_the_fills_that_no_member_will_settle(db, venue, account, stranded):
    seat = Seat(id="1", name="a", posts={"longshot": holding(0, "w at x")}, has_left=True)
    report = Report(seat=seat, entries={"longshot": [Entry.of(fill("f"))]})
    SeatAt(db, "1", "a", ["longshot"]).report(report)
    sit(db, "2", "b", {venue: holding(0, account)})
    assert roll.retire(db, "a")[1] == stranded


def test_retiring_a_newcomer_leaves_the_fees_that_others_have_seen(db):
    for name, fees in (("a", 60), ("c", 0)):
        seat = Seat(id=name, name=name, posts={"derive": holding(1)}, has_left=True)
        shown = {"derive": roll.Shown(portfolio=Portfolio(at_ms=0, fees_micros=fees))}
        SeatAt(db, name, name, ["derive"]).report(Report(seat=seat, entries={}), shown)
    roll.retire(db, "c")
    assert roll.attendees(db)[0].shown["derive"].portfolio.fees_micros == 60


def test_status_goes_by_the_member_that_can_see_the_venue(db):
    for name, since_ms, today in (("a", None, 0), ("b", 5, -400)):
        post = holding(1, reckoning=Reckoning(9, -today, {}, since_ms))
        shown = {
            "derive": roll.Shown(
                portfolio=Portfolio(at_ms=9, since_ms=since_ms or 0, today_micros=today)
            )
        }
        seat = Seat(id=name, name=name, posts={"derive": post})
        SeatAt(db, name, name, ["derive"]).report(Report(seat=seat, entries={}), shown)
    assert [each.name for each in _witnesses("derive", roll.attendees(db))] == ["b"]


def test_retire_names_a_process_that_it_has_to_keep(db, url):
    sit(db, "1", "a", POSTS, has_left=True)
    sit(db, "2", "a", POSTS)
    config = SimpleNamespace(fleet=SimpleNamespace(required_url=lambda: url))
    assert [line.split()[0] for line in retire_member(config, "a")] == ["Retired", "Kept"]


def test_a_copy_of_a_ledger_is_another_seat(tmp_path):
    with Database(tmp_path / "a.db", write=True) as ledger:
        assert (first := identify(ledger)) == identify(ledger)
    (tmp_path / "b.db").write_bytes((tmp_path / "a.db").read_bytes())
    with Database(tmp_path / "b.db", write=True) as ledger:
        assert not set(identify(ledger)) & set(first)
