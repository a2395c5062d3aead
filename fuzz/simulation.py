"""One bad day, from a seed: the real engine and ledger against a simulated venue."""

import os
import tempfile
from pathlib import Path

from fuzz import cast
from fuzz.combo_day import ComboDay
from fuzz.day import Day
from fuzz.fleet_day import FleetDay
from fuzz.longshot_day import LongshotDay
from fuzz.option_day import OptionDay

_DAYS: dict[str, type[Day]] = {"longshot": LongshotDay, "polymarket": ComboDay}
_MEMORY_DISK = "/dev/shm" if os.path.isdir("/dev/shm") else None


def simulate(seed: int, kind: str | None = None) -> None:
    kind = kind or cast.VENUES[seed % len(cast.VENUES)]
    with tempfile.TemporaryDirectory(dir=_MEMORY_DISK) as directory:
        new_day = _DAYS.get(kind.partition("-")[0], OptionDay)
        day = new_day(kind, seed, Path(directory, "ledger.db"))
        try:
            day.storm()
            day.recover()
        finally:
            day.books.close()


def simulate_fleet(seed: int, kind: str | None = None) -> None:
    with tempfile.TemporaryDirectory(dir=_MEMORY_DISK) as directory:
        FleetDay(seed, Path(directory), kind).play()
