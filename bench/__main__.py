import argparse
import dataclasses
import importlib
import json
import platform
import sys
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.markdown import Markdown
from rich.progress import Progress

from bench.measure import Result

DEFAULT_SECTIONS = ("in_process", "model", "derive", "wire", "rest")
SECTIONS = (*DEFAULT_SECTIONS, "soak", "profit")
LINUX_ONLY = ("wire", "rest", "soak")


def markdown(title: str, rows: dict[str, dict[str, Any]]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.{2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    columns = list(next(iter(rows.values())))
    lines = [[title, *columns], ["---", *["--:"] * len(columns)]]
    lines += [[name, *map(cell, row.values())] for name, row in rows.items()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description="Quotewire's benchmarks.")
    parser.add_argument(
        "sections", nargs="*", help=f"from {', '.join(SECTIONS)}; by default all but the last two"
    )
    parser.add_argument("--scale", type=float, default=1, help="more or fewer rounds (default 1)")
    parser.add_argument("--json", action="store_true", help="print the results as JSON")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="write PNG plots here")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    if not 0.01 <= options.scale <= 100:
        parser.error("--scale must be from 0.01 to 100")

    total = Result()
    # Drawn only when we say so: a refresh thread would take turns with what is being timed.
    with Progress(console=Console(stderr=True), auto_refresh=False, transient=True) as bar:
        for name in options.sections or DEFAULT_SECTIONS:
            if name in LINUX_ONLY and sys.platform != "linux":
                bar.console.print(f"{name} needs Linux; skipped")
                continue
            task = bar.add_task(name, total=1)
            result = importlib.import_module(f"bench.{name}").run(
                options.scale,
                lambda done, task=task: bar.update(task, completed=done, refresh=True),
            )
            total.tables |= result.tables
            total.curves |= result.curves
            total.hourly_profit |= result.hourly_profit
            total.targets += result.targets

    if options.json:
        targets = [dataclasses.asdict(target) | {"met": target.met} for target in total.targets]
        machine = {"python": platform.python_version(), "machine": platform.machine()}
        print(json.dumps(machine | {"tables": total.tables, "targets": targets}))
    else:
        _print_tables(total)
    if options.plots:
        _write_plots(total, options.plots)


def _print_tables(total: Result) -> None:
    verdicts = {
        target.name: {
            "measured": target.measured,
            "target": f"{'at least' if target.at_least else 'at most'} {target.bound:,g}",
            "met": "yes" if target.met else "NO",
        }
        for target in total.targets
    }
    tables = total.tables | ({"Targets": verdicts} if verdicts else {})
    text = "\n".join(map(markdown, tables, tables.values()))
    if sys.stdout.isatty():
        Console().print(Markdown(text))
    else:
        print(text)


def _write_plots(total: Result, directory: Path) -> None:
    from bench import plots

    directory.mkdir(parents=True, exist_ok=True)
    if total.curves:
        plots.latency(total.curves, directory / "latency.png")
    if total.hourly_profit:
        plots.profit(total.hourly_profit, directory / "profit.png")


if __name__ == "__main__":
    try:
        main()
    except ModuleNotFoundError as missing:
        sys.exit(f"{missing}; run `make bench`, or pip install -e '.[dev]'")
