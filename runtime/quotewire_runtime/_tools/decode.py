"""Explains a Longshot payload, or a frame of any venue."""

from typing import Any

from quotewire import DecodeError, UsageError
from quotewire._core.json import load
from quotewire.longshot._codec import LAYOUTS, SIGNATURE_SIZE, from_base64, token_of
from quotewire.signing._deterministic import recover
from quotewire.signing._hashing import personal_digest
from quotewire_runtime._base.text import jsonable

_COINCALL_CHANNELS = {
    28: "rfqMaker",
    **dict.fromkeys((130, 20, 30), "rfqQuote"),
    22: "blockTradeDetail",
    23: "blockTradePublic",
}


def explain(data: str) -> dict[str, Any]:
    data = data.strip()
    try:
        return _explain_frame(load(data)) if data.startswith("{") else _explain_payload(data)
    except DecodeError as error:
        raise UsageError(f"cannot decode this: {error}") from None


def _explain_frame(frame: dict[str, Any]) -> dict[str, Any]:
    if frame.get("type") in ("rfq", "quote") and isinstance(frame.get("data"), str):
        return _explain_payload(frame["data"])
    if frame.get("session_token"):
        frame["session_token"] = "[redacted]"
    if isinstance(frame.get("dt"), int):
        kind = f"Coincall push on {_COINCALL_CHANNELS.get(frame['dt'], 'an unknown channel')}"
    elif "method" in frame or "id" in frame:
        kind = f"Derive {frame.get('method', 'reply')}"
    else:
        kind = f"Longshot {frame['type']} frame" if "type" in frame else "JSON of no known venue"
    return {"kind": kind, "frame": jsonable(frame)}


def _explain_payload(data: str) -> dict[str, Any]:
    data = "".join(data.split())
    try:
        raw = bytes.fromhex(data.removeprefix("0x"))
    except ValueError:
        raw = from_base64(data.rstrip("="))
    for version, layout in LAYOUTS.items():
        if len(raw) == layout.rfq_size:
            rfq = layout.unpack_rfq(raw)
            return {"kind": f"Longshot v{version} RFQ", "leg_count": rfq.leg_count, **jsonable(rfq)}
        if len(raw) == layout.quote_size:
            signed = layout.unpack_quote(raw)
            return {
                "kind": f"Longshot v{version} quote",
                "request_id": str(signed.request_id),
                **jsonable(signed.quote),
                "liability_micros": signed.quote.liability_micros,
                "quote_fingerprint" if version == 1 else "client_quote_id": token_of(raw),
                "signer": recover(personal_digest(raw[:-SIGNATURE_SIZE]), signed.signature),
            }
    raise DecodeError(
        f"it is {len(raw)} bytes long; an RFQ has 256 or 280, and a quote has 97 or 113"
    )
