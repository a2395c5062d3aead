"""A price file, read whole before anything is run on it, and then kept on disk as plain numbers."""

import gzip
import io
import math
import re
import shutil
import struct
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import IO, cast

from quotewire import UsageError
from quotewire_runtime._base.amounts import counted
from quotewire_runtime._base.text import encoding_of
from quotewire_runtime._tools.backtest.cells import (
    BadCell,
    decimal_mark_of,
    read_price,
    read_time,
    zone_in,
)
from quotewire_runtime._tools.backtest.columns import Line, find_columns, split
from quotewire_runtime._venues.simulated import PriceRow

HEADER_WITHIN = 200  # lines that are not blank
LONGEST_LINE = 100_000
LONGEST_GAP_DAYS = 31
LARGEST_JUMP, ODD_JUMP = 5, 1.1  # times the price before
ODD_GAP_MS, COARSE_MS = 86_400_000, 10_000
_SPREADSHEET_ERROR = re.compile(r"#{2,}|#[^\W\d_][^\sa-z]*|#[¡¿]\S+")  # in any language
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"PAR1": "Parquet",
    **dict.fromkeys((b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"), "compressed, but not by gzip"),
}


class PriceFile:
    """Each second has the last prices that came up to it. `cleanup` closes its files."""

    def __init__(self, path: Path, assets: Sequence[str], cleanup: ExitStack) -> None:
        self.first_ms = self.last_ms = 0
        self._called = str(path)
        self._numbers = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._line = self._seconds = 0
        self._oddities: dict[str, str] = {}  # the first of each kind
        try:
            self._source = _open(path, cleanup)
            self._columns = find_columns([*islice(self._lines(), HEADER_WITHIN)], assets, str(path))
            self._record = struct.Struct(f"q{len(self._columns.prices)}d")
            self._zone = zone_in(" ".join(self._columns.names[at] for at in self._columns.times))
            self._latest: dict[str, float] = {}
            self._convert()
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self._error(
                f"the gzip data is damaged or cut off after this line ({error})"
            ) from None
        except OSError as error:
            raise UsageError(f"cannot read {path}: {error.strerror or error}") from None
        if not self._latest:
            raise UsageError(f"{path} has no prices below its header, on line {self._columns.line}")
        self.assets = tuple(asset for asset in assets if asset in self._latest)

    @property
    def warnings(self) -> list[str]:
        warnings = list(self._oddities.values())
        if ignored := self._columns.ignored:
            warnings.append(f"not using the columns {', '.join(map(repr, ignored[:10]))}")
        apart_ms = (self.last_ms - self.first_ms) / max(self._seconds - 1, 1)
        if apart_ms > COARSE_MS and "gap" not in self._oddities:
            coarse = (
                f"has a price every {apart_ms / 1000:.0f} s, so they are stale most of the time"
            )
            warnings.append(f"{self._called} {coarse}")
        return warnings

    def rows(self) -> Iterator[PriceRow]:
        self._numbers.seek(0)
        while block := self._numbers.read(1024 * self._record.size):
            for at_ms, *prices in self._record.iter_unpack(block):
                row = zip(self._columns.prices, prices, strict=True)
                yield at_ms, {asset: price for asset, price in sorted(row) if price > 0}

    def _lines(self) -> Iterator[Line]:
        self._source.seek(0)
        encoding = encoding_of(self._source.read(4))
        self._source.seek(0)
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        text = io.TextIOWrapper(cast(io.BufferedReader, self._source), encoding, errors)
        try:
            for self._line, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
                if len(line) == LONGEST_LINE or "\0" in line:
                    raise self._error("this is not a row of a table")
                if line.strip(",;|\"' \t\r\n\x1a\u00a0\ufeff"):
                    yield self._line, line.strip("\r\n\x1a\ufeff")
        finally:
            text.detach()

    def _cells(self) -> Iterator[list[str]]:
        columns = self._columns
        width = max(place for place, name in enumerate(columns.names) if name) + 1
        for number, text in self._lines():
            cells = split(text, columns.separator) if number > columns.line else []
            is_data = any(cells[1:]) and _SPREADSHEET_ERROR.fullmatch(cells[0])
            if not cells or (text.lstrip().startswith("#") and not is_data):
                continue
            if number == columns.line + 1 and cells[0].isalpha() and not any(cells[1:]):
                continue  # pandas names its index on a row of its own
            if len(cells) < width or any(cells[width:]):
                found = counted(len(cells), "cell")
                raise self._error(f"{found}, but line {columns.line} names {width}")
            if cells[:width] != columns.names[:width]:  # files that were joined repeat the header
                yield cells

    def _decimal_mark(self) -> str | None:
        places = self._columns.prices.values()
        marks = (decimal_mark_of(cells[place]) for cells in self._cells() for place in places)
        return next(filter(None, marks), "." if self._columns.separator == "," else None)

    def _convert(self) -> None:
        mark, places = self._decimal_mark(), self._columns.prices
        before, before_line = 0, 0
        at_this_time: dict[str, float] = {}
        in_this_second: dict[str, float] = {}
        for cells in self._cells():
            micros = self._time(cells)
            if micros < before:
                raise self._error(f"out of order, as line {before_line} is later; sort by time")
            if before and micros - before > LONGEST_GAP_DAYS * 86_400 * 10**6:
                raise self._error(f"over {LONGEST_GAP_DAYS} days after line {before_line}")
            if before and micros - before > 1000 * ODD_GAP_MS:
                self._note("gap", f"over a day after line {before_line}; is that right?")
            if micros != before:
                at_this_time = {}
                if _second_of(micros) != _second_of(before):
                    self._store(_second_of(before), in_this_second)
            for asset, place in places.items():
                if cells[place]:
                    price = in_this_second[asset] = self._price(asset, cells[place], mark)
                    if at_this_time.setdefault(asset, price) != price:
                        raise self._error(
                            f"line {before_line} has the same time and another {asset}"
                        )
            before, before_line = micros, self._line
        self._store(_second_of(before), in_this_second)

    def _time(self, cells: list[str]) -> int:
        times = set()
        for cell in self._columns.time_cells(cells):
            try:
                times.add(read_time(cell, self._zone))
            except BadCell as why:
                raise self._error(f"{cell[:40]!r} {why}") from None
        if len(times) > 1:
            names = " and ".join(repr(self._columns.names[place]) for place in self._columns.times)
            raise self._error(f"{names} give different times; keep one of them")
        return times.pop()

    def _price(self, asset: str, cell: str, mark: str | None) -> float:
        try:
            price = read_price(cell, mark)
        except BadCell as why:
            raise self._error(f"{asset} {cell[:40]!r} {why}") from None
        before = self._latest.get(asset, price)
        if not 1 / LARGEST_JUMP < price / before < LARGEST_JUMP:
            raise self._error(f"{asset} jumps from {before:.10g} to {price:.10g}, so one is wrong")
        if not 1 / ODD_JUMP < price / before < ODD_JUMP:
            self._note("jump", f"{asset} jumps from {before:.10g} to {price:.10g}; is that right?")
        self._latest[asset] = price
        return price

    def _store(self, at_ms: int, prices: dict[str, float]) -> None:
        if prices:
            row = (prices.get(asset, math.nan) for asset in self._columns.prices)
            self._numbers.write(self._record.pack(at_ms, *row))
            self.first_ms, self.last_ms = self.first_ms or at_ms, at_ms
            self._seconds += 1
            prices.clear()

    def _note(self, kind: str, what: str) -> None:
        self._oddities.setdefault(kind, str(self._error(what)))

    def _error(self, what: str) -> UsageError:
        return UsageError(f"{self._called}, line {self._line}: {what}")


def _second_of(micros: int) -> int:
    """In milliseconds, rounded up, so that no price is seen before its time."""
    return -(-micros // 10**6) * 1000


def _open(path: Path, cleanup: ExitStack) -> IO[bytes]:
    source: IO[bytes] = cleanup.enter_context(path.open("rb"))
    if not source.seekable():  # a pipe
        copy = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(source, copy)
        source = copy
    source.seek(0)
    start = source.read(8)
    source.seek(0)
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise UsageError(f"{path} is {kind}; save it as CSV, plain or gzip")
    if start.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], cleanup.enter_context(gzip.GzipFile(fileobj=source, mode="rb")))
    return source
