"""Explains an RFQ or a quote, given in base64 or in hex."""

from typing import Any

from quotewire import DecodeError
from quotewire.longshot._host import LAYOUTS, from_base64, signer_of, token_of, unpack_quote
from quotewire_runtime._base.text import jsonable
from quotewire_runtime._venues.longshot.words import leg_text


def explain_payload(data: str) -> dict[str, Any]:
    data = "".join(data.split())
    try:
        raw = bytes.fromhex(data.removeprefix("0x"))
    except ValueError:
        raw = from_base64(data.rstrip("="))
    for version, layout in LAYOUTS.items():
        if len(raw) == layout.rfq_size:
            rfq = layout.unpack_rfq(raw)
            return {
                "kind": f"Longshot v{version} RFQ",
                "leg_count": rfq.leg_count,
                "legs_text": " + ".join(map(leg_text, rfq.legs)),
                **jsonable(rfq),
            }
        if len(raw) == layout.quote_size:
            signed = unpack_quote(raw, layout)
            return {
                "kind": f"Longshot v{version} quote",
                "request_id": str(signed.request_id),
                **jsonable(signed.quote),
                "liability_micros": signed.quote.liability_micros,
                "quote_fingerprint" if version == 1 else "client_quote_id": token_of(raw),
                "signer": signer_of(raw),
            }
    raise DecodeError(
        f"it is {len(raw)} bytes long; an RFQ has 256 or 280, and a quote has 97 or 113"
    )
