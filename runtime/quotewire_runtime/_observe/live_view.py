"""What `run` and `demo` show on a terminal."""

from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import trio

from quotewire import Event, events
from quotewire_runtime._base.amounts import dollars
from quotewire_runtime._base.log import redact
from quotewire_runtime._base.observers import Selective, only
from quotewire_runtime._base.text import printable
from quotewire_runtime._observe.narration import describe, describe_skips
from quotewire_runtime._observe.portfolio_text import greek_rows, portfolio_figures, position_rows
from quotewire_runtime._observe.screen import Screen, styled
from quotewire_runtime._observe.stats import describe_latency
from quotewire_runtime._observe.tally import Tally

DRAW_EVERY = 0.5
RECENT_LINES, POSITIONS_SHOWN = 10, 3
DECISIONS = (events.NewQuote, events.Skipped, events.Filled)
_STYLES = {"FILLED": "good", "skip": "dim"}

Rows = dict[str, str]


def decision_line(venue: str, event: Event) -> tuple[str, str]:
    """A word for one of `DECISIONS`, and what to say of it."""
    if isinstance(event, events.Skipped):
        kind, text = "skip", f"{event.reason} {event.detail}".rstrip()
    elif isinstance(event, events.Filled):
        kind, text = "FILLED", describe(venue, event.fill)
    else:
        kind, text = "quote", describe(venue, getattr(event, "commitment"))  # noqa: B009
    return kind, printable(redact(text))


class LiveView:
    """`more_rows` may replace the line of latencies, or add others."""

    def __init__(
        self,
        title: str,
        tallies: Mapping[str, Tally],
        why_not_quoting: Callable[[str], str | None],
        more_rows: Callable[[], Rows] = dict,
    ) -> None:
        self._title, self._tallies = title, tallies
        self._why_not_quoting, self._more_rows = why_not_quoting, more_rows
        self._meters = {name: tally.new_meter() for name, tally in tallies.items()}
        self._recent: deque[tuple[str, Event]] = deque(maxlen=RECENT_LINES)

    def observer(self, venue: str) -> Selective:
        return only(DECISIONS, partial(self._note, venue))

    @trio.lowlevel.enable_ki_protection
    async def show(self) -> None:
        """Until it is cancelled."""
        screen = Screen()
        with screen.shown():
            try:
                while True:
                    with suppress(OSError):  # the terminal may be gone
                        screen.draw(self.lines())
                    await trio.sleep(DRAW_EVERY)
            finally:
                screen.draw(self.lines())

    def lines(self) -> list[str]:
        lines = [styled(self._title, "bold")]
        for name in self._tallies:
            lines += ["", *self._lines_of(name)]
        lines.append("")
        for venue, event in self._recent:
            kind, text = decision_line(venue, event)
            line = f"{venue:<10}" * (len(self._tallies) > 1) + f"{kind:<8}{text}"
            lines.append(f"  {styled(line, _STYLES[kind]) if kind in _STYLES else line}")
        return lines

    def _note(self, venue: str, event: Event) -> None:
        self._recent.append((venue, event))

    def _lines_of(self, name: str) -> list[str]:
        activity, why = self._meters[name].read(), self._why_not_quoting(name)
        figures = {
            "RFQs": f"{activity.rfqs:,}",
            "quotes": f"{activity.quotes:,}",
            "accepted": f"{activity.accepted:,}",
            "won": f"{activity.auctions_won:,}",
            "at risk": dollars(self._tallies[name].maker.liability_micros),
        }
        if portfolio := self._tallies[name].maker.portfolio:
            figures["realised"] = dollars(portfolio.realised_micros, signed=True)
            figures["unrealised"] = dollars(portfolio.unrealised_micros, signed=True)
        else:
            figures["settled profit"] = dollars(activity.profit_micros, signed=True)
        widths = [max(len(label), len(value), 7) + 3 for label, value in figures.items()]
        rows = {"decode to quote": describe_latency(activity.percentiles_us())} | self._more_rows()
        rows["skipped"] = describe_skips(activity.main_skips()) or "none"
        if portfolio:
            held = portfolio_figures(portfolio, portfolio.at_ms)
            rows |= greek_rows(held) | position_rows(held, POSITIONS_SHOWN)
        rows = {printable(label): text for label, text in rows.items()}
        width = max(16, *map(len, rows)) + 2
        state = (
            styled(printable(f"not quoting: {why}"), "bad") if why else styled("quoting", "good")
        )
        return [
            f"{name}: {state}",
            "  " + styled("".join(map(str.ljust, figures, widths)), "dim"),
            "  " + styled("".join(map(str.ljust, figures.values(), widths)), "bold"),
            *(
                f"  {styled(label.ljust(width), 'dim')}{printable(text)}"
                for label, text in rows.items()
            ),
        ]
