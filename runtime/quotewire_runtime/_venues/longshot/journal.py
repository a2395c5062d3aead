"""Longshot's quotes in flight, as the journal keeps them."""

import mmap
import struct
from binascii import unhexlify

from msgspec import structs

from quotewire import Commitment, DecodeError
from quotewire.longshot import Quoted
from quotewire.longshot._host import commitment_of, unpack_any_rfq
from quotewire_runtime._venues.longshot import record
from quotewire_runtime._venues.venue import SLOT_DATA_SIZE, JournalFormat

# Odds, fill, time, the RFQ's size and bytes, and the size of the venue's quote id, which follows
# once the ack has brought it.
_RECORD = struct.Struct("<IQQH280sB")


class RawRfqs(JournalFormat):
    suffix, magic = "journal", b"quotewire journal\n"

    def store(self, slots: mmap.mmap, at: int, venue: str, quoted: Quoted) -> bytes:
        raw, at_ms = quoted.raw_rfq, quoted.at.wall_ms
        record.write_record(slots, at, quoted.odds, quoted.max_fill_micros, at_ms, raw)
        return raw[:16]

    def key(self, venue: str, quote_id: str) -> bytes:
        try:
            return unhexlify(quote_id.replace("-", ""))
        except ValueError:  # a shadow's, which was never in the journal
            return b""

    def name(self, slots: mmap.mmap, at: int, quote_id: str) -> None:
        start, data = at + _RECORD.size, quote_id.encode()
        if len(data) <= SLOT_DATA_SIZE - _RECORD.size:
            slots[start : start + len(data)] = data
            slots[start - 1] = len(data)

    def read(self, data: bytes) -> tuple[str, Commitment]:
        odds, fill, at_ms, size, raw, id_size = _RECORD.unpack_from(data)
        quote = commitment_of(unpack_any_rfq(raw[:size]), odds, fill, at_ms)
        if not 0 < quote.liability_micros < 2**63 or at_ms >= 2**63:
            raise DecodeError("a slot is corrupt")
        quote_id = data[_RECORD.size : _RECORD.size + id_size].decode(errors="replace")
        return "longshot", structs.replace(quote, quote_id=quote_id)
