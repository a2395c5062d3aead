"""Finds a price file's header among its first lines, and what each column holds."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from quotewire import UsageError
from quotewire_runtime._base.text import either
from quotewire_runtime._tools.backtest.cells import BadCell, read_time

SPACES = " "
_SEPARATORS = (",", ";", "\t", "|", SPACES)
_TIME_WORDS = {"TIME", "TIMESTAMP", "DATETIME", "DATE", "TS", "T", "EPOCH", "UNIX", "UTC", "MS"}
_PRICE_WORDS = {"USD", "USDT", "USDC", "PRICE", "CLOSE", "LAST", "MID", "PX", "SPOT", "PERP"}
_BETWEEN_SPACES = re.compile(r'"[^"]*"|\d{4}-\d\d-\d\d \d\S*|\S+')
_CLOCK_TIME = re.compile(r"\d\d?:\d\d.*")

Line = tuple[int, str]  # with its number


def split(text: str, separator: str) -> list[str]:
    if separator == SPACES:
        cells = _BETWEEN_SPACES.findall(text.removeprefix("#"))
    elif '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    return [cell.strip().strip("\"'").strip() for cell in cells]


@dataclass(frozen=True)
class Columns:
    line: int
    separator: str
    names: list[str]
    times: list[int]  # several must agree, unless they are a date and its time of day
    prices: dict[str, int]  # by asset

    @property
    def ignored(self) -> list[str]:
        used = {*self.times, *self.prices.values()}
        return [name for place, name in enumerate(self.names) if name and place not in used]

    def time_cells(self, cells: Sequence[str]) -> list[str]:
        times = [cells[place] for place in self.times]
        if len(times) == 2 and any(map(_CLOCK_TIME.fullmatch, times)):
            return [" ".join(sorted(times, key=lambda cell: bool(_CLOCK_TIME.fullmatch(cell))))]
        return times


def find_columns(lines: Sequence[Line], assets: Sequence[str], called: str) -> Columns:
    """A title may name assets too, so a header that has a time below it is preferred."""
    found: list[tuple[tuple[int, ...], int, Columns, list[tuple[str, int]]]] = []
    for index, (number, text) in enumerate(lines):
        for separator in _SEPARATORS:
            names = split(text, separator)
            held = [(_asset_in(name, assets), place) for place, name in enumerate(names)]
            priced = [(asset, place) for asset, place in held if asset]
            others = [place for asset, place in held if not asset]
            times = [place for place in others if _TIME_WORDS & set(_words(names[place]))]
            if priced and others:
                columns = Columns(number, separator, names, times or others[:1], dict(priced))
                is_sure = any(_has_a_time(columns, row) for _, row in lines[index + 1 : index + 2])
                rank = (is_sure, separator != SPACES, bool(times), len(priced))
                found.append((rank, -len(found), columns, priced))
    if not found:
        raise UsageError(
            f"{called} has no header that names a time column and any of {either(assets)}; "
            f"the first line should be like time,{','.join(assets[:2])}"
        )
    *_, columns, priced = max(found)
    for asset, place in priced:
        if place != columns.prices[asset]:
            both = f"{columns.names[place]!r} and {columns.names[columns.prices[asset]]!r}"
            raise UsageError(f"{called}, line {columns.line}: {both} are both {asset}; keep one")
    return columns


def _words(name: str) -> list[str]:
    return re.findall(r"[A-Z]+|\d+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).upper())


def _asset_in(name: str, assets: Sequence[str]) -> str | None:
    words = [re.sub("USD[TC]?$", "", word) for word in _words(name) if word not in _PRICE_WORDS]
    return words[0] if len(words) == 1 and words[0] in assets else None


def _has_a_time(columns: Columns, text: str) -> bool:
    try:
        return bool(read_time(columns.time_cells(split(text, columns.separator))[0]))
    except (BadCell, IndexError):
        return False
