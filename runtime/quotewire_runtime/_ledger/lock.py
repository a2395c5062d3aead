"""File locks that say a bot is running. The kernel frees one when its holder dies."""

import fcntl
import os
import time
from pathlib import Path

from quotewire_runtime._base import forks


def try_lock(path: Path, patience: float = 0.0) -> int | None:
    """None if another process holds it."""
    lock = os.open(path, os.O_RDONLY | os.O_CREAT, 0o600)
    deadline = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                os.close(lock)
                return None
            time.sleep(0.02)
        else:
            forks.keep_from_children(lock)
            return lock


def unlock(lock: int) -> None:
    forks.forget(lock)
    os.close(lock)


def is_held(path: Path) -> bool:
    if not path.exists():
        return False
    if (lock := try_lock(path, patience=0.05)) is not None:  # another may be looking too
        unlock(lock)
    return lock is None
