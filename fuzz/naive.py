"""Longshot's layouts, read the slow and obvious way. This imports nothing from the engine."""

import base64
from typing import Any
from uuid import UUID


def _number(data: bytes, offset: int, size: int) -> int:
    return int.from_bytes(data[offset : offset + size], "little")


def to_text(data: bytes) -> str:
    return base64.b64encode(data).decode().rstrip("=")


def from_text(text: str) -> bytes:
    return base64.b64decode(text + "==")


def rfq(data: bytes) -> dict[str, Any] | None:
    """None for anything that must be refused."""
    if len(data) not in (256, 280):
        return None
    is_v2 = len(data) == 280
    if data[58] != (2 if is_v2 else 0) or data[56] not in (1, 2):
        return None
    if not 1 <= data[57] <= (9 if is_v2 else 8):
        return None
    legs = []
    for at in range(64, 64 + 24 * data[57], 24):
        kind, direction, index, asset = data[at + 16 : at + 20]
        seconds = _number(data, at + 20, 4)
        is_price = kind == 0 and asset <= 4 and seconds in (60, 300, 900, 3600, 14400, 86400)
        is_event = kind == (2 if is_v2 else 1) and asset == 0 and seconds == 0
        if direction > 1 or not (is_price or is_event):
            return None
        legs.append(
            {
                "market_id": _number(data, at, 8),
                "start_at_ms": _number(data, at + 8, 8),
                "market_kind": kind,
                "direction": direction,
                "leg_index": index,
                "price_asset": asset,
                "price_duration_secs": seconds,
            }
        )
    return {
        "request_id": str(UUID(bytes=data[:16])),
        "wager_micros": _number(data, 16, 8),
        "expires_at_ms": _number(data, 24, 8),
        "taker_metadata": {"tier": data[33], "address": "0x" + data[36:56].hex()}
        if data[32]
        else None,
        "order_type": data[56],
        "legs": legs,
    }


def quote(data: bytes) -> dict[str, Any] | None:
    if len(data) not in (97, 113) or any(data[-69:-65]):
        return None
    return {
        "request_id": str(UUID(bytes=data[:16])),
        "odds": _number(data, 16, 4),
        "max_fill_micros": _number(data, 20, 8),
        "client_quote_id": str(UUID(bytes=data[28:44])) if any(data[28:-69]) else None,
    }


def venue_would_accept(odds: int, fill: int, wager: int) -> bool:
    return (
        10_001 <= odds <= 10_000_000 and 0 < fill <= wager and fill < fill * odds // 10_000 < 2**64
    )


def order_bytes(body: dict[str, Any]) -> bytes:
    order = body["order"]
    data = bytes.fromhex(order["user"][2:]) + order["wager_micros"].to_bytes(8, "little")
    data += int(order["min_odds"] * 10_000).to_bytes(4, "little")  # a Decimal, so exact
    data += order["nonce"].to_bytes(8, "little") + order["expires_at_ms"].to_bytes(8, "little")
    data += bytes([order["order_type"], order["shield_on"]])
    if "use_app_tokens" in body:
        data += bytes([body["use_app_tokens"]])
    data += bytes([len(order["legs"])])
    for leg in order["legs"]:
        data += leg["market_id"].to_bytes(8, "little") + bytes([leg["direction"] == "down"])
    return bytes(data)
