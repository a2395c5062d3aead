"""A taker's order: what it may hold, and the bytes that are signed."""

import struct
from base64 import b64encode
from typing import Any

from msgspec import Struct

from quotewire._core.errors import UsageError
from quotewire.longshot._codec import layout_of
from quotewire.longshot._model import (
    EVEN_ODDS,
    MAX_ODDS,
    MAX_U64,
    MIN_ODDS,
    WINDOWS,
    Asset,
    Direction,
    OrderType,
)
from quotewire.signing import Signer

MIN_WAGER_MICROS = 500_000

_HEAD = struct.Struct("<20sQIQQB?")
_LEG = struct.Struct("<QB")
_DIRECTION_WORDS = {"up": Direction.UP, "down": Direction.DOWN}


class Window(Struct, frozen=True):
    """An asset's current price market of this length, to be looked up."""

    asset: Asset
    duration_secs: int


class OrderLeg(Struct, frozen=True):
    market: int | Window
    direction: Direction

    @classmethod
    def parse(cls, text: str) -> "OrderLeg":
        """Read `61619:up` or `BTC:5m:up`."""
        *market, word = [part.strip() for part in text.lower().split(":")]
        if word not in _DIRECTION_WORDS:
            raise UsageError(f"leg {text!r}: the direction must be up or down, as in 61619:up")
        match market:
            case [number] if number.isascii() and number.isdigit() and len(number) <= 20:
                return cls(int(number), _DIRECTION_WORDS[word])
            case [asset, length] if asset.upper() in Asset.__members__ and length in WINDOWS:
                return cls(Window(Asset[asset.upper()], WINDOWS[length]), _DIRECTION_WORDS[word])
        raise UsageError(
            f"leg {text!r}: write MARKET_ID:up or ASSET:WINDOW:up, with an asset from "
            f"{', '.join(Asset.__members__)} and a window from {', '.join(WINDOWS)}"
        )


class Order(Struct, frozen=True):
    wager_micros: int
    min_odds: int  # times 10,000
    legs: tuple[OrderLeg, ...]
    order_type: OrderType = OrderType.FOK
    shield_on: bool = False
    use_app_tokens: bool = False

    def check(self, version: int) -> None:
        """Raise UsageError, naming the field and its range, if the venue would refuse this."""
        if type(self.min_odds) is not int or not MIN_ODDS <= self.min_odds <= MAX_ODDS:
            raise UsageError(f"min_odds must be from 1.0001 to 1000 ({MIN_ODDS} to {MAX_ODDS})")
        largest = MAX_U64 * EVEN_ODDS // self.min_odds
        if (
            type(self.wager_micros) is not int
            or not MIN_WAGER_MICROS <= self.wager_micros <= largest
        ):
            raise UsageError(
                f"wager must be from 0.50 USDC ({MIN_WAGER_MICROS} micros) to {largest} micros"
            )
        if not 1 <= len(self.legs) <= layout_of(version).max_legs:
            raise UsageError(f"legs: an order has 1 to 8 (9 in v2), not {len(self.legs)}")
        for leg in self.legs:
            if not isinstance(leg.market, Window) and not 1 <= leg.market <= MAX_U64:
                raise UsageError(f"leg: market_id must be from 1 to {MAX_U64}, not {leg.market}")
            if leg.direction not in tuple(Direction):
                raise UsageError("leg: direction must be UP (0) or DOWN (1)")
        if self.order_type not in tuple(OrderType):
            raise UsageError("order_type must be IOC (1) or FOK (2)")
        if self.use_app_tokens and version == 1:
            raise UsageError("use_app_tokens exists only in wire version 2")


def legs_json(order: Order) -> list[dict[str, Any]]:
    return [
        {"market_id": leg.market, "direction": Direction(leg.direction).name.lower()}
        for leg in order.legs
    ]


def order_bytes(order: Order, user: str, nonce: int, expires_at_ms: int, version: int) -> bytes:
    order.check(version)
    head = _HEAD.pack(
        *(bytes.fromhex(user[2:]), order.wager_micros, order.min_odds),
        *(nonce, expires_at_ms, order.order_type, order.shield_on),
    )
    flags = [order.use_app_tokens] if version == 2 else []
    legs = b"".join(_LEG.pack(leg.market, leg.direction) for leg in order.legs)
    return head + bytes([*flags, len(order.legs)]) + legs


def signed_body(
    order: Order, signer: Signer, nonce: int, expires_at_ms: int, version: int
) -> dict[str, Any]:
    signed = order_bytes(order, signer.address, nonce, expires_at_ms, version)
    fields = {
        "user": signer.address,
        "wager_micros": order.wager_micros,
        # At most eight digits, so the float prints as exactly the decimal that was signed.
        "min_odds": order.min_odds / EVEN_ODDS,
        "legs": legs_json(order),
        "nonce": nonce,
        "expires_at_ms": expires_at_ms,
        "order_type": int(order.order_type),
        "shield_on": order.shield_on,
        "signature": b64encode(signer.sign_message(signed)).decode(),
    }
    return {"order": fields} | ({"use_app_tokens": order.use_app_tokens} if version == 2 else {})
