import dataclasses
import json
from typing import IO, TYPE_CHECKING, Annotated, Any

import typer

from quotewire import UsageError
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.text import printable
from quotewire_runtime._cli.shared import AsJson, ConfigPath, keep_stdout_for_the_report
from quotewire_runtime._observe import logs
from quotewire_runtime._observe.stats import describe_latency, percentiles_us
from quotewire_runtime._venues import CONFIG

if TYPE_CHECKING:
    from quotewire_runtime._tools.trials import Report

SHOWN_SKIPS = 3


def check(
    config: ConfigPath,
    seconds: Annotated[float, typer.Option(min=0, max=86_400, help="About how long to run.")] = 5,
    as_json: AsJson = False,
) -> None:
    """Fuzz and time your strategy. Needs no key and no network."""
    from quotewire_runtime._bot.signals import leave_soon, shield_workers
    from quotewire_runtime._tools import check as checker

    def show(report: "Report") -> None:
        with out:
            (_show_json if as_json else _show_text)(report, out)
        codes.append(leave_soon(Exit.FAILED if report.findings else Exit.OK))

    if not seconds >= 0:
        raise UsageError("--seconds must be a number")
    logs.configure("warning")
    shield_workers()
    settings, codes = CONFIG.load(config), list[int]()
    out = keep_stdout_for_the_report()
    checker.check(settings, seconds, show)
    raise typer.Exit(codes[0])


def _show_json(report: "Report", out: IO[str]) -> None:
    latency = percentiles_us(report.latencies)
    figures: dict[str, Any] = {"runs": report.runs, "failures": len(report.findings)}
    figures |= {f"{name}_us": latency.get(name) for name in ("p50", "p90", "p99")}
    figures |= {"quotes": report.quotes, "skips": report.skips, "warnings": report.warnings}
    findings = list(map(dataclasses.asdict, report.findings.values()))
    print(json.dumps(figures | {"findings": findings}), file=out)


def _show_text(report: "Report", out: IO[str]) -> None:
    lines = []
    for finding in report.findings.values():
        lines.append(f"FAILED on {finding.venue}: {finding.problem}")
        lines += [f"  smallest input: {finding.input}"] if finding.input else []
        lines += (finding.traceback or "").splitlines()[1:-1]
    lines += (f"WARNING: {warning}" for warning in report.warnings)
    lines += [""] * bool(lines)
    lines.append(f"RFQs: {report.runs}, quoted: {report.quotes}, failures: {len(report.findings)}")
    for why, count in report.skips.most_common(SHOWN_SKIPS):
        lines.append(f"  {count} skipped: {why}")
    lines.append(f"decode to quote: {describe_latency(percentiles_us(report.latencies))}")
    print(*map(printable, lines), sep="\n", file=out)
