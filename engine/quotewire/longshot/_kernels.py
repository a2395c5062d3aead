"""Byte kernels. Their twins are in `_kernels.pyx`, and `fuzz/twins.py` holds the two together.

They cut bytes up and put them together. They judge nothing: that is `_layout` and `_quoter`.
"""

import struct
from collections.abc import Callable
from operator import itemgetter
from typing import Any
from uuid import UUID

import msgspec
from pybase64 import b64decode, b64encode_as_string

from quotewire.longshot._model import Leg, OrderType, Rfq, TakerMetadata

MAX_REMEMBERED = 3072

_HEADER = struct.Struct("<16sQQ24s3s5x").unpack_from
_pack_terms = struct.Struct("<16sIQ").pack
_OPENING, _CLOSING = '{"type":"rfq","data":"', '"}'
# msgspec builds a UUID in C, five times faster than uuid.UUID does.
_read_uuid = msgspec.msgpack.Decoder(UUID).decode
_MSGPACK_16_BYTES = b"\xc4\x10"


class _Memo(dict[bytes, Any]):
    def __init__(self, read: Callable[[bytes], object]) -> None:
        self._read = read

    def __missing__(self, raw: bytes) -> object:
        value = self._read(raw)
        if len(self) >= MAX_REMEMBERED:
            self.clear()
        self[raw] = value
        return value


class RfqReader:
    """For RFQs with room for `slots` legs. One thread at a time may call `read_frame`.

    The three functions check and convert a part, or raise. Few markets are open at a time, so the
    same bytes recur, and their answers are remembered. `read_shape` takes the order type, the leg
    count and the version, and must refuse a count that is not from 1 to `slots`.
    """

    def __init__(
        self,
        slots: int,
        read_shape: Callable[[bytes], OrderType],
        read_taker: Callable[[bytes], TakerMetadata | None],
        read_leg: Callable[[bytes], Leg],
    ) -> None:
        self.raw = b""  # the bytes of the RFQ that `read_frame` returned last
        self._size = 64 + 24 * slots
        self._text_size = len(_OPENING) + (4 * self._size + 2) // 3 + len(_CLOSING)
        self._shapes, self._takers, self._legs = map(_Memo, (read_shape, read_taker, read_leg))
        self._split = [struct.Struct("64x" + "24s" * n).unpack_from for n in range(slots + 1)]

    def read_frame(self, text: str) -> Rfq | None:
        """None unless it is an `rfq` frame of this size, with no other field, space or escape."""
        if len(text) != self._text_size or text[:22] != _OPENING or text[-2:] != _CLOSING:
            return None
        try:
            raw = b64decode(text[22:-2] + "==", None, True)  # every size lacks two pad characters
        except ValueError:
            return None
        if len(raw) != self._size:
            return None
        self.raw = raw
        return self.read(raw)

    def read(self, raw: bytes) -> Rfq:
        """`raw` is of this size. It may be a view of single bytes, which is not copied."""
        request_id, wager, expires, taker, shape = _HEADER(raw)
        order_type, keys = self._shapes[shape], self._split[shape[1]](raw)
        legs = itemgetter(*keys)(self._legs) if shape[1] > 1 else (self._legs[keys[0]],)
        uuid = _read_uuid(_MSGPACK_16_BYTES + request_id)
        return Rfq(uuid, wager, expires, self._takers[taker], order_type, legs)


def pack_terms(rfq: bytes, odds: int, fill_micros: int, client_id: bytes) -> bytes:
    """Takes the first 16 bytes of `rfq`. `client_id` has 16 bytes, or none."""
    return _pack_terms(rfq, odds, fill_micros) + client_id + b"\0\0\0\0"


def quote_frame(quote: bytes) -> str:
    return f'{{"type":"quote","data":"{b64encode_as_string(quote).rstrip("=")}"}}'
