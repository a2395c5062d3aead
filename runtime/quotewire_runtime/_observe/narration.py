"""Events and counts, as one short line each."""

from collections.abc import Iterable

from quotewire import Commitment, Event, events
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._base.amounts import cents, counted
from quotewire_runtime._venues import describer_of

MAX_OPEN_FILLS = 25_000
SKIPS_SHOWN = 3


class Narrator:
    """It must hear every fill and settlement, as a settlement does not name its legs."""

    def __init__(self, venue: str, open_fills: Iterable[Commitment] = ()) -> None:
        self._venue = venue
        self._open = {fill.id: fill for fill in open_fills}

    def line_for(self, event: Event) -> str | None:
        match event:
            case events.Filled(fill):
                return f"filled {self._keep(fill)}"
            case events.FillAmended(key, fill):
                self._open.pop(key, None)
                return f"amended a fill to {self._keep(fill)}"
            case events.FillReleased(key, reason):
                return f"released a fill ({reason}): {self._take(key)}"
            case events.Settled(key, outcome, profit, _, estimated):
                result = f"{outcome} {cents(abs(profit))}" if profit else outcome
                return f"settled, {result}{' (estimated)' * estimated}: {self._take(key)}"
            case events.Realised(key, cause, profit, _, estimated):
                what = key.split(":")[1] if cause in ("expired", "adopted") else self._legs(key)
                amount = cents(profit, signed=True) + " (estimated)" * estimated
                return f"realised {amount}, {cause}: {what}"
            case events.QuoteUnknown(quote):
                return f"quote_unknown {quote.id}, {describe(self._venue, quote)}"
            case events.Disconnected(reason, retry_in):
                return f"disconnected: {reason}; trying again in {retry_in:.1f} s"
            case events.Reconciled(problem) if problem:
                return f"not reconciled: {problem}"
            case events.Notice(kind, detail):
                return f"notice, {kind}: {detail}"
        return None

    def _keep(self, fill: Commitment) -> str:
        self._open[fill.id] = fill
        if len(self._open) > MAX_OPEN_FILLS:
            del self._open[next(iter(self._open))]
        return describe(self._venue, fill)

    def _take(self, key: str) -> str:
        legs = self._legs(key)
        self._open.pop(key, None)
        return legs

    def _legs(self, key: str) -> str:
        fill = self._open.get(key.removeprefix("fee:"))
        return (fill and describer_of(self._venue).legs_text(fill)) or key


def describe(venue: str, item: Commitment) -> str:
    """Like `10.00 at 2.50x, risking 15.00: BTC 5m 14:05 up`."""
    describer = describer_of(venue)
    terms = describer.terms_text(item) + " (estimated)" * item.estimated
    return f"{terms}: {legs}" if (legs := describer.legs_text(item)) else terms


def describe_counts(activity: Activity) -> str:
    rfqs, quotes = counted(activity.rfqs, "RFQ"), counted(activity.quotes, "quote")
    return f"{rfqs}, {quotes}, {counted(activity.auctions_won, 'auction')} won"


def describe_skips(skips: dict[str, int]) -> str:
    """They come commonest first."""
    shown = [f"{count:,} {kind}" for kind, count in list(skips.items())[:SKIPS_SHOWN]]
    others = sum(list(skips.values())[SKIPS_SHOWN:])
    return "; ".join(shown + [f"{others:,} other"] * bool(others))


def summarise(activity: Activity, liability_micros: int) -> str:
    line = f"{describe_counts(activity)}, {cents(liability_micros)} at risk"
    line += f", profit {cents(activity.profit_micros, signed=True)}"
    return f"{line}; skipped {describe_skips(activity.main_skips())}" if activity.skips else line
