"""What the bookkeeper stores, and when it lets go of a journal slot."""

import shutil
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from quotewire import Commitment, events
from quotewire.longshot import Quoted
from quotewire.options import OptionQuoted
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._ledger.bookkeeper import MIN_FREE_BYTES, Bookkeeper
from quotewire_runtime._ledger.journal import UNTIL_COMMITTED, format_of, read_journal
from quotewire_runtime._ledger.owner import Owner
from tests.support import LongshotHand, one

OPTION = OptionQuoted(Commitment(id="o", at_ms=0, liability_micros=5))
MINE, THEIRS = ({"derive": Owner("ws://sim:80", name)} for name in ("me", "them"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "db"


@pytest.fixture
def books(path):
    yield (books := Bookkeeper(path))
    books.close()


def new_quote():
    return one(LongshotHand().log_in().rfq(), Quoted)


def journalled(path):
    return [quote for _, quote in read_journal(path, format_of("longshot"))]


@pytest.mark.parametrize(
    ("word", "waits_for_the_commit"),
    [
        (lambda quote: events.QuoteClosed(quote.id, "not_filled"), False),
        (lambda quote: events.QuoteRejected(quote.id, "no"), False),
        (lambda quote: events.QuoteClosed(quote.id, "filled"), True),
        (lambda quote: events.Filled(quote, quote.id), True),
        (events.QuoteUnknown, True),
    ],
)
def test_a_slot_is_kept_until_what_replaces_it_is_stored(books, path, word, waits_for_the_commit):
    quoted = new_quote()
    assert books.writer("longshot")(quoted)
    books.observe("longshot", quoted)
    books.observe("derive", word(quoted.commitment))  # the same id elsewhere frees nothing
    books.commit_here()
    assert journalled(path) == [quoted.commitment]
    books.observe("longshot", word(quoted.commitment))
    assert books.has_pending == bool(journalled(path)) == waits_for_the_commit
    books.commit_here()
    assert (books.has_pending, journalled(path)) == (False, [])


def test_a_fill_that_closes_no_quote_of_ours_is_stored(books):
    for closes in (None, "shadow:x"):
        books.observe("longshot", events.Filled(OPTION.quote, closes))
    books.commit_here()
    assert books.database.snapshot("longshot", 0).fills == (OPTION.quote,)


def test_an_ack_goes_to_the_journal_at_longshot_and_to_the_database_elsewhere(books, path):
    books.writer("longshot")(quoted := new_quote())
    books.observe("longshot", events.QuoteAccepted(quoted.commitment.id, "q1"))
    assert (journalled(path)[0].quote_id, books.has_pending) == ("q1", False)
    assert books.writer("derive")(OPTION)
    for event in (OPTION, events.QuoteAccepted("o", "q2")):
        books.observe("derive", event)
    assert read_journal(path, UNTIL_COMMITTED) == [("derive", OPTION.quote)]
    books.commit_here()
    assert read_journal(path, UNTIL_COMMITTED) == []
    assert books.database.snapshot("derive", 0).quotes[0].quote_id == "q2"


def test_a_quote_found_at_the_venue_holds_up_no_command_even_if_the_journal_has_failed(books, path):
    books.failure = "broken"
    assert books.writer("derive")(OptionQuoted(replace(OPTION.quote, quote_id="q")))
    assert (books.writer("derive")(OPTION), read_journal(path, UNTIL_COMMITTED)) == (False, [])


def test_a_quote_is_named_as_resting_once_whether_or_not_it_has_been_committed(books):
    books.writer("derive")(OPTION)
    assert books.database.resting_quotes() == {"derive": [OPTION.quote]}
    books.database.commit([("derive", OPTION), ("derive", events.QuoteAccepted("o", "q"))])
    assert [quote.quote_id for quote in books.database.resting_quotes()["derive"]] == ["q"]


@pytest.mark.parametrize("venue", ["longshot", "polymarket", "d"])
def test_after_one_journal_fails_none_takes_a_quote(books, monkeypatch, venue):
    def fail(*_):
        raise OSError("no room")

    monkeypatch.setattr(type(format_of(venue)), "store", fail)
    writes = [(venue, OPTION), ("longshot", new_quote()), ("d", OPTION)]
    assert [books.writer(name)(quote) for name, quote in writes] == [False] * 3
    assert books.failure == "cannot write the journal: no room"


def test_a_note_is_stored_when_it_changes_and_a_failed_read_keeps_the_balance(books):
    for event in (events.Reconciled(None, 9, 0, 2), events.Reconciled("why", None, None, 2)):
        books.observe("v", event)
        books.commit_here()
    notes = {"reconcile_problem": "why", "unexplained_micros": 2, "available_micros": "9"}
    assert books.database.notes("v") == notes
    books.observe("v", event)
    assert not books.has_pending


def test_a_dry_run_stores_halts_and_problems_but_no_money_and_no_owner(path):
    books = Bookkeeper(path, MINE, dry_run=True)
    for event in (events.Filled(OPTION.quote), events.Reconciled("why", 9), events.Halted("a")):
        books.observe("derive", event)
    books.commit_here()
    assert (books.database.holds_money("derive"), books.database.owner("derive")) == (False, None)
    assert books.database.notes("derive") == {"reconcile_problem": "why"}
    assert books.database.halt_reason() == "a"
    books.close()


def test_only_money_keeps_another_owner_out(path, caplog):
    Bookkeeper(path, THEIRS).close()
    books = Bookkeeper(path, MINE)
    books.writer("derive")(OPTION)
    books.close()
    with pytest.raises(LedgerError, match="holds derive money of me"):
        Bookkeeper(path, THEIRS)
    Bookkeeper(path, MINE).close()
    assert "now belongs" not in caplog.text


def test_money_of_no_owner_goes_to_the_first_with_a_warning(books, path, caplog):
    books.writer("derive")(OPTION)
    books.observe("derive", OPTION)
    books.commit_here()
    books.close()
    Bookkeeper(path, MINE).close()
    assert "derive money now belongs to me" in caplog.text


def test_a_folder_that_is_missing_is_a_plain_error(path):
    with pytest.raises(LedgerError, match=r"db: No such file or directory$"):
        Bookkeeper(path / "db")


@pytest.mark.parametrize("replaced", [False, True])
async def test_a_ledger_that_was_moved_stops_quoting(books, path, replaced):
    moved = path.rename(path.with_name("moved"))
    if replaced:
        shutil.copy(moved, path)
    assert (await books.commit(), books.commits) == ([], 1)
    assert books.failure.endswith("was moved or deleted")


async def test_a_nearly_full_disk_stops_quoting_until_there_is_room(books, monkeypatch):
    books.database.ask_release("v", "a")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=MIN_FREE_BYTES - 1))
    assert (await books.commit(), books.failure[-7:]) == ([], "is full")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=MIN_FREE_BYTES))
    assert (await books.commit(), books.failure, books.commits) == ([("v", "a")], None, 2)


def test_figures_are_stored_by_their_minute(books):
    books.count("longshot", 179_999, Activity(rfqs=1))
    books.commit_here()
    assert books.database.rows("SELECT minute FROM minutes") == [(2,)]
