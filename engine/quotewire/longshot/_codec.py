"""The binary RFQ and quote, both ways. A `Layout` holds all that differs between versions."""

import struct
from collections.abc import Callable
from hashlib import sha256
from typing import NoReturn
from uuid import UUID

import msgspec
from pybase64 import b64decode, b64encode_as_string

from quotewire._errors import DecodeError, UsageError
from quotewire.longshot._model import (
    MAX_U64,
    WINDOWS,
    Asset,
    Direction,
    Leg,
    MarketKind,
    OrderType,
    Quote,
    Rfq,
    TakerMetadata,
    Tier,
    why_refused,
)
from quotewire.signing import Signer
from quotewire.signing._hashing import personal_prefix

SIGNATURE_SIZE = 65

_HEADER = struct.Struct("<16sQQBB2x20sBBB5x")
# A leg's last eight bytes are its *shape*. Few shapes are legal, so one look-up in a table of
# them both checks and converts five fields.
_LEG = struct.Struct("<QQ8s")
_SHAPE = struct.Struct("<BBBBI")
_LEGS_START, _LEG_SIZE = _HEADER.size, _LEG.size
_ORDER_TYPES = {int(member): member for member in OrderType}
_TIERS = {int(member): member for member in Tier}
# msgspec builds a UUID in C, five times faster than uuid.UUID does.
_read_uuid = msgspec.msgpack.Decoder(UUID).decode
_MSGPACK_16_BYTES = b"\xc4\x10"

_Shape = tuple[MarketKind, Direction, int, Asset, int]


class Layout:
    def __init__(
        self,
        version: int,
        *,
        max_legs: int,
        version_byte: int,
        event_kind: MarketKind,
        client_id_size: int,
        token: Callable[[bytes], str],
    ) -> None:
        self.version = version
        self.max_legs = max_legs
        self.rfq_size = _LEGS_START + _LEG_SIZE * max_legs
        self.token = token  # how the venue's ack refers to a signed quote
        self._version_byte = version_byte
        # Where the size is 0, `pack` drops the client id it is given, so callers need no branch.
        self._terms = struct.Struct(f"<16sIQ{client_id_size}s4x")
        self.pack_terms = self._terms.pack
        self.quote_size = self._terms.size + SIGNATURE_SIZE
        self.signed_prefix = personal_prefix(self._terms.size)
        self._event_kind = event_kind
        markets = [(MarketKind.PRICE, asset, secs) for asset in Asset for secs in WINDOWS.values()]
        self._shapes: dict[bytes, _Shape] = {
            _SHAPE.pack(kind, direction, index, asset, secs): (kind, direction, index, asset, secs)
            for kind, asset, secs in [*markets, (event_kind, Asset(0), 0)]
            for direction in Direction
            for index in range(max_legs)
        }

    def unpack_rfq(self, raw: bytes) -> Rfq:
        if len(raw) != self.rfq_size:
            raise DecodeError(f"a v{self.version} RFQ has {self.rfq_size} bytes, not {len(raw)}")
        request_id, wager, expires, shown, tier, address, order_type, count, version_byte = (
            _HEADER.unpack_from(raw)
        )
        if not (
            version_byte == self._version_byte
            and 0 < count <= self.max_legs
            and order_type in _ORDER_TYPES
        ):
            self._refuse_header(order_type, count, version_byte)
        legs = []
        slots = memoryview(raw)[_LEGS_START : _LEGS_START + _LEG_SIZE * count]
        for market_id, start, shape in _LEG.iter_unpack(slots):
            kind, direction, index, asset, secs = self._shapes.get(shape) or self._odd_shape(shape)
            legs.append(Leg(market_id, start, kind, direction, index, asset, secs))
        return Rfq(
            _read_uuid(_MSGPACK_16_BYTES + request_id),
            wager,
            expires,
            TakerMetadata(_TIERS.get(tier, tier), "0x" + address.hex()) if shown else None,
            _ORDER_TYPES[order_type],
            tuple(legs),
        )

    def pack_rfq(self, rfq: Rfq) -> bytes:
        taker = rfq.taker_metadata
        address = bytes.fromhex(taker.address.removeprefix("0x")) if taker else bytes(20)
        if len(address) != 20:
            raise ValueError("a taker's address has 20 bytes")
        raw = _HEADER.pack(
            *(rfq.request_id.bytes, rfq.wager_micros, rfq.expires_at_ms),
            *(taker is not None, taker.tier if taker else 0, address),
            *(rfq.order_type, len(rfq.legs), self._version_byte),
        )
        for leg in rfq.legs:
            market_id, start, *shape = msgspec.structs.astuple(leg)
            raw += _LEG.pack(market_id, start, _SHAPE.pack(*shape))
        return raw.ljust(self.rfq_size, b"\0")

    def unpack_quote(self, raw: bytes) -> "SignedQuote":
        request_id, odds, fill, client_id = self._terms.unpack_from(raw)
        if any(raw[self._terms.size - 4 : self._terms.size]):
            raise DecodeError("a quote's four reserved bytes must be zero")
        return SignedQuote(
            UUID(bytes=request_id),
            Quote(odds, fill),
            UUID(bytes=client_id) if any(client_id) else None,
            raw[self._terms.size :],
        )

    def _refuse_header(self, order_type: int, count: int, version_byte: int) -> NoReturn:
        if version_byte != self._version_byte:
            raise DecodeError(f"the version byte is {version_byte} in a v{self.version} RFQ")
        if order_type not in _ORDER_TYPES:
            raise DecodeError(f"unknown order_type {order_type}")
        raise DecodeError(f"leg_count is {count}, not from 1 to {self.max_legs}")

    def _odd_shape(self, shape: bytes) -> _Shape:
        """Any leg_index passes, as it does at the venue. Anything else is named and refused."""
        kind, direction, index, asset, secs = _SHAPE.unpack(shape)
        if known := self._shapes.get(_SHAPE.pack(kind, direction, 0, asset, secs)):
            return known[0], known[1], index, known[3], known[4]
        if kind not in (MarketKind.PRICE, self._event_kind):
            raise DecodeError(f"unknown market_kind {kind} in v{self.version}")
        if direction > Direction.DOWN:
            raise DecodeError(f"unknown direction {direction}")
        raise DecodeError(
            f"market_kind {kind} has no price_asset {asset} with price_duration_secs {secs}"
        )


