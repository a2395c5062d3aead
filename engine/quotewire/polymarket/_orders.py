"""A quote's signed order (EIP-712). Whatever is the same in every order is worked out once."""

from quotewire.polymarket._account import CHAIN_ID, DEPOSIT_WALLET, Account, address_word
from quotewire.polymarket._ids import word
from quotewire.signing import _keccak
from quotewire.signing._hashing import keccak

EXCHANGE = "0xe3333700cA9d93003F00f0F71f8515005F6c00Aa"
BUYING, SELLING = 0, 1
ORDER = (
    b"Order(uint256 salt,address maker,address signer,uint256 tokenId,uint256 makerAmount,"
    b"uint256 takerAmount,uint8 side,uint8 signatureType,uint256 timestamp,bytes32 metadata,"
    b"bytes32 builder)"
)
ORDER_TYPE = keccak(ORDER)
WRAPPER_TYPE = keccak(
    b"TypedDataSign(Order contents,string name,string version,uint256 chainId,"
    b"address verifyingContract,bytes32 salt)" + ORDER
)
DOMAIN = keccak(
    keccak(b"EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)")
    + keccak(b"Polymarket CTF Exchange")
    + keccak(b"3")
    + word(CHAIN_ID)
    + address_word(EXCHANGE)
)
_DIGEST_HEAD = b"\x19\x01" + DOMAIN
_DOMAIN_HEX, _WRAPPED_TAIL = DOMAIN.hex(), (ORDER + len(ORDER).to_bytes(2)).hex()
_ZERO = "0x" + "00" * 32


class OrderSigner:
    """Maker quotes only from collateral, which is `BUYING`."""

    def __init__(self, account: Account, side: int = BUYING) -> None:
        self._signer, kind = account.signer, account.signature_type
        self._parties = address_word(account.wallet) + address_word(account.order_signer)
        self._kinds = word(side) + word(kind)
        self._wallets_domain = b""
        if kind == DEPOSIT_WALLET:
            named = keccak(b"DepositWallet") + keccak(b"1")
            self._wallets_domain = named + word(CHAIN_ID) + address_word(account.wallet) + word(0)
        self._fixed_fields = (
            f'"maker":"{account.wallet}","signer":"{account.order_signer}","side":{side},'
            f'"signatureType":{kind},"builder":"{_ZERO}","metadata":"{_ZERO}"'
        )
        self._seconds, self._tail, self._fixed_text = -1, b"", ""

    def sign(self, salt: int, token: bytes, token_id: str, give: int, get: int, at: int) -> str:
        """The JSON of `signed_order`. `token_id` is `token` in decimal, and `at` is in seconds."""
        if at != self._seconds:
            self._seconds, self._tail = at, self._kinds + word(at) + bytes(64)
            self._fixed_text = f'{self._fixed_fields},"timestamp":"{at}"'
        amounts = give.to_bytes(32) + get.to_bytes(32)
        fields = (ORDER_TYPE, salt.to_bytes(32), self._parties, token, amounts, self._tail)
        signed = order_hash = _keccak.keccak256(b"".join(fields))
        wrapping = ""
        if self._wallets_domain:  # ERC-7739
            signed = _keccak.keccak256(WRAPPER_TYPE + order_hash + self._wallets_domain)
            wrapping = f"{_DOMAIN_HEX}{order_hash.hex()}{_WRAPPED_TAIL}"
        signature = bytes.hex(self._signer.sign(_keccak.keccak256(_DIGEST_HEAD + signed)))
        return (
            f'{{"salt":"{salt}","tokenId":"{token_id}","makerAmount":"{give}",'
            f'"takerAmount":"{get}",{self._fixed_text},"signature":"0x{signature}{wrapping}"}}'
        )
