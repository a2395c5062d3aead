"""Polymarket's quotes in flight, as the journal keeps them."""

import mmap
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import structs

from quotewire import Commitment, DecodeError
from quotewire.polymarket._host import UNIT, commitment_of
from quotewire_runtime._venues.venue import SLOT_DATA_SIZE, JournalFormat

# Its size in two bytes, and then MessagePack: the RFQ's id, two times, the side, the price, the
# size, the taker, 32 bytes for each leg, and the events. The venue's id for the quote, once the
# ack has brought it, is in the slot's last bytes, and its length in the very last.
_Record = tuple[str, int, int, str, int, int, str, bytes, tuple[str, ...]]
_encode, _decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(_Record).decode
_ID_SIZE = 48
_RECORD_SIZE = SLOT_DATA_SIZE - 2 - _ID_SIZE - 1


@lru_cache(maxsize=65_536)
def _packed(leg: str) -> bytes:
    return int(leg).to_bytes(32)


class Combos(JournalFormat):
    suffix, magic = "combos", b"quotewire combo journal\n"

    def store(self, slots: mmap.mmap, at: int, venue: str, quoted: Any) -> bytes:
        quote: Commitment = quoted.commitment
        price, size = quote.price.as_integer_ratio(), quote.size.as_integer_ratio()
        amounts = price[0] * UNIT // price[1], size[0] * UNIT // size[1]
        terms = quote.id, quote.at_ms, quote.expires_at_ms, quote.side, *amounts
        data = _encode((*terms, quote.taker, b"".join(map(_packed, quote.legs)), quote.assets))
        if len(data) > _RECORD_SIZE:  # with no legs it counts against every limit
            data = _encode((*terms, "", b"", ()))
        slots[at : at + SLOT_DATA_SIZE] = (len(data).to_bytes(2) + data).ljust(
            SLOT_DATA_SIZE, b"\0"
        )
        if quote.quote_id:
            self.name(slots, at, quote.quote_id)
        return quote.id.encode()

    def key(self, venue: str, quote_id: str) -> bytes:
        return quote_id.encode()

    def name(self, slots: mmap.mmap, at: int, quote_id: str) -> None:
        start, data = at + 2 + _RECORD_SIZE, quote_id.encode(errors="replace")
        if len(data) <= _ID_SIZE:
            slots[start : start + len(data)] = data
            slots[start + _ID_SIZE] = len(data)

    def read(self, data: bytes) -> tuple[str, Commitment]:
        *terms, packed, events = _decode(data[2 : 2 + int.from_bytes(data[:2])])
        legs = tuple(str(int.from_bytes(packed[at : at + 32])) for at in range(0, len(packed), 32))
        quote = commitment_of(*terms, legs, events)  # type: ignore[call-arg,arg-type]
        if not all(0 < it < 2**62 for it in (quote.liability_micros, quote.expires_at_ms)):
            raise DecodeError("a slot is corrupt")
        quote_id = data[2 + _RECORD_SIZE :][: data[SLOT_DATA_SIZE - 1]].decode(errors="replace")
        return "polymarket", structs.replace(quote, quote_id=quote_id)
