"""What a running bot notes of its own settings, since its config file may change under it."""

import json
from collections.abc import Mapping
from decimal import Decimal

from quotewire._host import from_micros, plain

WHOLE_BOT = ""  # stands for the venue, in a note that is about them all
LIMITS, SETTINGS, WHY_NOT_QUOTING = "limits", "settings", "why_not_quoting"
ESTIMATES = "estimates"  # what a model has learnt, which outlives the run
DRY_RUN = "dry run (no --live)"


def limits_as_written(
    limits: Mapping[str, int | Decimal | Mapping[str, Decimal] | None],
) -> dict[str, str]:
    """Those that are set, in the config's units. A table's are named like `net_delta.BTC`."""
    written: dict[str, str] = {}
    for name, value in limits.items():
        if isinstance(value, int):
            value = from_micros(100 * value if name.endswith("_odds") else value)
        if isinstance(value, Mapping):
            written |= {f"{name}.{key}": plain(each) for key, each in value.items()}
        elif value is not None:
            written[name] = plain(value)
    return written


def read_note(notes: Mapping[str, object], name: str) -> dict[str, str] | None:
    note = notes.get(name)
    return dict(json.loads(note)) if isinstance(note, str) else None
