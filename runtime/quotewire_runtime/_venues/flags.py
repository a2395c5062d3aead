"""A venue's own flags for a shared command, as a dataclass. The command line adds them."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from quotewire import UsageError

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class NoFlags:
    pass


def flag(default: object, help: str, *names: str, **bounds: int) -> Any:
    return dataclasses.field(default=default, metadata={"names": names, "help": help, **bounds})


def parsed(name: str, value: str | None, parse: Callable[[str], T]) -> T:
    if value is None:
        raise UsageError(f"{name} is required")
    try:
        return parse(value)
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None
