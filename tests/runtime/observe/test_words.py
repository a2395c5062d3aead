from decimal import Decimal

import pytest
from msgspec import structs

from quotewire import Commitment, events
from quotewire_runtime._base.activity import MAX_SKIP_KINDS, Activity, latency_counts
from quotewire_runtime._base.amounts import dollars
from quotewire_runtime._observe.narration import Narrator, summarise
from tests.support import EPOCH_MS, USDC

AT_1405 = EPOCH_MS + (14 * 60 + 5) * 60_000
FILL = Commitment(
    id="f",
    at_ms=0,
    liability_micros=15 * USDC,
    size=Decimal(10),
    price=Decimal("2.5"),
    legs=("899868462:up",),
    windows=(f"BTC 300 {AT_1405}",),
)


@pytest.mark.parametrize(
    ("amount", "text"),
    [
        (0, "$0.00"),
        (-4999, "$0.00"),
        (-5000, "-$0.01"),
        (1_234_567_890, "+$1,234.57"),
        (2**60, "+$1,152,921,504,606.85"),
        (Decimal("0.005"), "+$0.01"),
    ],
)
def test_money_is_in_dollars_and_cents(amount, text):
    assert dollars(amount, signed=True) == text


def test_a_fill_and_its_settlement_are_one_short_line_each():
    say = Narrator("longshot").line_for
    assert say(events.Filled(FILL)) == "filled 10.00 at 2.50x, risking 15.00: BTC 5m 14:05 up"
    assert say(events.Settled("f", "won", 10 * USDC, 0)) == "settled, won 10.00: BTC 5m 14:05 up"


def test_a_fill_from_before_a_restart_is_named_too():
    line = Narrator("longshot", [FILL]).line_for(events.Settled("f", "lost", -15 * USDC, 0, True))
    assert line == "settled, lost 15.00 (estimated): BTC 5m 14:05 up"


@pytest.mark.parametrize(
    ("changes", "ending"),
    [
        ({"windows": ()}, ": market 899868462 up"),
        ({"legs": ("1:down", "2:up"), "windows": ("", "ETH 86400 0")}, "1 down + ETH 1d 00:00 up"),
        ({"windows": (f"BTC 7 {2**64}",)}, ": BTC 7s 23:59 up"),
        ({"legs": (), "windows": (), "size": Decimal(0)}, " unknown terms, risking 15.00"),
    ],
)
def test_odd_legs(changes, ending):
    fill = structs.replace(FILL, **changes)
    assert Narrator("longshot").line_for(events.Filled(fill)).endswith(ending)


def test_a_summary_names_the_main_reasons_for_skipping():
    skips = {"expired": 1, "declined": 900, "repeated": 2, "limit: total": 30, "halted": 4}
    assert summarise(Activity(1000, 63, 60, 1, -USDC, skips), 15 * USDC) == (
        "1,000 RFQs, 63 quotes, 1 auction won, 15.00 at risk, profit -1.00; "
        "skipped 900 declined; 30 limit: total; 4 halted; 3 other"
    )


def test_percentiles_are_within_5_percent():
    times = [us / 1e6 for us in range(1, 10_001)]
    halves = [Activity(latencies=latency_counts(times[start::2])) for start in (0, 1)]
    expected = {"p50": 5000, "p90": 9000, "p99": 9900, "p99.9": 9990}
    assert Activity.sum(halves).percentiles_us() == pytest.approx(expected, rel=0.05)


def test_endless_reasons_are_bounded_and_no_skip_is_lost():
    whole = Activity.sum(Activity(skips={f"declined: {n}": 1, "expired": 2}) for n in range(1000))
    assert len(whole.skips) <= 2 * MAX_SKIP_KINDS
    assert (sum(whole.skips.values()), whole.skips["expired"]) == (3000, 2000)
