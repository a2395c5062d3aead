"""Every fill, as CSV."""

import csv
from typing import IO

from quotewire._host import from_micros, plain
from quotewire_runtime._base.amounts import utc
from quotewire_runtime._base.text import printable
from quotewire_runtime._config.file import Config
from quotewire_runtime._ledger.database import Database
from quotewire_runtime._venues import VENUES

_COLUMNS = (
    *("venue", "time", "fill_id", "request_id", "quote_id", "legs", "taker"),
    *("size", "price", "liability", "estimated", "outcome", "profit", "legs_text"),
)


def export_fills(config: Config, out: IO[str]) -> None:
    with Database(config.ledger) as ledger:
        writer = csv.writer(out)
        writer.writerow(_COLUMNS)
        for name in config.venues:
            for fill, outcome, profit in ledger.fills(name):
                words = (fill.id, fill.request_id, fill.quote_id, "; ".join(fill.legs), fill.taker)
                amounts = (fill.size, fill.price, from_micros(fill.liability_micros))
                writer.writerow(
                    [
                        name,
                        utc(fill.at_ms).isoformat(timespec="milliseconds"),
                        *map(_as_text_cell, words),
                        *map(plain, amounts),
                        str(fill.estimated).lower(),
                        outcome,
                        None if profit is None else plain(from_micros(profit)),
                        _as_text_cell(VENUES[name].legs_text(fill)),
                    ]
                )


def _as_text_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text
