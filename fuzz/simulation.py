"""One bad day, from a seed: the real engine and ledger against a simulated venue."""

import os
import tempfile
from pathlib import Path

from fuzz import cast
from fuzz.fleet_day import FleetDay
from fuzz.longshot_day import LongshotDay
from fuzz.option_day import OptionDay

_MEMORY_DISK = "/dev/shm" if os.path.isdir("/dev/shm") else None


def simulate(seed: int) -> None:
    kind = cast.VENUES[seed % len(cast.VENUES)]
    with tempfile.TemporaryDirectory(dir=_MEMORY_DISK) as directory:
        new_day = LongshotDay if kind.startswith("longshot") else OptionDay
        day = new_day(kind, seed, Path(directory, "ledger.db"))
        try:
            day.storm()
            day.recover()
        finally:
            day.books.close()


def simulate_fleet(seed: int) -> None:
    with tempfile.TemporaryDirectory(dir=_MEMORY_DISK) as directory:
        FleetDay(seed, Path(directory)).play()
