"""The write-ahead record of Longshot quotes in flight: fixed slots in a memory-mapped file.

Storing a quote is a copy into the page cache. That needs no system call, and the kernel keeps
the bytes however the process dies. The file's blocks are written out beforehand, so a full disk
shows as an error here and not as a fault on some later store.
"""

import mmap
import os
import struct
from pathlib import Path

from msgspec import structs

from quotewire import Commitment, DecodeError
from quotewire.longshot import Quoted
from quotewire.longshot._codec import unpack_any_rfq
from quotewire.longshot._terms import commitment_of
from quotewire_runtime._errors import LedgerError

VERSION = 1
SLOT_SIZE = 512  # one disk sector, so that power loss leaves a slot old or new, never mixed
SLOTS_PER_GROWTH = 256
_MAGIC = b"quotewire journal\n"
_HEADER = (_MAGIC + bytes([VERSION])).ljust(SLOT_SIZE, b"\0")
# After the slot's first byte, which is 1 while it is in use: odds, fill, time, the RFQ's size and
# bytes, and the size of the venue's quote id, which follows once the ack has brought it.
_RECORD = struct.Struct("<IQQH280sB")
_QUOTE_ID_AT = 1 + _RECORD.size


class Journal:
    def __init__(self, path: Path) -> None:
        """Start an empty journal. Whatever was at `path` must be in the database by now."""
        self.slots: dict[bytes, int] = {}  # a request id: its slot's offset
        self._path = path
        self._free: list[int] = []
        fresh = path.with_name(f"{path.name}.new")
        self._file = os.open(fresh, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600)
        self._size = 0
        self._append(_HEADER)
        self._grow()
        os.fsync(self._file)
        fresh.replace(path)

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


def read_journal(path: Path) -> list[Commitment]:
    try:
        return _parse(path.read_bytes())
    except FileNotFoundError:
        return []
    except (OSError, DecodeError) as error:
        raise LedgerError(f"cannot use {path}: {error}; it was left untouched") from None


def _parse(data: bytes) -> list[Commitment]:
    if not data.startswith(_MAGIC) or len(data) < SLOT_SIZE:
        raise DecodeError("it is not a journal")
    if data[len(_MAGIC)] != VERSION:
        raise DecodeError("it was written by a newer Quotewire")
    quotes = []
    for offset in range(SLOT_SIZE, len(data) - SLOT_SIZE + 1, SLOT_SIZE):
        if data[offset]:
            odds, fill, at_ms, size, raw, id_size = _RECORD.unpack_from(data, offset + 1)
            quote = commitment_of(unpack_any_rfq(raw[:size]), odds, fill, at_ms)
            if not 0 < quote.liability_micros < 2**63 or at_ms >= 2**63:
                raise DecodeError("a slot is corrupt")
            quote_id = data[offset + _QUOTE_ID_AT : offset + _QUOTE_ID_AT + id_size].decode(
                errors="replace"
            )
            quotes.append(structs.replace(quote, quote_id=quote_id))
    return quotes
