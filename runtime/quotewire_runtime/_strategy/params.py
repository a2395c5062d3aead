"""`context.params`, and whether a strategy's `__init__` may have copied anything out of it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

from quotewire_runtime._config.params import map_values

_READS = (
    *("__getitem__", "__contains__", "__iter__", "__len__", "__eq__", "__or__", "__ror__"),
    *("get", "keys", "items", "values", "copy", "pop", "setdefault", "__reduce_ex__"),
)


class Params(dict[str, Any]):
    venue = ""
    was_read = False  # while it was `watched`

    def __missing__(self, key: str) -> NoReturn:
        raise KeyError(f"{key} is not set; add it under [{self.venue or 'VENUE'}.params]")

    def become(self, table: Mapping[str, Any] | None) -> None:
        """In place, and never empty on the way, as a strategy's thread may be reading it."""
        self.update(new := map_values(dict(table or {}), lambda _, value: value))
        for key in self.keys() - new.keys():
            del self[key]

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Only for so long, so that a read in `price` costs what any dict's does."""
        self.__class__ = _Watched
        try:
            yield
        finally:
            self.__class__ = Params


def _noting(name: str) -> Callable[..., Any]:
    def read(self: Params, *args: Any) -> Any:
        self.was_read, self.__class__ = True, Params
        return getattr(self, name)(*args)

    return read


_Watched = type("Params", (Params,), {name: _noting(name) for name in _READS})
