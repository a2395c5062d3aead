"""Turns a key into API credentials."""

from msgspec import Struct

from quotewire._core.actions import Action, Now
from quotewire._core.errors import DecodeError
from quotewire._core.json import read
from quotewire._core.machine import JobFailed, JobResult, Machine
from quotewire._core.refusal import describe_reply
from quotewire._core.scheduler import Flow
from quotewire.polymarket._account import Credentials, key_headers
from quotewire.signing import Signer


class _Reply(Struct):
    apiKey: str
    secret: str
    passphrase: str


class Login(Machine):
    """After `TakerDone`, the result is in `credentials`. No event carries a secret."""

    def __init__(self, clob_url: str, signer: Signer) -> None:
        super().__init__()
        self.credentials: Credentials | None = None
        self._url, self._signer = clob_url.rstrip("/"), signer

    def login(self, now: Now) -> list[Action]:
        """Recover the key's credentials, or create them if it has none."""
        return self._begin_job("login", self._derive(), now)

    def _on_start(self) -> None:
        pass

    def _derive(self) -> Flow[JobResult]:
        for method, path in (("GET", "/auth/derive-api-key"), ("POST", "/auth/api-key")):
            headers = key_headers(self._signer, self.now.wall_ms // 1000)
            reply = yield from self._scheduler.http(method, self._url + path, headers)
            if reply.status not in (400, 404):
                break
        if reply.status not in (200, 201):
            advice = {401: "; check the clock", 403: "; the venue bars some countries"}
            raise JobFailed(f"{path}: {describe_reply(reply)}{advice.get(reply.status, '')}")
        try:
            found = read(reply.body, _Reply)
        except DecodeError:
            raise JobFailed(f"{path}: the reply holds no credentials") from None
        self.credentials = Credentials(found.apiKey, found.secret, found.passphrase)
        return {"address": self._signer.address}
