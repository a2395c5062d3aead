"""The kill switch: a file beside the ledger. It works without the database and without the bot."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from quotewire_runtime._ledger import beside

LOOK_EVERY = 0.05  # a halt must act within 100 ms


class KillSwitch:
    def __init__(self, ledger: Path) -> None:
        self._path = beside(ledger, "halt")

    def reason(self) -> str | None:
        """None only if the switch is certainly off."""
        try:
            with open(self._path, "rb", buffering=0) as file:
                return file.read(300).decode(errors="replace").strip() or "halted by an operator"
        except FileNotFoundError:
            return None
        except OSError as error:
            return f"cannot read the kill switch: {error.strerror}"

    @contextmanager
    def watched(self, on_change: Callable[[], object]) -> Iterator[None]:
        """Call `on_change` from a thread, where looking this often costs far less than in trio."""
        done = threading.Event()

        def watch() -> None:
            path, was_there = os.fspath(self._path), None
            while not done.is_set():
                if (is_there := os.access(path, os.F_OK)) != was_there:
                    was_there = is_there
                    on_change()
                time.sleep(LOOK_EVERY)

        threading.Thread(target=watch, name="kill switch", daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def throw(self, reason: str) -> None:
        self._path.touch(0o600)
        with suppress(OSError):  # on a full disk the empty file is enough
            self._path.write_text(reason, errors="replace")

    def lift(self) -> None:
        self._path.unlink(missing_ok=True)
