"""Polymarket's quotes in flight, as the journal keeps them."""

import mmap
from typing import Any

import msgspec
from msgspec import structs

from quotewire import Commitment, DecodeError
from quotewire.polymarket import Quoted
from quotewire.polymarket._host import commitment_of, in_e6, leg_word
from quotewire_runtime._venues.venue import SLOT_DATA_SIZE, JournalFormat

# Its size in two bytes, and then MessagePack: the RFQ's id, two times, the side, the price, the
# size, the taker, 32 bytes for each leg, and the events. The venue's id for the quote, once the
# ack has brought it, is in the slot's last bytes, and its length in the very last.
_Record = tuple[str, int, int, str, int, int, str, bytes, tuple[str, ...]]
_encode, _decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(_Record).decode
_ID_SIZE = 48
_RECORD_SIZE = SLOT_DATA_SIZE - 2 - _ID_SIZE - 1


def _write(slots: mmap.mmap, at: int, record: _Record) -> bytes:
    data = _encode(record)
    if len(data) > _RECORD_SIZE:  # with no legs it counts against every limit
        data = _encode((*record[:6], "", b"", ()))
    slots[at : at + 2 + len(data)] = len(data).to_bytes(2) + data
    slots[at + SLOT_DATA_SIZE - 1] = 0
    return record[0].encode()


class Combos(JournalFormat):
    suffix, magic = "combos", b"quotewire combo journal\n"

    def store(self, slots: mmap.mmap, at: int, venue: str, quoted: Any) -> bytes:
        if type(quoted) is not Quoted:
            return self._store_confirmed(slots, at, quoted.commitment)
        rfq = quoted.rfq
        side, legs = "NO" if rfq.direction == "BUY" else "YES", b""
        for leg in rfq.legs:
            legs += leg_word(leg.position_id)
        key, at_ms, until_ms = rfq.request_id, quoted.at_ms, rfq.expires_at_ms
        price, size, events = quoted.price_e6, quoted.size_e6, quoted.events
        return _write(slots, at, (key, at_ms, until_ms, side, price, size, rfq.taker, legs, events))

    def _store_confirmed(self, slots: mmap.mmap, at: int, quote: Commitment) -> bytes:
        record = (
            *(quote.id, quote.at_ms, quote.expires_at_ms, quote.side),
            *(in_e6(quote.price), in_e6(quote.size), quote.taker),
            *(b"".join(map(leg_word, quote.legs)), quote.assets),
        )
        key = _write(slots, at, record)
        self.name(slots, at, quote.quote_id)
        return key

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
