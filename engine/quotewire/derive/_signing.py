"""Derive's EIP-712 actions, packed word by word."""

import re
from collections.abc import Sequence
from decimal import Decimal

from msgspec import Struct

from quotewire._core.errors import UsageError
from quotewire._core.money import EXACT, is_sane
from quotewire.signing import Signer
from quotewire.signing._hashing import keccak

MAX_PLACES = 12
CHAIN_IDS = {"mainnet": 1, "testnet": 11_155_111}
RFQ_MODULE = "0x9371352CCef6f5b36EfDFE90942fFE622Ab77F1D"
VERIFYING_CONTRACT = "0xeB8d770ec18DB98Db922E9D83260A585b9F0DeAD"

_ADDRESS = re.compile(r"0x[0-9a-fA-F]{40}")
_ACTION_TYPE = keccak(
    b"Action(uint256 subaccountId,uint256 nonce,address module,bytes data,uint256 expiry,"
    b"address owner,address signer)"
)
_DOMAIN_TYPE = keccak(
    b"EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"
)
_SMALLEST_UNIT = 10 ** (18 - MAX_PLACES)


def word(value: int) -> bytes:
    return value.to_bytes(32, signed=value < 0)


_OFFSET_32, _OFFSET_64 = word(0x20), word(0x40)


def address_word(address: str) -> bytes:
    if not _ADDRESS.fullmatch(address):
        raise UsageError("an address is 0x and 40 hex digits")
    return bytes(12) + bytes.fromhex(address[2:])


def scaled(amount: Decimal) -> int:
    """`amount` times 10**18, exactly."""
    if is_sane(amount):
        exact = amount.scaleb(18, EXACT)
        units = int(exact)
        if units == exact and not units % _SMALLEST_UNIT:
            return units
    raise UsageError(f"{amount!r} is not a Decimal with at most {MAX_PLACES} places")


def domain_separator(chain_id: int, contract: str = VERIFYING_CONTRACT) -> bytes:
    name_and_version = keccak(b"Matching") + keccak(b"1.0")
    return keccak(_DOMAIN_TYPE + name_and_version + word(chain_id) + address_word(contract))


class SignedLeg(Struct, frozen=True, gc=False):
    asset_words: bytes  # the asset's address and sub id
    price: Decimal
    amount: Decimal
    maker_buys: bool  # both parties sign the maker's change of position


def _pack_legs(legs: Sequence[SignedLeg]) -> bytes:
    words = [word(len(legs))]
    for leg in legs:
        amount = scaled(leg.amount)
        words += (
            leg.asset_words,
            word(scaled(leg.price)),
            word(amount if leg.maker_buys else -amount),
        )
    return b"".join(words)


def legs_hash(legs: Sequence[SignedLeg]) -> bytes:
    return keccak(_OFFSET_32 + _pack_legs(legs))


def quote_data(legs: Sequence[SignedLeg], max_fee: Decimal) -> bytes:
    return _OFFSET_32 + word(scaled(max_fee)) + _OFFSET_64 + _pack_legs(legs)


def execute_data(legs: Sequence[SignedLeg], max_fee: Decimal) -> bytes:
    return legs_hash(legs) + word(scaled(max_fee))


class ActionSigner:
    """Signs for one subaccount. Every word that does not change is packed once."""

    def __init__(
        self,
        signer: Signer,
        owner: str,
        subaccount_id: int,
        domain: bytes,
        module: str = RFQ_MODULE,
    ) -> None:
        self._signer = signer
        self._prefix = b"\x19\x01" + domain
        self._head = _ACTION_TYPE + word(subaccount_id)
        self._module = address_word(module)
        self._tail = address_word(owner) + address_word(signer.address)

    def sign(self, data: bytes, nonce: int, expiry_sec: int) -> str:
        action = (
            self._head + word(nonce) + self._module + keccak(data) + word(expiry_sec) + self._tail
        )
        return "0x" + self._signer.sign(keccak(self._prefix + keccak(action))).hex()
