"""The write-ahead record of quotes in flight: fixed slots in a memory-mapped file.

Storing a quote is a copy into the page cache. That needs no system call, and the kernel keeps
the bytes however the process dies. The file's blocks are written out beforehand, so a full disk
shows as an error here and not as a fault on some later store.
"""

import mmap
import os
from pathlib import Path

import msgspec
from msgspec import structs

from quotewire import Commitment, DecodeError
from quotewire.events import Confirmed, NewQuote, QuoteAccepted
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._venues import VENUES
from quotewire_runtime._venues.venue import SLOT_DATA_SIZE, JournalFormat

VERSION = 1
SLOT_SIZE = 1 + SLOT_DATA_SIZE  # the first byte is 1 while the slot is in use
SLOTS_PER_GROWTH = 256


class _UntilCommitted(JournalFormat):
    """For quotes that go to the database. The venues' lists lag too much to stand in for it.

    A slot holds the JSON of `[venue, commitment]`, padded with spaces.
    """

    suffix, magic = "options", b"quotewire option journal\n"
    _decode = msgspec.json.Decoder(tuple[str, Commitment]).decode

    def store(self, slots: mmap.mmap, at: int, venue: str, quoted: NewQuote) -> bytes:
        quote = quoted.commitment
        data = msgspec.json.encode((venue, quote))
        if len(data) > SLOT_DATA_SIZE:  # what it risks is enough to go on counting it
            bare = structs.replace(quote, legs=(), assets=(), request_id=quote.request_id[:40])
            data = msgspec.json.encode((venue, bare))
        if len(data) > SLOT_DATA_SIZE:
            raise OSError("a quote does not fit its slot")
        slots[at : at + SLOT_DATA_SIZE] = data.ljust(SLOT_DATA_SIZE)
        return self.key(venue, quote.id)

    def key(self, venue: str, quote_id: str) -> bytes:
        return f"{venue} {quote_id}".encode()

    def read(self, data: bytes) -> tuple[str, Commitment]:
        return self._decode(data)


UNTIL_COMMITTED = _UntilCommitted()
FORMATS = (*(venue.journal for venue in VENUES.values() if venue.journal), UNTIL_COMMITTED)


def format_of(venue: str) -> JournalFormat:
    return (VENUES[venue].journal if venue in VENUES else None) or UNTIL_COMMITTED


def beside(ledger: Path, suffix: str) -> Path:
    return ledger.with_name(f"{ledger.name}.{suffix}")


class Journal:
    def __init__(self, ledger: Path, form: JournalFormat) -> None:
        """Start an empty journal. Whatever the old one held must be in the database by now."""
        self._path = beside(ledger, form.suffix)
        self._format = form
        self._slots: dict[bytes, int] = {}  # a quote's key: its slot's offset
        self._free: list[int] = []
        fresh = beside(self._path, "new")
        self._file = os.open(fresh, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600)
        self._size = 0
        self._append((form.magic + bytes([VERSION])).ljust(SLOT_SIZE, b"\0"))
        self._grow()
        os.fsync(self._file)
        fresh.replace(self._path)

    def store(self, venue: str, quoted: NewQuote | Confirmed) -> None:
        if not self._free:
            self._grow()
        offset = self._free.pop()
        self._slots[self._format.store(self._map, offset + 1, venue, quoted)] = offset
        self._map[offset] = 1  # last, so that a slot in use is always whole

    def store_again(self, venue: str, confirmed: Confirmed) -> None:
        """The quote's earlier slot is cleared only once the new one is whole."""
        earlier = self._slots.get(self._format.key(venue, confirmed.commitment.id))
        self.store(venue, confirmed)
        if earlier:
            self.clear(earlier)

    def name(self, venue: str, accepted: QuoteAccepted) -> None:
        """So that a result that arrives after a restart can be matched."""
        if offset := self._slots.get(self._format.key(venue, accepted.id)):
            self._format.name(self._map, offset + 1, accepted.quote_id)

    def take_slot(self, venue: str, ours: str) -> int | None:
        """Its offset, for `clear`. Until then the quote stays stored."""
        return self._slots.pop(self._format.key(venue, ours), None)

    def clear(self, offset: int) -> None:
        self._map[offset] = 0
        self._free.append(offset)

    def keep_headroom(self) -> None:
        """Grow now, so that `store` does not have to."""
        if len(self._free) < SLOTS_PER_GROWTH:
            self._grow()

    def close(self) -> None:
        in_use = len(self._free) < self._size // SLOT_SIZE - 1
        self._map.close()
        os.close(self._file)
        if not in_use:
            self._path.unlink(missing_ok=True)

    def _grow(self) -> None:
        start = self._size
        self._append(bytes(SLOT_SIZE * SLOTS_PER_GROWTH))
        self._map = mmap.mmap(self._file, self._size)
        self._free[:0] = reversed(range(start, self._size, SLOT_SIZE))

    def _append(self, data: bytes) -> None:
        if os.pwrite(self._file, data, self._size) < len(data):
            raise OSError("no space left on the disk")
        self._size += len(data)


def read_journal(ledger: Path, form: JournalFormat) -> list[tuple[str, Commitment]]:
    """Each quote, after the name of its venue."""
    path = beside(ledger, form.suffix)
    try:
        data = path.read_bytes()
        if not data.startswith(form.magic) or len(data) < SLOT_SIZE:
            raise DecodeError("it is not a journal")
        if data[len(form.magic)] != VERSION:
            raise DecodeError("it was written by a newer Quotewire")
        offsets = range(SLOT_SIZE, len(data) - SLOT_SIZE + 1, SLOT_SIZE)
        return [form.read(data[at + 1 : at + SLOT_SIZE]) for at in offsets if data[at]]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, msgspec.DecodeError) as error:
        raise LedgerError(f"cannot use {path}: {error}; it was left untouched") from None
