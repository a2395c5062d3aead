"""An option maker at its default budget, with 200 RFQs open in a moving market."""

from dataclasses import dataclass, field

from fuzz import cast
from quotewire.options import MarketData, Model
from quotewire.testing import DeriveVenue, OptionVenue, SimRfq, World
from quotewire.testing._options.venue import HOUR_MS

OPEN_RFQS = 200
STEP = 0.25
RATE_LIMITED = -32000
# The default thresholds, and a little for rounding.
FORWARD_MOVE, VOLATILITY_MOVE = 0.00102, 0.0051


@dataclass
class Hour:
    waits: list[float] = field(default_factory=list)  # seconds, from each new RFQ to its quote
    stalest: float = 0.0  # the longest that a quote stood after a move past a threshold
    refusals: int = 0  # for the venue's rate limit

    @property
    def is_good(self) -> bool:
        return max(self.waits) < 2 and self.stalest < 1 and not self.refusals


def crowded_hour(name: str, seed: int = 0, seconds: float = 3590) -> Hour:
    venue: OptionVenue = cast.new_venue(name, rfqs_per_second=0, seed=seed)
    world, hour = World(venue, seed=seed), Hour()
    maker = cast.new_maker(venue, strategy=Model(), market_data=MarketData(required=True))
    world.add(maker, lambda _: None)
    for _ in range(OPEN_RFQS):
        venue.invent_rfq(HOUR_MS)
    quoted_at: dict[str, tuple[float, float]] = {}  # the market then
    stale_since: dict[str, float] = {}

    def look() -> None:
        world.after(STEP, look)
        for quote in venue.open_quotes():
            base = venue.listings[quote.rfq.legs[0][0]].base
            now = venue.market.spot[base], venue.market.volatility[base]
            spot, volatility = quoted_at.setdefault(quote.id, now)
            moves = (
                abs(now[0] / spot - 1) / FORWARD_MOVE,
                abs(now[1] - volatility) / VOLATILITY_MOVE,
            )
            if max(moves) > 2:  # one that keeps its price may have been renewed part of the way
                since = stale_since.setdefault(quote.id, world.time)
                hour.stalest = max(hour.stalest, world.time - since)

    def wait_for_a_quote(rfq: SimRfq) -> None:
        asked_at = world.time
        world.run(60, lambda: any(quote.rfq is rfq for quote in venue.open_quotes()))
        hour.waits.append(world.time - asked_at)
        world.run(world.rng.uniform(2, 12))
        venue.end_rfq(rfq, "cancelled")

    look()
    world.run(10)
    while world.time < seconds:
        wait_for_a_quote(venue.invent_rfq(HOUR_MS))
    hour.refusals = venue.counts[RATE_LIMITED] if isinstance(venue, DeriveVenue) else 0
    return hour


def main() -> int:
    has_failed = False
    for name in ("coincall", "derive"):
        hour = crowded_hour(name)
        has_failed |= not hour.is_good
        print(
            f"{name}: {len(hour.waits)} new RFQs waited at most {max(hour.waits):.2f} s; a quote "
            f"was stale for at most {hour.stalest:.2f} s; {hour.refusals} requests were too many"
        )
    return has_failed


if __name__ == "__main__":
    raise SystemExit(main())
