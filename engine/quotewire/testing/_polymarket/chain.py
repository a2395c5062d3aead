"""Ids and signatures, written apart from the client's, with a general EIP-712 encoder."""

from collections.abc import Iterable
from typing import Any

from quotewire.testing._world.ethereum import keccak, recover

EXCHANGE = "0xe3333700cA9d93003F00f0F71f8515005F6c00Aa"
_TYPES = {
    "Order": "uint256 salt,address maker,address signer,uint256 tokenId,uint256 makerAmount,"
    "uint256 takerAmount,uint8 side,uint8 signatureType,uint256 timestamp,bytes32 metadata,"
    "bytes32 builder",
    "TypedDataSign": "Order contents,string name,string version,uint256 chainId,"
    "address verifyingContract,bytes32 salt",
    "ClobAuth": "address address,string timestamp,uint256 nonce,string message",
}
_DOMAIN_FIELDS = ("string name", "string version", "uint256 chainId", "address verifyingContract")


def _hash(name: str, values: dict[str, Any], members: str | None = None) -> bytes:
    members, encoded, referenced = members or _TYPES[name], b"", ""
    for kind, field in map(str.split, members.split(",")):
        value = values[field]
        if kind in _TYPES:
            encoded, referenced = encoded + _hash(kind, value), f"{kind}({_TYPES[kind]})"
        elif kind == "string":
            encoded += keccak(value.encode())
        else:
            encoded += (int(value) if kind.startswith("uint") else int(value, 16)).to_bytes(32)
    return keccak(keccak(f"{name}({members}){referenced}".encode()) + encoded)


def _domain(*values: object) -> bytes:
    fields = _DOMAIN_FIELDS[: len(values)]
    named = {field.split()[1]: value for field, value in zip(fields, values, strict=True)}
    return _hash("EIP712Domain", named, ",".join(fields))


_ORDER_DOMAIN = _domain("Polymarket CTF Exchange", "3", 137, EXCHANGE)


def key_behind_order(order: dict[str, Any]) -> str | None:
    signature, signed = bytes.fromhex(order["signature"][2:]), _hash("Order", order)
    if order["signatureType"] == 3:
        text = f"Order({_TYPES['Order']})".encode()
        if signature[65:] != _ORDER_DOMAIN + signed + text + len(text).to_bytes(2):
            return None
        wallet = {"name": "DepositWallet", "version": "1", "chainId": 137, "salt": "0x0"}
        wrapped = wallet | {"contents": order, "verifyingContract": order["signer"]}
        signature, signed = signature[:65], _hash("TypedDataSign", wrapped)
    if signature[64:] not in (b"\x1b", b"\x1c") or signature[32] > 0x7F:
        return None
    return recover(keccak(b"\x19\x01" + _ORDER_DOMAIN + signed), signature)


def key_behind_login(headers: dict[str, str]) -> str | None:
    message = {name: headers[f"poly_{name}"] for name in ("address", "timestamp", "nonce")}
    message["message"] = "This message attests that I control the given wallet"
    digest = keccak(b"\x19\x01" + _domain("ClobAuthDomain", "1", 137) + _hash("ClobAuth", message))
    return recover(digest, bytes.fromhex(headers["poly_signature"][2:]))


def yes_token(legs: Iterable[int]) -> int:
    """The NO token is the next number."""
    ordered = sorted(legs)
    array = [0x20, len(ordered), *ordered]
    packed = b"".join(each.to_bytes(32) for each in (3, 0x40, 32 * len(array), *array))
    return (3 << 248) | (int.from_bytes(keccak(packed)[-16:]) << 120)


def condition_id(token: int) -> str:
    return f"0x{token >> 8:062x}"
