"""Turns a fuzzer's bytes into choices, so that one target serves atheris and Hypothesis alike."""

import json
from collections.abc import Sequence
from typing import Any, TypeVar

T = TypeVar("T")

_RAW = "raw:"  # marks JSON text that `json.dumps` would not write
ODD_VALUES: tuple[Any, ...] = (
    *(None, True, False, 0, -1, 1, 2**31, 2**63, 2**64, -(2**63) - 1, 10**400, 0.5, 1e300),
    *("", "0", "-1", "NaN", "Infinity", "1e999999999", "1e-99", "9" * 5000, "\x00\x1b[2J", "=1+1"),
    *(
        "filled",
        "FILLED",
        "cancelled",
        "open",
        "00000000-0000-0000-0000-000000000000",
        "\u00e9" * 64,
    ),
    *([], {}, [[]], [None], [{}], {"a": None}),
    *(
        f"{_RAW}1e999",
        f"{_RAW}1e-99999999999999999999",
        f"{_RAW}{'[' * 190}{']' * 190}",
        f"{_RAW}{'[' * 200_000}{']' * 200_000}",
        f"{_RAW}{'9' * 5000}",
    ),
)


class Source:
    """When the bytes run out, every choice is its first, dullest, option."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, count: int) -> bytes:
        self._at += count
        return self._data[self._at - count : self._at].ljust(count, b"\0")

    def below(self, bound: int) -> int:
        return int.from_bytes(self.take(((bound - 1).bit_length() + 7) // 8)) % bound

    def rarely(self, one_in: int = 8) -> bool:
        return self.below(one_in) == one_in - 1

    def pick(self, options: Sequence[T]) -> T:
        return options[self.below(len(options))]

    def number(self, bits: int) -> int:
        """Leans to the edges of the range."""
        top = (1 << bits) - 1
        if self.rarely(3):
            return (
                self.pick((0, 1, 10_000, 10_001, 500_000, 10_000_000, 10_000_001, top >> 1, top))
                & top
            )
        return int.from_bytes(self.take(1 + self.below(bits // 8)), "little")

    def damage(self, data: bytes) -> bytes:
        at = self.below(len(data) + 1)
        return data[:at] + self.take(self.below(4)) + data[at + self.pick((0, 1, 2, len(data))) :]

    def mutate_json(self, text: str) -> str:
        """Change one value or key, leaving the rest well formed; now and then, break the text."""
        if len(text) > 100_000:  # already made deep, and `json` has no guard against that
            return text
        try:
            root = [json.loads(text)]
        except (ValueError, RecursionError):
            return text
        if self.rarely():
            return self.damage(text.encode()).decode(errors="replace")
        places: list[tuple[Any, Any]] = [(root, 0)]
        for parent, key in places:  # grows as it goes: a breadth-first walk
            child = parent[key]
            if isinstance(child, dict | list) and len(places) < 250:
                places += [
                    (child, k) for k in (child if isinstance(child, dict) else range(len(child)))
                ]
        parent, key = self.pick(places)
        if self.rarely(5) and parent is not root:
            del parent[key]
        elif self.rarely(5):
            other_parent, other_key = self.pick(places)
            parent[key] = json.loads(json.dumps(other_parent[other_key]))
        elif isinstance(value := self.pick(ODD_VALUES), str) and value.startswith(_RAW):
            parent[key] = _RAW
            return json.dumps(root[0]).replace(f'"{_RAW}"', value.removeprefix(_RAW))
        else:
            parent[key] = value
        return json.dumps(root[0])


class Violation(Exception):
    """An invariant does not hold."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise Violation(message)
