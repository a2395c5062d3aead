"""How long `quotewire backtest` takes over one-second prices, and whether its memory grows."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from random import Random

from bench.measure import Progress, Result, Target
from quotewire.testing._host import ASSETS, InventedPath

CONFIG = '[longshot]\nstrategy = "model"\nlimits = { total = 1000, per_quote = 100 }\n'


def _one(directory: Path, days: float) -> dict[str, float]:
    path = InventedPath(Random(0))
    with (directory / "prices.csv").open("w") as file:
        print("time", *ASSETS, sep=",", file=file)
        for second in range(1_767_225_600, 1_767_225_600 + round(86_400 * days)):
            print(second, *(f"{price:.10g}" for price in path.step().values()), sep=",", file=file)
    (directory / "bot.toml").write_text(CONFIG)
    command = [sys.executable, "-m", "quotewire_runtime", "backtest", "bot.toml", "--prices"]
    began, quiet = time.monotonic(), subprocess.DEVNULL
    with subprocess.Popen(
        [*command, "prices.csv"], cwd=directory, stdout=quiet, stderr=quiet
    ) as run:
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        raise RuntimeError("the backtest failed")
    return {"seconds": time.monotonic() - began, "peak MB": usage.ru_maxrss / 1024}


def run(scale: float, progress: Progress) -> Result:
    with tempfile.TemporaryDirectory() as directory:
        table = {f"{days:g} days": _one(Path(directory), days) for days in (scale, 3 * scale)}
    day = next(iter(table.values()))["seconds"] / scale
    return Result({"Backtest": table}, [Target("seconds for a day of prices", day, 60)])
