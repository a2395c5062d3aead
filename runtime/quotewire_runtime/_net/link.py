"""What a transport is to the driver, and the driver to a transport."""

from collections.abc import Callable
from typing import Protocol

from quotewire import Ended

Sender = Callable[[str], None]


class Listener(Protocol):
    needs_pings: bool

    def opened(self, send: Sender, send_quote: Sender | None = None) -> None:
        """Neither blocks or raises. A quote that has waited is dropped if `is_halted`."""

    def is_halted(self) -> bool: ...

    def pinged(self) -> None: ...

    def receive(self, message: str | bytes) -> None:
        """One that can wait is kept for `flush` and `idle`, so that others overtake it."""

    def flush(self) -> None:
        """Call after the messages of one read, once their answers are written."""

    def idle(self) -> bool:
        """Call while nothing is waiting. True if there is more to do."""

    def idle_can_wait(self) -> bool: ...


class Link(Protocol):
    async def run(self) -> Ended:
        """Connect, and serve the listener until the connection ends or is cancelled."""

    def abandon(self) -> None:
        """Pass nothing more to the listener."""
