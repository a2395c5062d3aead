"""A byte kernel. Its twin is `record.pyx`, and `fuzz/twins.py` holds the two together."""

import mmap
import struct

_pack_into = struct.Struct("<IQQH280sB").pack_into


def write_record(
    slots: mmap.mmap, at: int, odds: int, fill_micros: int, at_ms: int, rfq: bytes
) -> None:
    """As the journal reads it, with no quote id yet."""
    _pack_into(slots, at, odds, fill_micros, at_ms, len(rfq), rfq, 0)
