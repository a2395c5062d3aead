import json
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from quotewire import UsageError
from quotewire_runtime._base.errors import Exit, first_error
from quotewire_runtime._base.text import printable
from quotewire_runtime._cli.shared import AsJson, ConfigPath, keep_stdout_for_the_report, warn
from quotewire_runtime._observe import logs
from quotewire_runtime._venues import CONFIG

if TYPE_CHECKING:
    from quotewire_runtime._tools.backtest.scorecard import Scorecard

INVENTED_FROM_MS = 1_767_225_600_000  # the start of 2026
INVENTED_HOURS = 6
PROGRESS_EVERY = 5.0  # seconds, where it is written as lines


def backtest(
    config: ConfigPath,
    prices: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A time column, and one for each asset. Default: invented."
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page with plots.")
    ] = None,
    hours: Annotated[
        float | None, typer.Option(min=0.1, max=8784, help=f"Of invented prices: {INVENTED_HOURS}.")
    ] = None,
    rate: Annotated[float, typer.Option(min=0.001, max=100, help="Takers a second.")] = 0.25,
    rivals: Annotated[int, typer.Option(min=0, max=100, help="How many rival makers quote.")] = 2,
    seed: Annotated[int, typer.Option(help="The same one gives the same result.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Run your strategy over past prices. Needs no key and no network."""
    from quotewire_runtime._bot.signals import leave_soon, shield_workers
    from quotewire_runtime._tools.backtest import Backtest, Market
    from quotewire_runtime._tools.backtest.price_file import PriceFile
    from quotewire_runtime._tools.backtest.report import as_html, as_text

    def show(card: "Scorecard") -> None:
        cleanup.close()
        given = {"prices": prices and prices.name, "assets": market.assets, "seed": seed}
        figures = given | card.figures()
        with out:
            lines = [json.dumps(figures)] if as_json else map(printable, as_text(figures))
            print(*lines, sep="\n", file=out)
        if report:
            _write(report, as_html(card, figures))
        leave_soon(Exit.OK)

    if not (rate > 0 and (hours is None or hours > 0)):
        raise UsageError("--rate and --hours must be numbers")
    if prices and hours:
        raise UsageError("--hours is for invented prices; a file is used whole")
    logs.configure("warning")
    shield_workers()
    test = Backtest(CONFIG.load(config), seed=seed, rfqs_per_second=rate, rivals=rivals)
    if report:
        _check_place(report, config, prices)
    with ExitStack() as cleanup:
        if prices:
            file = PriceFile(prices, test.backtester.assets, cleanup)
            market = Market(file.rows(), file.assets, file.first_ms, file.last_ms)
            for warning in file.warnings:
                warn(warning)
        else:
            market = test.invented_market(INVENTED_FROM_MS, round(3600 * (hours or INVENTED_HOURS)))
        out = keep_stdout_for_the_report()
        signal.signal(signal.SIGINT, signal.default_int_handler)  # the bar has a cursor to restore
        try:
            test.run(market, cleanup.enter_context(_progress()), show)
        except BaseExceptionGroup as group:
            if isinstance(error := first_error(group), KeyboardInterrupt | UsageError):
                raise error from None
            raise


def _check_place(report: Path, *inputs: Path | None) -> None:
    """Before the run, so that its time is not lost."""
    if report.exists() and any(each and each.exists() and report.samefile(each) for each in inputs):
        raise UsageError(f"--report would overwrite {report}; name an HTML file")
    if report.is_dir() or not os.access(report if report.exists() else report.parent, os.W_OK):
        raise UsageError(f"--report: cannot write {report}; name a file in a folder that exists")


def _write(report: Path, page: str) -> None:
    try:
        report.write_text(page, "utf-8")
    except OSError as error:
        raise UsageError(f"--report: cannot write {report}: {error.strerror}") from None


@contextmanager
def _progress() -> Iterator[Callable[[float], object]]:
    from rich.console import Console
    from rich.progress import Progress

    shown_at = -PROGRESS_EVERY

    def as_line(share: float) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at >= PROGRESS_EVERY:
            shown_at = time.monotonic()
            warn(f"the backtest is {share:.0%} done")

    if not os.isatty(2):
        yield as_line
        return
    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Backtest", total=1)
        yield lambda share: bar.update(task, completed=share)
