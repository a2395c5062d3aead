"""Other ways to answer an RFQ. Each decodes every field, checks the expiry, and signs.

None of them keeps any state: no limits, no ledger, no matching of acks.
"""

import base64
import json
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass

import msgspec
import pybase64
from coincurve import PrivateKey

from bench.workload import KEY, ODDS
from quotewire.signing import Signer
from quotewire.signing._hashing import keccak

Answer = Callable[[str | bytes], str | None]


@dataclass
class DocsLeg:
    market_id: int
    start_at_ms: int
    market_kind: int
    direction: int
    leg_index: int
    price_asset: int
    price_duration_secs: int


@dataclass
class DocsRfq:
    request_id: bytes
    wager_micros: int
    expires_at_ms: int
    taker: str | None
    order_type: int
    legs: list[DocsLeg]


def docs_style() -> Answer:
    """`json`, `int.from_bytes`, dataclasses and eth-account, which finds coincurve by itself."""
    from eth_account import Account
    from eth_account.messages import encode_defunct

    account = Account.from_key(KEY)

    def answer(message: str | bytes) -> str | None:
        frame = json.loads(message)
        if frame["type"] != "rfq":
            return None
        raw = base64.b64decode(frame["data"] + "==")
        legs = [
            DocsLeg(
                int.from_bytes(raw[at : at + 8], "little"),
                int.from_bytes(raw[at + 8 : at + 16], "little"),
                raw[at + 16],
                raw[at + 17],
                raw[at + 18],
                raw[at + 19],
                int.from_bytes(raw[at + 20 : at + 24], "little"),
            )
            for at in range(64, 64 + 24 * raw[57], 24)
        ]
        wager, expires = int.from_bytes(raw[16:24], "little"), int.from_bytes(raw[24:32], "little")
        taker = "0x" + raw[36:56].hex() if raw[32] else None
        rfq = DocsRfq(raw[:16], wager, expires, taker, raw[56], legs)
        if time.time() * 1000 > rfq.expires_at_ms:
            return None
        terms = rfq.request_id + ODDS.to_bytes(4, "little") + wager.to_bytes(8, "little") + bytes(4)
        signature = account.sign_message(encode_defunct(terms)).signature
        data = base64.b64encode(terms + signature).decode().rstrip("=")
        return json.dumps({"type": "quote", "data": data})

    return answer


class _Envelope(msgspec.Struct, gc=False):
    type: str
    data: str = ""


def stateless(sign: Callable[[bytes], bytes]) -> Answer:
    """msgspec, pybase64, precompiled structs, and the same Keccak that Quotewire uses."""
    decode = msgspec.json.Decoder(_Envelope).decode
    header, leg = (
        struct.Struct("<16sQQBB2x20sBB").unpack_from,
        struct.Struct("<QQBBBBI").iter_unpack,
    )
    pack, prefix = struct.Struct("<16sIQ4x").pack, b"\x19Ethereum Signed Message:\n32"

    def answer(message: str | bytes) -> str | None:
        frame = decode(message)
        if frame.type != "rfq":
            return None
        raw = pybase64.b64decode(frame.data + "==", None, True)
        request_id, wager, expires, _, _, _, _, count = header(raw)
        legs = list(leg(memoryview(raw)[64 : 64 + 24 * count]))
        if not legs or time.time_ns() // 1_000_000 > expires:
            return None
        terms = pack(request_id, ODDS, wager)
        data = pybase64.b64encode_as_string(terms + sign(keccak(prefix + terms))).rstrip("=")
        return f'{{"type":"quote","data":"{data}"}}'

    return answer


def coincurve_signer() -> Callable[[bytes], bytes]:
    key = PrivateKey(KEY)
    return lambda digest: key.sign_recoverable(digest, hasher=None)  # v1 accepts v as 0 or 1


def login_messages() -> list[str]:
    """The benchmark's gateway does not check a login, which no contender is timed on."""
    signature = Signer(KEY).sign_message(b"login").hex()
    return [
        '{"type":"auth"}',
        json.dumps({"type": "auth_response", "signature": signature}),
        '{"type":"subscribe","subscriptions":[{"kind":"all"}]}',
    ]
