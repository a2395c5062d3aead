"""Lets `halt` find a running bot whose config has since been broken, edited, moved or deleted.

Each bot leaves a card beside its config, and one in a folder of the user's own. Either place may
be unwritable or out of the other process's sight, which is why there are two.
"""

import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgspec

from quotewire_runtime._ledger.lock import is_held, try_lock, unlock

_PATTERN = ".quotewire-*.running"


class Card(msgspec.Struct, frozen=True):
    ledger: str
    config_paths: tuple[str, ...]  # as it was named, and with links followed
    config_file: tuple[int, ...]  # its device and inode, which a rename keeps
    config_digest: str

    def was_started_from(self, other: "Card") -> bool:
        if set(self.config_paths) & set(other.config_paths):
            return True
        # An editor that saves by renaming frees the inode, for an unrelated file to get.
        first = self.config_paths[-1]
        unchanged = self.config_digest == other.config_digest
        same_file = bool(self.config_file) and self.config_file == other.config_file
        return same_file and (
            unchanged or not os.path.exists(first) or _id(first) == self.config_file
        )

    def is_near(self, other: "Card") -> bool:
        """Whether the two configs are copies of each other, or lie in one folder."""
        folders = set(map(os.path.dirname, self.config_paths))
        alike = bool(self.config_digest) and self.config_digest == other.config_digest
        return alike or os.path.dirname(other.config_paths[-1]) in folders


def card_for(config: Path, ledger: Path | None = None) -> Card:
    digest = ""
    with suppress(OSError):
        if config.is_file():  # and not a pipe, which can be read only once
            digest = hashlib.sha256(config.read_bytes()).hexdigest()
    paths = (os.path.abspath(config), os.path.realpath(config))
    return Card(str(ledger or ""), paths, _id(config), digest)


@contextmanager
def announced(config: Path, ledger: Path) -> Iterator[None]:
    card = card_for(config, ledger)
    name = _PATTERN.replace("*", hashlib.sha256(os.fsencode(ledger)).hexdigest()[:16])
    with ExitStack() as cleanup:
        for folder in _folders(card, create=True):
            with suppress(OSError, UnicodeError):
                if (lock := try_lock(folder / name, patience=0.5)) is not None:
                    cleanup.callback(_withdraw, folder / name, lock)
                    (folder / name).write_bytes(msgspec.json.encode(card))
        yield


def running_bots(asked: Card) -> list[Card]:
    """Every bot of this user's that can be seen from here."""
    cards: dict[Card, None] = {}
    for folder in _folders(asked, create=False):
        for path in sorted(folder.glob(_PATTERN)):
            with suppress(OSError, msgspec.DecodeError):
                if is_held(path):
                    cards[msgspec.json.decode(path.read_bytes(), type=Card)] = None
    return list(cards)


def ledger_of_running_bot(config: Path) -> Path | None:
    asked = card_for(config)
    ledgers = (Path(bot.ledger) for bot in running_bots(asked) if bot.was_started_from(asked))
    return next(ledgers, None)


def _folders(card: Card, *, create: bool) -> list[Path]:
    folders = [Path(path).parent for path in card.config_paths]
    own = Path(f"/tmp/quotewire-{os.getuid()}")  # not TMPDIR, which differs from shell to shell
    with suppress(OSError):
        if create:
            own.mkdir(0o700, exist_ok=True)
        status = own.lstat()
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid():
            folders.append(own)
    return list(dict.fromkeys(Path(os.path.realpath(folder)) for folder in folders))


def _withdraw(path: Path, lock: int) -> None:
    with suppress(OSError):
        path.unlink()
    unlock(lock)


def _id(path: Path | str) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_dev, status.st_ino
