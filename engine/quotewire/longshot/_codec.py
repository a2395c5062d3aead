"""The binary RFQ and quote, both ways. A `Layout` holds all that differs between versions."""

import itertools
import struct
from collections.abc import Callable, Iterator
from hashlib import sha256
from operator import itemgetter
from random import Random
from typing import TypeVar
from uuid import UUID

import msgspec
from pybase64 import b64decode, b64encode_as_string

from quotewire._core.errors import DecodeError, UsageError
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
    with_plain_ints,
)
from quotewire.signing import Signer
from quotewire.signing._deterministic import recover
from quotewire.signing._hashing import personal_digest, personal_prefix

SIGNATURE_SIZE = 65

MAX_REMEMBERED = 4096

T = TypeVar("T")

_HEADER = struct.Struct("<16sQQ24sBBB5x")
_TAKER = struct.Struct("<BB2x20s")
_LEG = struct.Struct("<QQBBBBI")
_ORDER_TYPES = [OrderType(byte) if byte in list(OrderType) else None for byte in range(256)]
_TIERS = {int(member): member for member in Tier}
_DIRECTIONS = tuple(Direction)
# msgspec builds a UUID in C, five times faster than uuid.UUID does.
_read_uuid = msgspec.msgpack.Decoder(UUID).decode
_MSGPACK_16_BYTES = b"\xc4\x10"


def read_uuid(raw: bytes) -> UUID:
    return _read_uuid(_MSGPACK_16_BYTES + raw)


def _recall(known: dict[bytes, T], raw: bytes, decode: Callable[[bytes], T]) -> T:
    if raw not in known:
        if len(known) >= MAX_REMEMBERED:
            known.clear()
        known[raw] = decode(raw)
    return known[raw]


def _unpack_taker(raw: bytes) -> TakerMetadata | None:
    shown, tier, address = _TAKER.unpack(raw)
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
        self.rfq_size = _HEADER.size + _LEG.size * max_legs
        self._version_byte = version_byte
        # Where the size is 0, `pack` drops the client id it is given, so callers need no branch.
        self._terms = struct.Struct(f"<16sIQ{client_id_size}s4x")
        self._has_client_ids = client_id_size > 0
        self.pack_terms = self._terms.pack
        self.quote_size = self._terms.size + SIGNATURE_SIZE
        self.signed_prefix = personal_prefix(self._terms.size)
        self._event_kind = event_kind
        markets = [(MarketKind.PRICE, asset, secs) for asset in Asset for secs in WINDOWS.values()]
        self._markets = {market: market for market in (*markets, (event_kind, Asset(0), 0))}
        self._split_legs = [
            struct.Struct(f"{_HEADER.size}x" + f"{_LEG.size}s" * count).unpack_from
            for count in range(max_legs + 1)
        ]
        # Few markets are open at a time, so the same 24 bytes recur. Check and convert them once.
        self._legs: dict[bytes, Leg] = {}
        self._takers: dict[bytes, TakerMetadata | None] = {}

    def client_ids(self, rng: Random) -> Iterator[bytes]:
        """Random above and a counter below: unique, and still the shape of a UUIDv4."""
        if not self._has_client_ids:
            return itertools.repeat(b"")
        first = UUID(int=rng.getrandbits(80) << 48, version=4).int
        return map(int.to_bytes, itertools.count(first), itertools.repeat(16))

    def unpack_rfq(self, raw: bytes) -> Rfq:
        if len(raw) != self.rfq_size:
            raise DecodeError(f"a v{self.version} RFQ has {self.rfq_size} bytes, not {len(raw)}")
        request_id, wager, expires, taker, type_byte, count, version = _HEADER.unpack_from(raw)
        if version != self._version_byte:
            raise DecodeError(f"the version byte is {version} in a v{self.version} RFQ")
        if (order_type := _ORDER_TYPES[type_byte]) is None:
            raise DecodeError(f"unknown order_type {type_byte}")
        if not 0 < count <= self.max_legs:
            raise DecodeError(f"leg_count is {count}, not from 1 to {self.max_legs}")
        keys = self._split_legs[count](raw)
        try:
            metadata = self._takers[taker]
            legs = itemgetter(*keys)(self._legs) if count > 1 else (self._legs[keys[0]],)
        except KeyError:
            metadata = _recall(self._takers, taker, _unpack_taker)
            legs = tuple([_recall(self._legs, key, self._unpack_leg) for key in keys])
        uuid = _read_uuid(_MSGPACK_16_BYTES + request_id)
        return Rfq(uuid, wager, expires, metadata, order_type, legs)

    def _unpack_leg(self, raw: bytes) -> Leg:
        """Like the venue's own decoder, this does not check `leg_index`."""
        market_id, start, kind, direction, index, asset, secs = _LEG.unpack(raw)
        if direction >= len(_DIRECTIONS):
            raise DecodeError(f"unknown direction {direction}")
        if market := self._markets.get((kind, asset, secs)):
            return Leg(market_id, start, market[0], _DIRECTIONS[direction], index, market[1], secs)
        if kind not in (MarketKind.PRICE, self._event_kind):
            raise DecodeError(f"unknown market_kind {kind} in v{self.version}")
        raise DecodeError(
            f"market_kind {kind} has no price_asset {asset} with price_duration_secs {secs}"
        )

    def pack_rfq(self, rfq: Rfq) -> bytes:
        taker = rfq.taker_metadata
        address = bytes.fromhex(taker.address.removeprefix("0x")) if taker else bytes(20)
        if len(address) != 20:
            raise ValueError("a taker's address has 20 bytes")
        raw = _HEADER.pack(
            *(rfq.request_id.bytes, rfq.wager_micros, rfq.expires_at_ms),
            _TAKER.pack(taker is not None, taker.tier if taker else 0, address),
            *(rfq.order_type, len(rfq.legs), self._version_byte),
        )
        raw += b"".join(_LEG.pack(*msgspec.structs.astuple(leg)) for leg in rfq.legs)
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
)
V2_LAYOUT = Layout(
    2,
    max_legs=9,
    version_byte=2,
    event_kind=MarketKind.BINARY_EVENT,
    client_id_size=16,
)
LAYOUTS = {1: V1_LAYOUT, 2: V2_LAYOUT}


def token_of(signed_quote: bytes) -> str:
    """How the venue's ack names a quote: by fingerprint in v1, by client_quote_id in v2."""
    if len(signed_quote) == V1_LAYOUT.quote_size:
        return sha256(signed_quote).hexdigest()
    return str(UUID(bytes=signed_quote[28:44]))


def signer_of(signed_quote: bytes) -> str | None:
    terms, signature = signed_quote[:-SIGNATURE_SIZE], signed_quote[-SIGNATURE_SIZE:]
    return recover(personal_digest(terms), signature)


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
    if problem := why_refused(quote := with_plain_ints(quote), MAX_U64):
        raise UsageError(problem)
    if client_quote_id and version == 1:
        raise UsageError("a v1 quote has no client_quote_id")
    client_id = client_quote_id.bytes if client_quote_id else b""
    terms = layout_of(version).pack_terms(
        request_id.bytes, quote.odds, quote.max_fill_micros, client_id
    )
    return to_base64(terms + signer.sign_message(terms))
