"""Watches the loop from a thread, since a loop that is held cannot say so itself."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from quotewire_runtime._ledger.journal import beside

LOOK_EVERY, HELD_AFTER_LOOKS = 1.0, 5


@contextmanager
def watchdog(
    ledger: Path, last_turn: Callable[[], float], on_held: Callable[[], object]
) -> Iterator[None]:
    """While the loop turns it touches the ledger's lock, which is how `status` can tell."""
    done = threading.Event()

    def touch() -> None:
        with suppress(OSError):
            os.utime(beside(ledger, "lock"))

    def watch() -> None:
        seen, looks = last_turn(), 0
        while not done.wait(LOOK_EVERY):
            turn = last_turn()
            seen, looks = turn, looks + 1 if turn == seen else 0
            if looks == 0:
                touch()
            elif looks == HELD_AFTER_LOOKS:
                on_held()

    touch()
    threading.Thread(target=watch, name="watchdog", daemon=True).start()
    try:
        yield
    finally:
        done.set()
