"""The kill switch: a file beside the ledger. It works without the database and without the bot."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from quotewire_runtime._ledger.journal import beside

TAKES_EFFECT_WITHIN = 0.1
LOOK_EVERY = 0.05
TRUSTED_FOR = 0.09  # no input is handled on the strength of an older look


class KillSwitch:
    def __init__(self, ledger: Path) -> None:
        self.trusted_until = -math.inf  # till then, the last `reason` may be taken to stand
        self._path = beside(ledger, "halt")
        self._tie = beside(ledger, "halt-fleet")
        self._was_on: bool | None = None

    def reason(self) -> str | None:
        """None only if the switch is certainly off."""
        looked_at, reason = time.monotonic(), None
        try:
            with open(self._path, "rb", buffering=0) as file:
                reason = file.read(300).decode(errors="replace").strip() or "halted by an operator"
        except FileNotFoundError:
            pass
        except OSError as error:
            reason = f"cannot read the kill switch: {error.strerror}"
        self._was_on, self.trusted_until = reason is not None, looked_at + TRUSTED_FOR
        return reason

    @contextmanager
    def watched(
        self, on_change: Callable[[], object], *, while_on: Callable[[], object]
    ) -> Iterator[None]:
        """Look from a thread, where that costs far less than in trio. Both are called there.

        `on_change` is called after every look until `reason` has been.
        """
        done = threading.Event()

        def watch() -> None:
            path = os.fspath(self._path)
            while not done.is_set():
                looked_at = time.monotonic()
                if (is_on := os.access(path, os.F_OK)) == self._was_on:
                    self.trusted_until = looked_at + TRUSTED_FOR
                else:
                    on_change()
                if is_on:
                    while_on()
                time.sleep(LOOK_EVERY)

        threading.Thread(target=watch, name="kill switch", daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def throw(self, reason: str) -> None:
        self._path.touch(0o600)
        self._tie.unlink(missing_ok=True)
        with suppress(OSError):  # on a full disk the empty file is enough
            self._path.write_text(reason, errors="replace")

    def lift(self) -> None:
        self._path.unlink(missing_ok=True)
        self._tie.unlink(missing_ok=True)
        self.trusted_until = -math.inf

    def tie_to(self, version: int) -> None:
        """The fleet's halt of this version covers ours, so a later `resume` lifts both."""
        if self.tied_to() != version:
            with suppress(OSError):
                self._tie.write_text(str(version))

    def tied_to(self) -> int | None:
        with suppress(OSError, ValueError):
            return int(self._tie.read_text())
        return None
