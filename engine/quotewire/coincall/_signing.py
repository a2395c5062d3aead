"""Coincall's HMAC signatures. Nothing is percent-encoded in signed text, the key least of all."""

import hmac
from typing import Any, NoReturn
from urllib.parse import urlencode

from msgspec import Struct

from quotewire._core.errors import UsageError
from quotewire._core.json import dump

VALID_FOR_MS = 5000


class SignedRequest(Struct, frozen=True):
    target: str
    headers: dict[str, str]
    body: bytes


class Credentials:
    """`signed_name` is what the key is called in a signed URL: `uuid`, or the docs' `apiKey`."""

    def __init__(self, key: str, secret: str, signed_name: str = "uuid") -> None:
        self._key, self._secret = key.strip(), secret.strip()
        self._signed_name = signed_name
        if not (self._key and self._secret):
            raise UsageError("the Coincall API key and secret must not be empty")
        if not (self._key.isascii() and self._key.isprintable()) or set(self._key) & set(" &#"):
            raise UsageError("the Coincall API key holds a space or another stray character")
        if signed_name not in ("uuid", "apiKey"):
            raise UsageError("signed_name must be uuid or apiKey")

    def __repr__(self) -> str:
        return "Credentials(...)"

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise UsageError("credentials cannot be pickled or copied")


def secrets_of(credentials: Credentials) -> tuple[str, str]:
    return credentials._key, credentials._secret


def signed_url(credentials: Credentials, base_url: str, wall_ms: int) -> str:
    key = credentials._key
    sign = _sign(
        credentials, f"GET/users/self/verify?{credentials._signed_name}={key}&ts={wall_ms}"
    )
    return f"{base_url}?code=10&uuid={key}&ts={wall_ms}&sign={sign}&apiKey={key}"


def signed_request(
    credentials: Credentials,
    method: str,
    path: str,
    params: dict[str, Any],
    wall_ms: int,
    *,
    as_form: bool = False,
) -> SignedRequest:
    params = {name: value for name, value in params.items() if value is not None}
    fields = [
        f"{name}={value if isinstance(value, str) else dump(value)}"
        for name, value in sorted(params.items())
    ]
    fields += [f"uuid={credentials._key}", f"ts={wall_ms}", f"x-req-ts-diff={VALID_FOR_MS}"]
    headers = {
        "X-CC-APIKEY": credentials._key,
        "sign": _sign(credentials, f"{method}{path}?{'&'.join(fields)}"),
        "ts": str(wall_ms),
        "X-REQ-TS-DIFF": str(VALID_FOR_MS),
    }
    if method == "GET":
        return SignedRequest(f"{path}?{urlencode(params)}" if params else path, headers, b"")
    kind = "x-www-form-urlencoded" if as_form else "json"
    body = urlencode(params) if as_form else dump(params)
    return SignedRequest(path, headers | {"Content-Type": f"application/{kind}"}, body.encode())


def _sign(credentials: Credentials, text: str) -> str:
    secret = credentials._secret.encode(errors="surrogateescape")
    return hmac.digest(secret, text.encode(), "sha256").hex().upper()
