"""The login and subscribe messages of each wire version."""

import re
from collections.abc import Callable

from msgspec import Struct

from quotewire._core.commitment import MAX_STORED
from quotewire._core.errors import DecodeError, UsageError
from quotewire._core.json import dump
from quotewire.longshot._frames import Challenge
from quotewire.longshot._layout import V1_LAYOUT, V2_LAYOUT, Layout
from quotewire.longshot._model import Asset

_NONCE = re.compile(r"[0-9a-fA-F]{64}")
_UUID4 = re.compile(r"[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}")


class Version(Struct, frozen=True):
    """Chosen once per connection, when the challenge arrives."""

    layout: Layout
    # From a challenge and our address to the bytes to sign and the venue's time in ms.
    read_challenge: Callable[[Challenge, str], tuple[bytes, int]]
    clock_resolution_ms: int
    subscribe_frame: Callable[[list[str]], str]


def topic(name: str) -> str:
    word = str(name).strip()
    if word.lower() in ("all", "mention"):
        return word.lower()
    if word.upper() in Asset.__members__:
        return word.upper()
    raise UsageError(
        f"cannot subscribe to {name!r}; use all, mention, {', '.join(Asset.__members__)}"
    )


def _timestamp(value: int | None) -> int:
    if value is None or not 0 <= value < MAX_STORED // 1000:
        raise DecodeError("the challenge has no usable timestamp")
    return value


def _read_v1_challenge(challenge: Challenge, address: str) -> tuple[bytes, int]:
    if not _NONCE.fullmatch(nonce := challenge.nonce or ""):
        raise DecodeError("the challenge's nonce is not 64 hex digits")
    seconds = _timestamp(challenge.timestamp)
    domain = b"longshot:mm:ws-auth:v1:longshot.xyz"
    return domain + bytes.fromhex(nonce) + seconds.to_bytes(8, "little"), seconds * 1000


def _read_v2_challenge(challenge: Challenge, address: str) -> tuple[bytes, int]:
    # The id lands in text that we sign, so anything looser would let a peer choose that text.
    if not _UUID4.fullmatch(challenge.challenge_id or ""):
        raise DecodeError("the challenge's id is not a lower-case UUIDv4")
    millis = _timestamp(challenge.timestamp_ms)
    text = (
        "Longshot Market Maker WebSocket Authentication\n\n"
        f"Version: 1\nDomain: longshot.xyz\nAuth Address: {address}\n"
        f"Challenge ID: {challenge.challenge_id}\nTimestamp: {millis}"
    )
    return text.encode(), millis


def _v1_subscribe(topics: list[str]) -> str:
    filters = [{"kind": t} if t.islower() else {"kind": "price", "asset": t} for t in topics]
    return dump({"type": "subscribe", "subscriptions": filters})


def _v2_subscribe(topics: list[str]) -> str:
    named = {"all": {"type": "all"}, "mention": {"type": "binary_event"}}
    filters = [named.get(t, {"type": "price_strike", "asset": t}) for t in topics]
    return dump({"type": "subscribe", "protocol_version": 2, "subscriptions": filters})


V1 = Version(V1_LAYOUT, _read_v1_challenge, 1000, _v1_subscribe)
V2 = Version(V2_LAYOUT, _read_v2_challenge, 0, _v2_subscribe)
