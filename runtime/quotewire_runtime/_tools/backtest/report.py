"""A backtest's result for people: as text, and as one HTML file."""

from importlib import resources
from typing import Any

from markupsafe import Markup

from quotewire_runtime._base.amounts import counted, dollars, percent, utc
from quotewire_runtime._observe.dashboard import charts, rendering
from quotewire_runtime._observe.dashboard.page import bars_of
from quotewire_runtime._tools.backtest.scorecard import LEAST_BETS, Scorecard

HEADINGS = ("Taker", "Quotes", "Won", "Stake", "Profit", "95% interval", "Return")
SKIPS_SHOWN = 5
CAVEAT = "The takers and rivals are simulated, and no fee is counted. This promises no profit."


def as_text(figures: dict[str, Any]) -> list[str]:
    table = [HEADINGS, *_rows(figures)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [_summary(figures), ""]
    for name, *cells in table:
        lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    lines += ["", f"Largest drawdown: {dollars(figures['max_drawdown_micros'])}"]
    lines += [f"Skipped {count:,}: {why}" for why, count in _main_skips(figures).items()]
    return [*lines, *_remarks(figures), CAVEAT]


def as_html(card: Scorecard, figures: dict[str, Any]) -> str:
    style = resources.files(str(rendering.__package__)).joinpath("style.css").read_text()
    return rendering.template("backtest.html").render(
        style=Markup(style),
        figures=figures,
        summary=_summary(figures),
        headings=HEADINGS,
        rows=_rows(figures),
        remarks=_remarks(figures),
        caveat=CAVEAT,
        equity=charts.profit(card.profit_steps(), card.last_ms),
        calibration=charts.calibration(
            {"dots": card.quoted.dots(), "dots second": card.filled.dots()}
        ),
        skips=bars_of(_main_skips(figures), figures["rfqs"]),
    )


def _summary(figures: dict[str, Any]) -> str:
    first, last = (f"{utc(figures[end]):%Y-%m-%d %H:%M}" for end in ("first_ms", "last_ms"))
    source = f"{', '.join(figures['assets'])} from {figures['prices'] or 'invented prices'}"
    rfqs = counted(figures["rfqs"], "RFQ")
    return f"{source}, {first} to {last} UTC; {rfqs}, seed {figures['seed']}"


def _rows(figures: dict[str, Any]) -> list[tuple[str, ...]]:
    rows = list[tuple[str, ...]]()
    for name, each in (figures["takers"] | {"all": figures["total"]}).items():
        profit, stake = each["profit_micros"], each["stake_micros"]
        ends = [dollars(end, signed=True) for end in each["profit_interval_micros"] or ()]
        won = percent(each["auctions_won"], each["quotes"]) if each["quotes"] else "-"
        money = (dollars(stake), dollars(profit, signed=True), " to ".join(ends) or "-")
        yield_ = f"{profit / stake:+.1%}" if stake else "-"
        rows.append((name, f"{each['quotes']:,}", won, *money, yield_))
    return rows


def _main_skips(figures: dict[str, Any]) -> dict[str, int]:
    return dict(list(figures["skips"].items())[:SKIPS_SHOWN])


def _remarks(figures: dict[str, Any]) -> list[str]:
    total, halts, voided = figures["total"], figures["halts"], figures["voided_fills"]
    remarks = {
        "No RFQ came. Takers need two minutes of prices of an asset that you subscribe to, "
        "and then whole windows to bet on.": (not figures["rfqs"]),
        f"There is no interval with under an hour of prices, or under {LEAST_BETS} fills.": (
            total["stake_micros"] and not total["profit_interval_micros"]
        ),
        f"The bot halted {counted(halts, 'time')}, each until the next UTC day.": halts,
        f"Gaps in the prices voided {counted(voided, 'fill')}.": voided,
        f"At the end the bot was not quoting: {figures['stopped_by']}.": figures["stopped_by"],
    }
    return [remark for remark, applies in remarks.items() if applies]
