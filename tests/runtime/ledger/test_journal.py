import os
import stat
import struct

import pytest

from quotewire import Commitment
from quotewire.events import QuoteAccepted
from quotewire.longshot import Quoted
from quotewire.options import OptionQuoted
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._ledger import journal as _journal
from quotewire_runtime._ledger.journal import SLOT_SIZE, UNTIL_COMMITTED, Journal, format_of
from tests.support import LongshotHand, one, uuid

LONGSHOT = format_of("longshot")


def read_journal(path):
    return [quote for _, quote in _journal.read_journal(path.with_suffix(""), LONGSHOT)]


@pytest.fixture
def journal(tmp_path, monkeypatch):
    monkeypatch.setattr(_journal, "SLOTS_PER_GROWTH", 2)
    return Journal(tmp_path / "j", LONGSHOT)


def store(journal, count=1):
    hand = LongshotHand().log_in()
    quotes = [one(hand.rfq(), Quoted) for _ in range(count)]
    for quoted in quotes:
        journal.store("longshot", quoted)
    return [quoted.commitment for quoted in quotes], list(journal._slots.values())


def slots(path):
    return path.stat().st_size // SLOT_SIZE - 1


def test_it_is_private_grows_ahead_and_reads_back_to_its_last_slot(journal, tmp_path):
    path = tmp_path / "j.journal"
    journal.keep_headroom()
    assert (slots(path), stat.S_IMODE(path.stat().st_mode)) == (2, 0o600)
    quotes, offsets = store(journal, 4)
    assert (read_journal(path), slots(path)) == (quotes, 4)
    journal.clear(offsets[0])
    journal.keep_headroom()
    assert (read_journal(path), slots(path)) == (quotes[1:], 6)
    store(journal)
    assert journal._slots[(1).to_bytes(16)] == offsets[0]  # a slot that is warm comes first


@pytest.mark.parametrize("in_use", [False, True])
def test_it_is_removed_only_if_it_is_empty(journal, tmp_path, in_use):
    _, [offset] = store(journal)
    if not in_use:
        journal.clear(offset)
    journal.close()
    assert (tmp_path / "j.journal").exists() is in_use


def test_one_that_was_deleted_closes_quietly(journal, tmp_path):
    (tmp_path / "j.journal").unlink()
    journal.close()
    assert read_journal(tmp_path / "j.journal") == []


@pytest.mark.parametrize(("length", "kept"), [(208, True), (209, False)])
def test_a_quote_id_is_kept_if_it_fits(journal, tmp_path, length, kept):
    quotes, _ = store(journal, 2)
    journal.name("longshot", QuoteAccepted(uuid(1), "x" * length))
    first, second = read_journal(tmp_path / "j.journal")
    assert (first.quote_id, second) == ("x" * length * kept, quotes[1])


def test_a_slot_that_is_used_again_has_no_old_quote_id(journal, tmp_path):
    _, [offset] = store(journal)
    journal.name("longshot", QuoteAccepted(uuid(1), "old"))
    journal.clear(offset)
    assert store(journal)[0] == read_journal(tmp_path / "j.journal")


@pytest.mark.parametrize(
    ("odds", "fill", "at_ms", "corrupt"),
    [
        (20_000, 1, 2**63 - 1, False),
        (20_000, 2**63 - 1, 0, False),
        (10_000, 1, 0, True),
        (20_000, 2**63, 0, True),
        (20_000, 1, 2**63, True),
    ],
)
def test_a_slot_that_the_ledger_could_not_hold_is_refused(
    journal, tmp_path, odds, fill, at_ms, corrupt
):
    _, [offset] = store(journal)
    journal._map[offset + 1 : offset + 21] = struct.pack("<IQQ", odds, fill, at_ms)
    if corrupt:
        with pytest.raises(LedgerError, match="corrupt"):
            read_journal(tmp_path / "j.journal")
    else:
        assert read_journal(tmp_path / "j.journal")[0].liability_micros == fill


@pytest.mark.parametrize(
    ("size", "readable"), [(SLOT_SIZE - 1, False), (SLOT_SIZE, True), (2 * SLOT_SIZE - 1, True)]
)
def test_a_journal_cut_short(journal, tmp_path, size, readable):
    store(journal)
    (tmp_path / "cut.journal").write_bytes((tmp_path / "j.journal").read_bytes()[:size])
    if readable:
        assert read_journal(tmp_path / "cut.journal") == []
    else:
        with pytest.raises(LedgerError, match="not a journal"):
            read_journal(tmp_path / "cut.journal")


def test_a_full_disk_is_an_error_and_so_is_a_file_that_cannot_be_read(
    journal, tmp_path, monkeypatch
):
    (tmp_path / "folder.journal").mkdir()
    with pytest.raises(LedgerError, match="left untouched"):
        read_journal(tmp_path / "folder")
    monkeypatch.setattr(os, "pwrite", lambda _, data, at: len(data) - 1)
    with pytest.raises(OSError, match="no space"):
        store(journal, 3)


def test_an_option_quote_loses_its_legs_only_if_it_must(tmp_path, monkeypatch):
    monkeypatch.setattr(_journal, "SLOTS_PER_GROWTH", 2)
    journal = Journal(path := tmp_path / "o", UNTIL_COMMITTED)

    def quote(size, field):
        fields = {"id": "", "legs": ("",), "request_id": "r" * 41}
        empty = len(
            _journal.msgspec.json.encode(("v", Commitment(at_ms=0, liability_micros=5, **fields)))
        )
        padding = "x" * (size - empty)
        return Commitment(
            at_ms=0,
            liability_micros=5,
            **fields | {field: (padding,) if field == "legs" else padding},
        )

    for size, field in ((511, "legs"), (512, "legs"), (514, "id")):
        journal.store("v", OptionQuoted(quote(size, field)))
    with pytest.raises(OSError, match="does not fit"):
        journal.store("v", OptionQuoted(quote(515, "id")))
    stored = [
        (len(q.legs), len(q.request_id)) for _, q in _journal.read_journal(path, UNTIL_COMMITTED)
    ]
    assert (stored, slots(path.with_suffix(".options"))) == ([(1, 41), (0, 40), (0, 40)], 4)
    journal._map[SLOT_SIZE + 1] = 0
    with pytest.raises(LedgerError, match="left untouched"):
        _journal.read_journal(path, UNTIL_COMMITTED)
