"""The RFQs that every contender answers, and the check that it answered them properly."""

import base64
import hashlib
import json
import struct
import time
from random import Random
from uuid import UUID

from quotewire.longshot import Asset, Quote, Rfq
from quotewire.testing._world.ethereum import recover_personal

KEY = bytes.fromhex("42" * 32)  # a throwaway; never fund it
ADDRESS = "0x17c5185167401eD00cF5F5b2fc97D9BBfDb7D025"
ODDS = 25_000
MARKETS = 90
MODELLED_MARKETS = 5  # one coming window of each asset, so that all of a parlay's legs correlate
CHALLENGE_ID = "3f2b8c1e-7a4d-4e6f-9b10-5c8d2e7f1a90"
LIMITS = dict.fromkeys(
    ("total", "per_quote", "per_market", "per_asset", "per_taker", "daily_loss"), 100_000_000
)


def price(rfq: Rfq) -> Quote:
    return Quote(ODDS, rfq.wager_micros)


class Modelled:
    """The built-in model, on prices that are always fresh."""

    def __init__(self) -> None:
        from quotewire import parlay

        self._prices, self._now_ms, self._fed_at_ms = parlay.Prices(), 0, 0
        volatility = dict.fromkeys(Asset, 0.5)
        self._model = parlay.Model(self._prices, lambda: self._now_ms, volatility=volatility)

    def price(self, rfq: Rfq) -> object:
        self._now_ms = time.time_ns() // 1_000_000
        if self._now_ms - self._fed_at_ms >= 1000:
            self._fed_at_ms = self._now_ms
            for asset in Asset:
                self._prices.update(asset, 100, self._now_ms)
        return self._model(rfq)


def compact(frame: object) -> str:
    return json.dumps(frame, separators=(",", ":"))


def rfq_frame(
    rng: Random, legs: int, expires_at_ms: int, version: int = 1, markets: int = MARKETS
) -> str:
    """Every field that can vary does: id, wager, taker, order type, markets and directions."""
    raw = rng.randbytes(16) + struct.pack("<QQ", rng.randrange(10**6, 10**7), expires_at_ms)
    raw += (
        bytes([1, 0, 0, 0]) + rng.randrange(2 * markets).to_bytes(20)
        if rng.random() < 0.7
        else bytes(24)
    )
    raw += bytes([rng.choice((1, 2)), legs, 2 if version == 2 else 0]) + bytes(5)
    for index, market in enumerate(rng.sample(range(1000, 1000 + markets), legs)):
        start = expires_at_ms - expires_at_ms % 60_000 + 60_000
        raw += struct.pack("<QQBBBBI", market, start, 0, rng.randrange(2), index, market % 5, 60)
    data = base64.b64encode(raw.ljust(280 if version == 2 else 256, b"\0")).decode().rstrip("=")
    return f'{{"type":"rfq","data":"{data}"}}'


def payload(frame: str) -> bytes:
    return base64.b64decode(frame.rsplit('"', 2)[1] + "==")


def login_frames(wall_ms: int, version: int = 1) -> list[str]:
    """The venue's three replies, in order."""
    challenge = {"nonce": "ab" * 32, "timestamp": wall_ms // 1000}
    if version == 2:
        challenge = {"challenge_id": CHALLENGE_ID, "timestamp_ms": wall_ms}
    return [
        compact({"type": "auth_challenge", **challenge}),
        compact({"type": "auth_result", "success": True, "session_token": "bench-token"}),
        compact({"type": "subscribed", "protocol_version": 2 if version == 2 else None}),
    ]


def ack_and_result(quote: bytes, *, filled: bool = False) -> tuple[str, str]:
    digest = hashlib.sha256(quote).hexdigest()
    h = quote[:16].hex()
    request_id = f"{h[:8]}-{h[8:12]}-{h[12:16]}-{h[16:20]}-{h[20:]}"
    ids = f'"request_id":"{request_id}","quote_id":"{digest[:32]}"'
    token = f'"quote_fingerprint":"{digest}"'
    if len(quote) == 113:
        token = f'"client_quote_id":"{UUID(bytes=quote[28:44])}"'
    outcome = '"status":"not_filled","reason":"not_selected"'
    if filled:
        odds = int.from_bytes(quote[16:20], "little")
        terms = f'"fill_amount":"{int.from_bytes(quote[20:28], "little")}","fill_odds":{odds}'
        outcome = f'"status":"filled","position_id":"{digest[32:]}",{terms}'
    return (
        f'{{"type":"quote_ack",{ids},"accepted":true,"error":null,{token}}}',
        f'{{"type":"quote_result",{ids},{outcome}}}',
    )


def verify(rfq: bytes, quote: bytes, *, signature: bool = True, fixed_odds: bool = True) -> None:
    odds = ODDS.to_bytes(4, "little") if fixed_odds else quote[16:20]
    if quote[:28] != rfq[:16] + odds + rfq[16:24]:
        raise RuntimeError("a contender sent the wrong terms")
    if signature and recover_personal(quote[:-65], quote[-65:]) != ADDRESS.lower():
        raise RuntimeError("a contender sent a bad signature")


def config_table(url: str, **settings: object) -> dict[str, object]:
    """Every limit is on. They and the rate are set high, so that each RFQ gets its quote."""
    limits = LIMITS | {"min_odds": "1.01", "max_odds": 1000}
    section = {"url": url, "strategy": "bench.workload:price", "quotes_per_second": 10**6}
    return {"longshot": section | {"limits": limits} | settings, "metrics": {"port": 0}}
