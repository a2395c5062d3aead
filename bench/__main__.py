import argparse
import importlib
import json
import platform
import sys
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.markdown import Markdown
from rich.progress import Progress

from bench.measure import Result
from bench.report import Report
from quotewire import _build

DEFAULT_SECTIONS = ("in_process", "model", "options", "derive", "polymarket", "wire", "rest")
SECTIONS = (*DEFAULT_SECTIONS, "dashboard", "backtest", "fleet", "soak")
LINUX_ONLY = ("polymarket", "wire", "rest", "dashboard", "backtest", "fleet", "soak")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description="Quotewire's benchmarks.")
    parser.add_argument(
        "sections", nargs="*", help=f"from {', '.join(SECTIONS)}; by default all but the last four"
    )
    parser.add_argument("--scale", type=float, default=1, help="more or fewer rounds (default 1)")
    parser.add_argument("--runs", type=int, default=3, help="full runs to take the median of (3)")
    parser.add_argument("--json", action="store_true", help="print the results as JSON")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="write PNG plots here")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    if not 0.01 <= options.scale <= 100:
        parser.error("--scale must be from 0.01 to 100")

    if options.runs < 1:
        parser.error("--runs must be at least 1")

    # Drawn only when we say so: a refresh thread would take turns with what is being timed.
    with Progress(console=Console(stderr=True), auto_refresh=False, transient=True) as bar:
        sections = options.sections or DEFAULT_SECTIONS
        runs = [_run_once(sections, options.scale, bar) for _ in range(options.runs)]
    report = Report(runs)
    if options.json:
        machine = {"python": platform.python_version(), "machine": platform.machine()}
        print(json.dumps(machine | {"build": _build.build_name()} | report.as_json()))
    elif sys.stdout.isatty():
        Console().print(Markdown(report.as_markdown()))
    else:
        print(report.as_markdown())
    if options.plots:
        _write_plots(runs, options.plots)


def _run_once(sections: Sequence[str], scale: float, bar: Progress) -> Result:
    total = Result()
    if _build.why_pure:
        total.notices.append(f"These figures are of {_build.describe_build()}.")
    for name in sections:
        if name in LINUX_ONLY and sys.platform != "linux":
            total.notices.append(f"The section {name} needs Linux, and was skipped.")
            continue
        task = bar.add_task(name, total=1)
        result = importlib.import_module(f"bench.{name}").run(
            scale, lambda done, task=task: bar.update(task, completed=done, refresh=True)
        )
        total.tables |= result.tables
        total.curves |= result.curves
        total.targets += result.targets
        total.notices += result.notices
    return total


def _write_plots(runs: list[Result], directory: Path) -> None:
    from bench import plots

    total = runs[0]
    for run in runs[1:]:
        for title, contenders in run.curves.items():
            for name, samples in contenders.items():
                total.curves[title][name].rounds += samples.rounds
    directory.mkdir(parents=True, exist_ok=True)
    if total.curves:
        plots.latency(total.curves, directory / "latency.png")


if __name__ == "__main__":
    try:
        main()
    except ModuleNotFoundError as missing:
        sys.exit(f"{missing}; run `make bench`, or pip install -e '.[dev]'")
