"""What crosses the engine's boundary: the time going in, commands coming out."""

from typing import TypeAlias

from msgspec import Struct


class Now(Struct, frozen=True, gc=False):
    """Timers follow `monotonic` (seconds); expiries and signed timestamps follow `wall_ms`."""

    monotonic: float
    wall_ms: int


class Connect(Struct, frozen=True, gc=False):
    """Open a WebSocket, then call `connected` or `disconnected`."""

    url: str

    def __repr__(self) -> str:
        return f"Connect({self.url.partition('?')[0]!r})"  # the query can hold credentials


class Send(Struct, frozen=True, gc=False):
    """Send one text message."""

    text: str

    def __repr__(self) -> str:
        return f"Send(<{len(self.text)} characters>)"  # a login can be replayed


class Close(Struct, frozen=True, gc=False):
    """Drop the socket, or the attempt to open it, and report nothing more from it."""


class HttpRequest(Struct, frozen=True):
    """Make this request and pass the outcome to `http_reply`. Unanswered, it times out."""

    id: int
    method: str
    url: str
    headers: dict[str, str]
    body: bytes
    timeout: float

    def __repr__(self) -> str:
        return f"HttpRequest({self.id}, {self.method} {self.url})"


class HttpReply(Struct, frozen=True, gc=False):
    """The answer to `HttpRequest.id`. Status 0 means none came, and `error` says why."""

    id: int
    status: int
    body: bytes = b""
    retry_after: str | None = None
    error: str = ""
    location: str | None = None  # of a redirect

    def __repr__(self) -> str:
        return f"HttpReply({self.id}, {self.problem})"

    @property
    def problem(self) -> str:
        return f"HTTP {self.status}" if self.status else self.error or "no reply"


class Event(Struct, frozen=True, gc=False):
    """Something that happened. A driver may ignore every event."""


Action: TypeAlias = Connect | Send | Close | HttpRequest | Event
