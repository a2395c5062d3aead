"""Explains a frame or a payload, by asking each venue."""

from typing import Any

from quotewire import DecodeError, UsageError
from quotewire._host import load
from quotewire_runtime._base.text import jsonable
from quotewire_runtime._venues import VENUES


def explain(text: str) -> dict[str, Any]:
    try:
        data = jsonable(load(text)) if (text := text.strip()).startswith("{") else text
        if isinstance(data, dict) and data.get("session_token"):
            data["session_token"] = "[redacted]"
        explanations = (
            venue.explain(data) for venue in reversed(VENUES.values())
        )  # the first claims any
        return next(filter(None, explanations), {"kind": "JSON of no known venue", "frame": data})
    except DecodeError as error:
        raise UsageError(f"cannot decode this: {error}") from None
