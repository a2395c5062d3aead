"""A strategy's own settings: a table that we hand over as it was written, whatever is in it."""

import math
import re
import tomllib
from collections.abc import Callable, Mapping
from datetime import date, time
from decimal import Decimal
from typing import Any

from quotewire import UsageError
from quotewire_runtime._base.log import hide

_SECRET = re.compile(r"(?i)secret|passw|(private|api|session)_?key|(auth|access|api)_?token")
_TAG = "$toml"  # marks a value that JSON has no way to write


def map_values(value: Any, change: Callable[[str, Any], Any], key: str = "") -> Any:
    """A copy of nested tables and lists. `change` gets each other value, with its key."""
    if type(value) is dict:
        return {name: map_values(item, change, str(name)) for name, item in value.items()}
    if type(value) is list:
        return [map_values(item, change, key) for item in value]
    return change(key, value)


def read_params(value: object) -> dict[str, Any]:
    def note(key: str, item: object) -> object:
        if isinstance(item, str) and _SECRET.search(key):  # it should not be here, but it is
            hide(item)
        return item

    if not isinstance(value, Mapping):
        raise UsageError("expected a table, like { edge = 0.02 }")
    return dict(map_values(dict(value), note))


def with_floats(params: object) -> Any:
    """Our own keys are read as exact decimals. A strategy gets what TOML usually gives."""
    return map_values(params, lambda _, item: float(item) if isinstance(item, Decimal) else item)


def to_json(params: object) -> Any:
    def spell(key: str, item: object) -> object:
        if isinstance(item, str) and _SECRET.search(key):
            return "[redacted]"
        if isinstance(item, date | time):
            return {_TAG: item.isoformat()}
        return {_TAG: str(item)} if isinstance(item, float) and not math.isfinite(item) else item

    return map_values(params, spell)


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(from_json, value))
    if not isinstance(value, dict):
        return value
    if list(value) == [_TAG]:
        return tomllib.loads(f"value = {value[_TAG]}")["value"]
    return {key: from_json(item) for key, item in value.items()}
