"""The kill switch: a file beside the ledger. It works without the database and without the bot."""

from contextlib import suppress
from pathlib import Path

from quotewire_runtime._ledger import beside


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

    def throw(self, reason: str) -> None:
        self._path.touch(0o600)
        with suppress(OSError):  # on a full disk the empty file is enough
            self._path.write_text(reason, errors="replace")

    def lift(self) -> None:
        self._path.unlink(missing_ok=True)
