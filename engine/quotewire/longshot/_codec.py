"""The binary RFQ and quote, both ways, for use without an engine."""

import struct
from hashlib import sha256
from typing import TYPE_CHECKING, cast
from uuid import UUID

import msgspec
from pybase64 import b64decode, b64encode_as_string

from quotewire._core.errors import DecodeError, UsageError
from quotewire.longshot._layout import (
    HEADER,
    LAYOUTS,
    LEG,
    SIGNATURE_SIZE,
    TAKER,
    V1_LAYOUT,
    Layout,
)
from quotewire.longshot._model import MAX_U64, Quote, Rfq, why_refused, with_plain_ints
from quotewire.signing import Signer
from quotewire.signing._deterministic import recover
from quotewire.signing._hashing import personal_digest

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer
else:
    ReadableBuffer = object  # Python 3.11 has no name for any buffer


class SignedQuote(msgspec.Struct, frozen=True):
    request_id: UUID
    quote: Quote
    client_quote_id: UUID | None
    signature: bytes


def _pack_rfq(rfq: Rfq, layout: Layout) -> bytes:
    taker = rfq.taker_metadata
    address = bytes.fromhex(taker.address.removeprefix("0x")) if taker else bytes(20)
    if len(address) != 20:
        raise ValueError("a taker's address has 20 bytes")
    raw = HEADER.pack(
        rfq.request_id.bytes,
        rfq.wager_micros,
        rfq.expires_at_ms,
        TAKER.pack(taker is not None, taker.tier if taker else 0, address),
        rfq.order_type,
        len(rfq.legs),
        layout.version_byte,
    )
    raw += b"".join(LEG.pack(*msgspec.structs.astuple(leg)) for leg in rfq.legs)
    return raw.ljust(layout.rfq_size, b"\0")


def unpack_quote(raw: bytes, layout: Layout) -> SignedQuote:
    request_id, odds, fill, client_id = layout.terms.unpack_from(raw)
    if any(raw[layout.terms.size - 4 : layout.terms.size]):
        raise DecodeError("a quote's four reserved bytes must be zero")
    return SignedQuote(
        UUID(bytes=request_id),
        Quote(odds, fill),
        UUID(bytes=client_id) if any(client_id) else None,
        raw[layout.terms.size :],
    )


def token_of(signed_quote: bytes) -> str:
    """How the venue's ack names a quote: by fingerprint in v1, by client_quote_id in v2."""
    if len(signed_quote) == V1_LAYOUT.quote_size:
        return sha256(signed_quote).hexdigest()
    return uuid_text(signed_quote[28:44])


def uuid_text(raw: bytes) -> str:
    """Several times faster than through a `UUID`."""
    digits = raw.hex()
    return f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"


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


def decode_rfq(data: str | ReadableBuffer) -> Rfq:
    """Read an RFQ of either version: the `data` of an `rfq` frame, or its bytes in any buffer."""
    if isinstance(data, str):
        return unpack_any_rfq(from_base64(data))
    try:
        view = memoryview(data)
    except (TypeError, ValueError) as error:
        raise UsageError(f"an RFQ is base64 text or a buffer of bytes: {error}") from None
    with view:  # released here, so that the owner may resize or close it even after an error
        if not (view.c_contiguous and view.nbytes):
            return unpack_any_rfq(view.tobytes())
        with view.cast("B") as flat:
            return unpack_any_rfq(cast(bytes, flat))


def encode_rfq(rfq: Rfq, version: int = 1) -> str:
    layout = layout_of(version)
    try:
        raw = _pack_rfq(rfq, layout)
        layout.unpack_rfq(raw)
    except (struct.error, ValueError) as error:
        raise UsageError(f"this RFQ does not fit v{version}: {error}") from None
    return to_base64(raw)


def decode_quote(data: str) -> SignedQuote:
    """Read the `data` of a `quote` frame, of either version. The signature is not checked."""
    raw = from_base64(data)
    for layout in LAYOUTS.values():
        if len(raw) == layout.quote_size:
            return unpack_quote(raw, layout)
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
    terms = layout_of(version).terms.pack(
        request_id.bytes, quote.odds, quote.max_fill_micros, client_id
    )
    return to_base64(terms + signer.sign_message(terms))
