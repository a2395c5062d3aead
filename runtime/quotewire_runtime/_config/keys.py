"""Secrets, from the environment, a file or an encrypted keystore."""

import hashlib
import hmac
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from Crypto.Cipher import AES
from Crypto.Protocol.KDF import scrypt

from quotewire import UsageError
from quotewire._host import keccak
from quotewire.signing import PresignedSigner, Signer
from quotewire_runtime._base.log import hide, log
from quotewire_runtime._base.text import read_text

MAX_SCRYPT_BYTES = 2**31


class Keys:
    """The secret NAME is in the variable NAME, or in the file that NAME_FILE points to."""

    def __init__(self, environment: Mapping[str, str], *, throwaway: bool = False) -> None:
        self.are_throwaway = throwaway
        self._environment = environment
        self._signers: dict[tuple[str, str], Signer] = {}

    def secret(self, name: str, *, strip: str | None = None) -> str:
        value, file = self._environment.get(name), self._environment.get(f"{name}_FILE")
        if value and file:
            raise UsageError(f"{name} and {name}_FILE are both set; unset one")
        if file:  # not named in errors, in case it is the secret itself
            value = read_text(Path(file), called=f"the file named by {name}_FILE")
            if not value.strip(strip):
                raise UsageError(f"the file named by {name}_FILE is empty")
        if not value or not (value := value.strip(strip)):
            raise UsageError(f"{name} is not set; export it, or point {name}_FILE at a file")
        hide(value)
        return value

    def has(self, name: str) -> bool:
        return bool(self._environment.get(name) or self._environment.get(f"{name}_FILE"))

    def signer(self, name: str, kind: str = "deterministic") -> Signer:
        if (name, kind) not in self._signers:  # a keystore takes a second to open
            self._signers[name, kind] = self._new_signer(name, kind)
        return self._signers[name, kind]

    def _new_signer(self, name: str, kind: str) -> Signer:
        key = self.secret(name)
        password = self.secret(f"{name}_PASSWORD", strip="\r\n") if key[0] == "{" else None
        try:
            if password is not None:
                key = _decrypt_keystore(key, password).hex()
            for spelling in (key, key.lower(), key.upper()):
                hide(spelling[-64:])
            signer = PresignedSigner(key) if kind == "presigned" else Signer(key)
        except UsageError as error:
            raise UsageError(f"{name}: {error}") from None
        if isinstance(signer, PresignedSigner) and not signer.self_check_passed:
            log.warning("presigning failed its self-check, so %s signs the slower way", name)
        return signer


def _decrypt_keystore(document: str, password: str) -> bytes:
    """Web3 Secret Storage, version 3."""
    try:
        store = json.loads(document)
        crypto = store.get("crypto") or store["Crypto"]
        if store["version"] != 3 or crypto["cipher"] != "aes-128-ctr":
            raise ValueError
        derived = _derive(
            password.encode(errors="surrogateescape"), crypto["kdf"], crypto["kdfparams"]
        )
        ciphertext, mac = bytes.fromhex(crypto["ciphertext"]), bytes.fromhex(crypto["mac"])
        counter = int(crypto["cipherparams"]["iv"], 16)
        cipher = AES.new(derived[:16], AES.MODE_CTR, nonce=b"", initial_value=counter)
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise UsageError("not a version 3 Ethereum keystore (scrypt or PBKDF2)") from None
    if not hmac.compare_digest(keccak(derived[16:32] + ciphertext), mac):
        raise UsageError("the keystore's password is wrong")
    return cipher.decrypt(ciphertext)


def _derive(password: bytes, kdf: str, params: dict[str, Any]) -> bytes:
    salt = bytes.fromhex(params["salt"])
    if kdf == "pbkdf2" and params["prf"] == "hmac-sha256":
        return hashlib.pbkdf2_hmac("sha256", password, salt, params["c"], 32)
    if kdf != "scrypt" or 128 * params["n"] * params["r"] > MAX_SCRYPT_BYTES:
        raise ValueError
    return scrypt(password, salt, 32, params["n"], params["r"], params["p"])  # type: ignore[arg-type,return-value]
