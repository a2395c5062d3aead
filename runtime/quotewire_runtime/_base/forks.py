"""Keeps a strategy's forked workers from holding what is the bot's alone.

A worker that outlived the bot would otherwise keep its lock, and its sockets open at the venue.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_private: set[int] = set()


def keep_from_children(descriptor: int) -> None:
    _private.add(descriptor)


def forget(descriptor: int) -> None:
    """Call before closing it, as its number will be used again."""
    _private.discard(descriptor)


@contextmanager
def kept_from_children(descriptor: int) -> Iterator[None]:
    keep_from_children(descriptor)
    try:
        yield
    finally:
        forget(descriptor)


def _drop_all() -> None:
    # Replaced and not closed, so that the objects that still own these numbers harm nothing.
    nothing = os.open(os.devnull, os.O_RDWR)
    while _private:
        os.dup2(nothing, _private.pop(), inheritable=False)
    os.close(nothing)


os.register_at_fork(after_in_child=_drop_all)
