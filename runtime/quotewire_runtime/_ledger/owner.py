"""A ledger's money belongs to one account at one venue. Another venue's books would erase it."""

from urllib.parse import urlsplit

from msgspec import Struct

ANY_ORIGIN = "any address"


class Owner(Struct, frozen=True):
    origin: str
    account: str

    def admits(self, other: "Owner") -> bool:
        return self.account == other.account and self.origin in (other.origin, ANY_ORIGIN)

    def __str__(self) -> str:
        return f"{self.account} at {self.origin}"


def owner_at(url: str, account: str) -> Owner:
    parts = urlsplit(url)
    host = (parts.hostname or "").rstrip(".")
    port = parts.port or (443 if parts.scheme == "wss" else 80)
    return Owner(f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{port}", account)
