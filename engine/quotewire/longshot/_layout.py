"""What makes an RFQ valid, and all that differs between the two wire versions."""

import itertools
import struct
from collections.abc import Iterator
from random import Random
from uuid import UUID

from quotewire._core.errors import DecodeError
from quotewire.longshot._kernels import RfqReader
from quotewire.longshot._model import (
    WINDOWS,
    Asset,
    Direction,
    Leg,
    MarketKind,
    OrderType,
    Rfq,
    TakerMetadata,
    Tier,
)

SIGNATURE_SIZE = 65

HEADER = struct.Struct("<16sQQ24sBBB5x")
TAKER = struct.Struct("<BB2x20s")
LEG = struct.Struct("<QQBBBBI")
_ORDER_TYPES = {int(member): member for member in OrderType}
_TIERS = {int(member): member for member in Tier}
_DIRECTIONS = tuple(Direction)


def _read_taker(raw: bytes) -> TakerMetadata | None:
    shown, tier, address = TAKER.unpack(raw)
    return TakerMetadata(_TIERS.get(tier, tier), "0x" + address.hex()) if shown else None


class Layout:
    def __init__(
        self,
        version: int,
        *,
        max_legs: int,
        version_byte: int,
        event_kind: MarketKind,
        client_id_size: int,
    ) -> None:
        self.version = version
        self.max_legs = max_legs
        self.version_byte = version_byte
        self.client_id_size = client_id_size
        self.rfq_size = HEADER.size + LEG.size * max_legs
        self.terms = struct.Struct(f"<16sIQ{client_id_size}s4x")
        self.quote_size = self.terms.size + SIGNATURE_SIZE
        self._event_kind = event_kind
        markets = [(MarketKind.PRICE, asset, secs) for asset in Asset for secs in WINDOWS.values()]
        self._markets = {market: market for market in (*markets, (event_kind, Asset(0), 0))}
        self._reader = self.new_reader()

    def new_reader(self) -> RfqReader:
        return RfqReader(self.max_legs, self._read_shape, _read_taker, self._read_leg)

    def client_ids(self, rng: Random) -> Iterator[bytes]:
        """Random above and a counter below: unique, and still the shape of a UUIDv4."""
        if not self.client_id_size:
            return itertools.repeat(b"")
        first = UUID(int=rng.getrandbits(80) << 48, version=4).int
        return map(int.to_bytes, itertools.count(first), itertools.repeat(16))

    def unpack_rfq(self, raw: bytes) -> Rfq:
        if len(raw) != self.rfq_size:
            raise DecodeError(f"a v{self.version} RFQ has {self.rfq_size} bytes, not {len(raw)}")
        return self._reader.read(raw)

    def _read_shape(self, raw: bytes) -> OrderType:
        type_byte, count, version = raw
        if version != self.version_byte:
            raise DecodeError(f"the version byte is {version} in a v{self.version} RFQ")
        if (order_type := _ORDER_TYPES.get(type_byte)) is None:
            raise DecodeError(f"unknown order_type {type_byte}")
        if not 0 < count <= self.max_legs:
            raise DecodeError(f"leg_count is {count}, not from 1 to {self.max_legs}")
        return order_type

    def _read_leg(self, raw: bytes) -> Leg:
        """Like the venue's own decoder, this does not check `leg_index`."""
        market_id, start, kind, direction, index, asset, secs = LEG.unpack(raw)
        if direction >= len(_DIRECTIONS):
            raise DecodeError(f"unknown direction {direction}")
        if market := self._markets.get((kind, asset, secs)):
            return Leg(market_id, start, market[0], _DIRECTIONS[direction], index, market[1], secs)
        if kind not in (MarketKind.PRICE, self._event_kind):
            raise DecodeError(f"unknown market_kind {kind} in v{self.version}")
        raise DecodeError(
            f"market_kind {kind} has no price_asset {asset} with price_duration_secs {secs}"
        )


V1_LAYOUT = Layout(
    1,
    max_legs=8,
    version_byte=0,
    event_kind=MarketKind.MENTION,
    client_id_size=0,
)
V2_LAYOUT = Layout(
    2,
    max_legs=9,
    version_byte=2,
    event_kind=MarketKind.BINARY_EVENT,
    client_id_size=16,
)
LAYOUTS = {1: V1_LAYOUT, 2: V2_LAYOUT}
