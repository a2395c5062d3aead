"""Every fill, as CSV."""

import csv
from typing import IO

from quotewire import Commitment
from quotewire._host import from_micros, plain
from quotewire_runtime._base.amounts import utc
from quotewire_runtime._base.text import printable
from quotewire_runtime._config.file import Config
from quotewire_runtime._ledger.database import Database
from quotewire_runtime._ledger.fleet.connection import Connection
from quotewire_runtime._ledger.fleet.roll import PATIENCE, FleetHistory
from quotewire_runtime._venues import VENUES

_COLUMNS = (
    *("venue", "time", "fill_id", "request_id", "quote_id", "legs", "taker"),
    *("size", "price", "liability", "estimated", "outcome", "profit", "legs_text"),
)


def export_fills(config: Config, out: IO[str]) -> None:
    writer = csv.writer(out)
    if config.fleet:
        with Connection(config.fleet.required_url(), PATIENCE) as db:
            writer.writerow((*_COLUMNS, "member"))
            for name in config.venues:
                for row in FleetHistory(db, name).fills():
                    writer.writerow([*_cells(name, *row[:3]), _as_text_cell(row.member)])
        return
    with Database(config.ledger) as ledger:
        writer.writerow(_COLUMNS)
        for name in config.venues:
            writer.writerows(_cells(name, *row) for row in ledger.fills(name))


def _cells(venue: str, fill: Commitment, outcome: str | None, profit: int | None) -> list[object]:
    words = (fill.id, fill.request_id, fill.quote_id, "; ".join(fill.legs), fill.taker)
    amounts = (fill.size, fill.price, from_micros(fill.liability_micros))
    return [
        venue,
        utc(fill.at_ms).isoformat(timespec="milliseconds"),
        *map(_as_text_cell, words),
        *map(plain, amounts),
        str(fill.estimated).lower(),
        outcome,
        None if profit is None else plain(from_micros(profit)),
        _as_text_cell(VENUES[venue].legs_text(fill)),
    ]


def _as_text_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text
