"""The JSON envelopes that the venue sends. Unknown fields are ignored."""

from typing import Any

import msgspec


class Frame(msgspec.Struct, tag_field="type", gc=False):
    pass


class RfqFrame(Frame, tag="rfq"):
    data: str


class Challenge(Frame, tag="auth_challenge"):
    nonce: str | None = None
    timestamp: int | None = None
    challenge_id: str | None = None
    timestamp_ms: int | None = None


class AuthResult(Frame, tag="auth_result"):
    success: bool
    error: str | None = None
    session_token: str | None = None

    def __repr__(self) -> str:
        return f"AuthResult(success={self.success})"


class Subscribed(Frame, tag="subscribed"):
    protocol_version: int | None = None


class Ack(Frame, tag="quote_ack"):
    accepted: bool
    request_id: str | None = None
    quote_id: str | None = None
    error: str | None = None
    quote_fingerprint: str | None = None
    client_quote_id: str | None = None


class Result(Frame, tag="quote_result"):
    """Loosely typed on purpose: one bad field must not cost us the news of a fill."""

    status: Any = None
    request_id: Any = None
    quote_id: Any = None
    client_quote_id: Any = None
    position_id: Any = None
    fill_amount: Any = None
    fill_odds: Any = None
    reason: Any = None


class Ping(Frame, tag="ping"):
    timestamp: Any = None


class RateLimit(Frame, tag="rate_limit"):
    retry_after_ms: int = 1000


class Error(Frame, tag="error"):
    code: Any = None
    message: Any = None


class FairValues(Frame, tag="market_fair_values"):
    pass


_AnyFrame = (
    RfqFrame
    | Challenge
    | AuthResult
    | Subscribed
    | Ack
    | Result
    | Ping
    | RateLimit
    | Error
    | FairValues
)
decode_frame = msgspec.json.Decoder(_AnyFrame).decode

AUTH = '{"type":"auth"}'
PONG = '{"type":"pong"}'
