"""The write-ahead record of quotes in flight: fixed slots in a memory-mapped file.

Storing a quote is a copy into the page cache. That needs no system call, and the kernel keeps
the bytes however the process dies. The file's blocks are written out beforehand, so a full disk
shows as an error here and not as a fault on some later store.
"""

import mmap
import os
import struct
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import structs

from quotewire import Commitment, DecodeError
from quotewire.longshot import Quoted
from quotewire.longshot._codec import unpack_any_rfq
from quotewire.longshot._terms import commitment_of
from quotewire_runtime._base.errors import LedgerError

VERSION = 1
SLOT_SIZE = 512  # one disk sector, so that power loss leaves a slot old or new, never mixed
SLOTS_PER_GROWTH = 256
_MAGIC = b"quotewire journal\n"
_OPTION_MAGIC = b"quotewire option journal\n"
# After the slot's first byte, which is 1 while it is in use: odds, fill, time, the RFQ's size and
# bytes, and the size of the venue's quote id, which follows once the ack has brought it.
_RECORD = struct.Struct("<IQQH280sB")
_QUOTE_ID_AT = 1 + _RECORD.size


T = TypeVar("T")


class _Slots:
    def __init__(self, path: Path, magic: bytes) -> None:
        """Start an empty journal. Whatever was at `path` must be in the database by now."""
        self._path = path
        self._free: list[int] = []
        fresh = path.with_name(f"{path.name}.new")
        self._file = os.open(fresh, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600)
        self._size = 0
        self._append((magic + bytes([VERSION])).ljust(SLOT_SIZE, b"\0"))
        self._grow()
        os.fsync(self._file)
        fresh.replace(path)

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


class Journal(_Slots):
    """Longshot's quotes. Most end here, and never reach the database."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, _MAGIC)
        self.slots: dict[bytes, int] = {}  # a request id: its slot's offset

    def store(self, quoted: Quoted) -> None:
        if not self._free:
            self._grow()
        offset, raw = self._free.pop(), quoted.raw_rfq
        odds, fill = quoted.odds, quoted.max_fill_micros
        _RECORD.pack_into(self._map, offset + 1, odds, fill, quoted.at.wall_ms, len(raw), raw, 0)
        self._map[offset] = 1  # last, so that a slot in use is always whole
        self.slots[raw[:16]] = offset

    def name(self, offset: int, quote_id: str) -> None:
        """So that a result that arrives after a restart can be matched."""
        start, data = offset + _QUOTE_ID_AT, quote_id.encode()
        if len(data) <= SLOT_SIZE - _QUOTE_ID_AT:
            self._map[start : start + len(data)] = data
            self._map[start - 1] = len(data)


class OptionJournal(_Slots):
    """Option quotes, until the next commit. The venues' lists lag too much to stand in for it.

    After its first byte, a slot holds the JSON of `[venue, commitment]`, padded with spaces.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, _OPTION_MAGIC)

    def store(self, venue: str, quote: Commitment) -> int:
        data = msgspec.json.encode((venue, quote))
        if len(data) >= SLOT_SIZE:  # what it risks is enough to go on counting it
            bare = structs.replace(quote, legs=(), assets=(), request_id=quote.request_id[:40])
            data = msgspec.json.encode((venue, bare))
        if len(data) >= SLOT_SIZE:
            raise OSError("a quote does not fit its slot")
        if not self._free:
            self._grow()
        offset = self._free.pop()
        self._map[offset + 1 : offset + SLOT_SIZE] = data.ljust(SLOT_SIZE - 1)
        self._map[offset] = 1
        return offset


def read_journal(path: Path) -> list[Commitment]:
    return _read(path, _MAGIC, _parse_longshot_slot)


def read_option_journal(path: Path) -> list[tuple[str, Commitment]]:
    return _read(path, _OPTION_MAGIC, msgspec.json.Decoder(tuple[str, Commitment]).decode)


def _read(path: Path, magic: bytes, parse: Callable[[bytes], T]) -> list[T]:
    try:
        data = path.read_bytes()
        if not data.startswith(magic) or len(data) < SLOT_SIZE:
            raise DecodeError("it is not a journal")
        if data[len(magic)] != VERSION:
            raise DecodeError("it was written by a newer Quotewire")
        offsets = range(SLOT_SIZE, len(data) - SLOT_SIZE + 1, SLOT_SIZE)
        return [parse(data[at + 1 : at + SLOT_SIZE]) for at in offsets if data[at]]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, msgspec.DecodeError) as error:
        raise LedgerError(f"cannot use {path}: {error}; it was left untouched") from None


def _parse_longshot_slot(slot: bytes) -> Commitment:
    odds, fill, at_ms, size, raw, id_size = _RECORD.unpack_from(slot)
    quote = commitment_of(unpack_any_rfq(raw[:size]), odds, fill, at_ms)
    if not 0 < quote.liability_micros < 2**63 or at_ms >= 2**63:
        raise DecodeError("a slot is corrupt")
    quote_id = slot[_RECORD.size : _RECORD.size + id_size].decode(errors="replace")
    return structs.replace(quote, quote_id=quote_id)
