"""Puts an HTTP refusal into words: its status, and whatever advice came with it."""

from contextlib import suppress

from quotewire._core.actions import HttpReply
from quotewire._core.errors import DecodeError
from quotewire._core.json import load

_ERROR_FIELDS = ("code", "error", "details", "msg")


def describe_status(status: int, retry_after: str | None, location: str | None) -> str:
    """A redirect is shown and never followed, since a login would go wherever it points."""
    words = f"HTTP {status}"
    if location and 300 <= status < 400:
        target = location.partition("?")[0].partition("#")[0]  # a query can hold credentials
        words += f", moved to {target}; if you trust that address, put it in the config"
    if retry_after:
        words += f", retry after {retry_after}"
    return words


def describe_reply(reply: HttpReply) -> str:
    if not reply.status:
        return reply.problem
    words = [describe_status(reply.status, reply.retry_after, reply.location)]
    with suppress(DecodeError):
        if isinstance(body := load(reply.body), dict):
            words += [str(body[key]) for key in _ERROR_FIELDS if body.get(key)]
    return ", ".join(words)
