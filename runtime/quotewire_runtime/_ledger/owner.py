"""A ledger's money belongs to one account at one venue. Another venue's books would erase it."""

from urllib.parse import urlsplit

from msgspec import Struct

from quotewire import UsageError

ANY_ORIGIN = "any address"


class Owner(Struct, frozen=True):
    origin: str
    account: str

    def admits(self, other: "Owner") -> bool:
        return self.account == other.account and self.origin in (other.origin, ANY_ORIGIN)

    def __str__(self) -> str:
        return f"{self.account} at {self.origin}"

    @classmethod
    def parse(cls, text: str) -> "Owner":
        account, _, origin = text.partition(" at ")
        return cls(origin, account)


def owner_at(url: str, account: str) -> Owner:
    try:
        parts = urlsplit(url)
        port = parts.port or {"wss": 443, "ws": 80}[parts.scheme]
    except (ValueError, KeyError, AttributeError):
        raise UsageError("the venue's URL must start with ws:// or wss://") from None
    host = (parts.hostname or "").rstrip(".")
    return Owner(f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{port}", account)
