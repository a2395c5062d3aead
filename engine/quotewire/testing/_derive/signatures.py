"""Derive's signed data, rebuilt from the wire form with hex strings and exact fractions."""

from fractions import Fraction
from typing import Any

from quotewire.testing._world.ethereum import keccak, recover
from quotewire.testing._world.venue import Refusal

ASSET = "0x" + "ab" * 20
_MODULE = "0x9371352CCef6f5b36EfDFE90942fFE622Ab77F1D"
_TYPEHASH = 0x4D7A9F27C403FF9C0F19BCE61D76D82F9AA29F8D6D4B0C5474607D9770D1AF17
_DOMAINS = {
    "mainnet": 0xDA616DFABB88681B08E1592820A41D55DDC62D68DE110E327AE99D734506FE19,
    "testnet": 0x24D674CD5F2B9D564691C51E9D88F649B99246A2244DD74CE27B96578D773E85,
}


def sub_id(instrument: str) -> int:
    return int.from_bytes(keccak(instrument.encode())[:12])


def checksummed(address: str) -> str:
    pairs = zip(address[2:], keccak(address[2:].encode()).hex(), strict=False)
    return "0x" + "".join(digit.upper() if nibble > "7" else digit for digit, nibble in pairs)


def _words(*values: int) -> bytes:
    return bytes.fromhex("".join(f"{value % 2**256:064x}" for value in values))


def _scaled(text: str) -> int:
    if "e" in text.lower() or (Fraction(text) * 10**12).denominator != 1:
        raise Refusal(14014, "Signature invalid for message or transaction")
    return int(Fraction(text) * 10**18)


def _legs(legs: list[dict[str, str]], maker_direction: str) -> bytes:
    body = _words(len(legs))
    for leg in legs:
        sign = 1 if leg["direction"] == maker_direction else -1
        terms = _scaled(leg["price"]), sign * _scaled(leg["amount"])
        body += _words(int(ASSET, 16), sub_id(leg["instrument_name"]), *terms)
    return body


def legs_hash(legs: list[dict[str, str]], maker_direction: str) -> bytes:
    return keccak(_words(32) + _legs(legs, maker_direction))


def signer_of(
    params: dict[str, Any], owner: str, environment: str, *, as_maker: bool
) -> str | None:
    fee = _scaled(params["max_fee"])
    if as_maker:
        data = _words(32, fee, 64) + _legs(params["legs"], params["direction"])
    else:
        data = legs_hash(params["legs"], "sell" if params["direction"] == "buy" else "buy")
        data += _words(fee)
    action = _words(_TYPEHASH, params["subaccount_id"], int(params["nonce"]), int(_MODULE, 16))
    action += keccak(data)
    action += _words(params["signature_expiry_sec"], int(owner, 16), int(params["signer"], 16))
    digest = keccak(b"\x19\x01" + _words(_DOMAINS[environment]) + keccak(action))
    return recover(digest, bytes.fromhex(params["signature"].removeprefix("0x")))
