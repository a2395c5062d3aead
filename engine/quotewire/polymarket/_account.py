"""Who we are at the venue, and how each kind of request proves it."""

import base64
import hmac
import re
from typing import NoReturn

from quotewire._core.errors import UsageError
from quotewire._core.json import dump
from quotewire.polymarket._ids import word
from quotewire.signing import Signer
from quotewire.signing._hashing import checksum_address, keccak

CHAIN_ID = 137
DEPOSIT_WALLET = 3

_AUTH_DOMAIN = keccak(
    keccak(b"EIP712Domain(string name,string version,uint256 chainId)")
    + keccak(b"ClobAuthDomain")
    + keccak(b"1")
    + word(CHAIN_ID)
)
_AUTH_TYPE = keccak(b"ClobAuth(address address,string timestamp,uint256 nonce,string message)")
_ATTESTATION = keccak(b"This message attests that I control the given wallet")


def wallet_address(text: object) -> str:
    if not (isinstance(text, str) and re.fullmatch(r"0[xX][0-9a-fA-F]{40}", text := text.strip())):
        raise UsageError("an address is 0x and 40 hex digits")  # not shown, as it may be a key
    digits, address = text[2:], checksum_address(bytes.fromhex(text[2:]))
    if digits not in (digits.lower(), digits.upper(), address[2:]):
        raise UsageError("this address fails its checksum, so it has a typing mistake")
    return address


def address_word(address: str) -> bytes:
    return word(int(address, 16))


class Account:
    """The key that signs, and the wallet that pays. They are one for `signature_type` 0."""

    def __init__(self, signer: Signer, signature_type: int = 0, wallet: str | None = None) -> None:
        if not isinstance(signer, Signer):
            raise UsageError("an Account needs a quotewire.signing.Signer")
        if type(signature_type) is not int or not 0 <= signature_type <= DEPOSIT_WALLET:
            raise UsageError(
                "signature_type is 0 (a plain key), 1 (proxy), 2 (Safe) or 3 (deposit)"
            )
        self.signer, self.signature_type = signer, signature_type
        self.wallet = signer.address if wallet is None else wallet_address(wallet)
        if signature_type and self.wallet == signer.address:
            raise UsageError(
                f"signature_type {signature_type} needs `wallet`: the address that holds the "
                "funds, which is not the key's own"
            )
        if not signature_type and self.wallet != signer.address:
            raise UsageError(
                f"the key's address is {signer.address}, and not `wallet`; if that is a proxy, a "
                "Safe or a deposit wallet, set signature_type to 1, 2 or 3"
            )
        self.order_signer = self.wallet if signature_type == DEPOSIT_WALLET else signer.address

    def __repr__(self) -> str:
        return f"Account({self.wallet}, signature_type={self.signature_type})"


class Credentials:
    """What `Login` derives from the key."""

    def __init__(self, api_key: str, secret: str, passphrase: str) -> None:
        for name, value in (("key", api_key), ("secret", secret), ("passphrase", passphrase)):
            if not (isinstance(value, str) and re.fullmatch(r"[!-~]{1,256}", value)):
                raise UsageError(f"the API {name} must be plain ASCII text, with no spaces")
        try:
            padded = secret.rstrip("=") + "=" * (-len(secret.rstrip("=")) % 4)
            self._hmac_key = base64.b64decode(padded, b"-_", validate=True)
        except ValueError:
            raise UsageError("the API secret is not base64; `quotewire login` gives it") from None
        self._values = api_key, secret, passphrase

    def reveal(self) -> tuple[str, str, str]:
        """The key, the secret and the passphrase."""
        return self._values

    def __repr__(self) -> str:
        return "Credentials([redacted])"

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise UsageError("credentials cannot be pickled or copied")


def login_frame(account: Account, credentials: Credentials) -> str:
    auth = dict(zip(("apiKey", "secret", "passphrase"), credentials.reveal(), strict=True))
    identity = {
        "signer_address": account.order_signer,
        "maker_address": account.wallet,
        "signature_type": account.signature_type,
    }
    return dump({"type": "auth", "auth": auth, "identity": identity})


def key_headers(signer: Signer, seconds: int) -> dict[str, str]:
    """For the requests that hand out credentials."""
    fields = address_word(signer.address) + keccak(b"%d" % seconds) + word(0) + _ATTESTATION
    signature = signer.sign(keccak(b"\x19\x01" + _AUTH_DOMAIN + keccak(_AUTH_TYPE + fields)))
    return {
        "POLY_ADDRESS": signer.address,
        "POLY_TIMESTAMP": str(seconds),
        "POLY_NONCE": "0",
        "POLY_SIGNATURE": "0x" + bytes(signature).hex(),
    }


def private_headers(
    account: Account, credentials: Credentials, seconds: int, request: str
) -> dict[str, str]:
    """`request` is the method, the path without its query, and any body, run together."""
    api_key, _, passphrase = credentials.reveal()
    mac = hmac.digest(credentials._hmac_key, f"{seconds}{request}".encode(), "sha256")
    return {
        "POLY_ADDRESS": account.signer.address,
        "POLY_API_KEY": api_key,
        "POLY_PASSPHRASE": passphrase,
        "POLY_TIMESTAMP": str(seconds),
        "POLY_SIGNATURE": base64.urlsafe_b64encode(mac).decode(),
    }
