"""How `reload` talks to a running bot: two small files beside the ledger.

The asker locks the reply's file, so that there is one request at a time. A request belongs to
whoever renames or removes it first: the bot to answer it, or the asker to take it back.
"""

import os
import secrets
import time
from contextlib import suppress
from pathlib import Path

import msgspec

from quotewire_runtime._ledger.database import is_running
from quotewire_runtime._ledger.journal import beside
from quotewire_runtime._ledger.lock import try_lock, unlock

TAKEN_WITHIN, ANSWERED_WITHIN = 5.0, 60.0  # a strategy's __init__ may be slow


class Request(msgspec.Struct):
    path: str
    text: str
    id: str = msgspec.field(default_factory=secrets.token_hex)


class Reply(msgspec.Struct):
    id: str
    error: str | None = None  # and so nothing has changed
    applied: list[str] = []
    needs_restart: list[str] = []
    remarks: list[str] = []
    still_resting: list[str] = []


class NoAnswer(Exception):
    """Nothing has changed."""


class NoOutcome(NoAnswer):
    """The bot took the request, and so may have applied it."""


class Mailbox:
    def __init__(self, ledger: Path) -> None:
        self._ledger = ledger
        self._request = beside(ledger, "reload")
        self._draft = beside(ledger, "reload-draft")
        self._taken = beside(ledger, "reload-taken")
        self._reply = beside(ledger, "reloaded")

    # The bot's side.

    def take(self) -> Request | None:
        if not os.access(self._request, os.F_OK):
            return None
        try:
            self._request.rename(self._taken)
            return msgspec.json.decode(self._taken.read_bytes(), type=Request)
        except (OSError, msgspec.DecodeError):
            return None
        finally:
            with suppress(OSError):
                self._taken.unlink()

    def answer(self, reply: Reply) -> None:
        with suppress(OSError):  # then the asker says that it does not know
            _write(self._reply, reply)

    # The asker's side.

    def ask(self, request: Request) -> Reply:
        """Raises NoAnswer."""
        if (lock := try_lock(self._reply, patience=ANSWERED_WITHIN)) is None:
            raise NoAnswer("nothing was changed, as another reload is still under way")
        try:
            _write(self._draft, request)
            self._draft.replace(self._request)
            return self._await_reply(request)
        finally:
            self._draft.unlink(missing_ok=True)
            self._request.unlink(missing_ok=True)
            unlock(lock)

    def _await_reply(self, request: Request) -> Reply:
        began = time.monotonic()
        while True:
            waited, running = time.monotonic() - began, is_running(self._ledger)
            with suppress(msgspec.DecodeError):  # empty, or half written
                reply = msgspec.json.decode(self._reply.read_bytes(), type=Reply)
                if reply.id == request.id:
                    return reply
            if waited > TAKEN_WITHIN or not running:
                with suppress(FileNotFoundError):
                    self._request.unlink()
                    raise NoAnswer(
                        "nothing was changed, as the bot did not take the request. It may be "
                        "blocked or stopping, or be an older release or a driver of your own"
                    )
            if waited > ANSWERED_WITHIN or not running:
                raise NoOutcome("the bot took the request and did not answer; see `status`")
            time.sleep(0.02)


def _write(path: Path, message: Request | Reply) -> None:
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(msgspec.json.encode(message))