class SignedQuote(msgspec.Struct, frozen=True):
    request_id: UUID
    quote: Quote
    client_quote_id: UUID | None
    signature: bytes


V1_LAYOUT = Layout(
    1,
    max_legs=8,
    version_byte=0,
    event_kind=MarketKind.MENTION,
    client_id_size=0,
    token=lambda signed: sha256(signed).hexdigest(),
)
V2_LAYOUT = Layout(
    2,
    max_legs=9,
    version_byte=2,
    event_kind=MarketKind.BINARY_EVENT,
    client_id_size=16,
    token=lambda signed: str(UUID(bytes=signed[28:44])),
)
LAYOUTS = {1: V1_LAYOUT, 2: V2_LAYOUT}


def from_base64(data: str) -> bytes:
    """Standard alphabet, no padding."""
    if "=" in data:
        raise DecodeError("base64 must come without padding")
    try:
        return b64decode(data + "=" * (-len(data) % 4), None, True)
    except ValueError:
        raise DecodeError("not valid base64") from None


def to_base64(raw: bytes) -> str:
    return b64encode_as_string(raw).rstrip("=")


def layout_of(version: int) -> Layout:
    if version not in LAYOUTS:
        raise UsageError(f"version must be 1 or 2, not {version!r}")
    return LAYOUTS[version]


def unpack_any_rfq(raw: bytes) -> Rfq:
    for layout in LAYOUTS.values():
        if len(raw) == layout.rfq_size:
            return layout.unpack_rfq(raw)
    raise DecodeError(f"an RFQ has 256 bytes (v1) or 280 (v2), not {len(raw)}")


def decode_rfq(data: str) -> Rfq:
    """Read the `data` of an `rfq` frame, of either version."""
    return unpack_any_rfq(from_base64(data))


def encode_rfq(rfq: Rfq, version: int = 1) -> str:
    layout = layout_of(version)
    try:
        raw = layout.pack_rfq(rfq)
        layout.unpack_rfq(raw)
    except (struct.error, ValueError) as error:
        raise UsageError(f"this RFQ does not fit v{version}: {error}") from None
    return to_base64(raw)


def decode_quote(data: str) -> SignedQuote:
    """Read the `data` of a `quote` frame, of either version. The signature is not checked."""
    raw = from_base64(data)
    for layout in LAYOUTS.values():
        if len(raw) == layout.quote_size:
            return layout.unpack_quote(raw)
    raise DecodeError(f"a quote has 97 bytes (v1) or 113 (v2), not {len(raw)}")


def encode_quote(
    request_id: UUID,
    quote: Quote,
    signer: Signer,
    version: int = 1,
    client_quote_id: UUID | None = None,
) -> str:
    """Sign a quote with no engine, and so with no limits."""
    if problem := why_refused(quote, MAX_U64):
        raise UsageError(problem)
    if client_quote_id and version == 1:
        raise UsageError("a v1 quote has no client_quote_id")
    client_id = client_quote_id.bytes if client_quote_id else b""
    terms = layout_of(version).pack_terms(
        request_id.bytes, quote.odds, quote.max_fill_micros, client_id
    )
    return to_base64(terms + signer.sign_message(terms))
