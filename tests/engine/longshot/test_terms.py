"""When a parlay ends, and how soon it may settle."""

from uuid import UUID

import pytest
from msgspec import structs

from quotewire.longshot import Asset, Direction, Leg, MarketKind, OrderType, Rfq
from quotewire.longshot._terms import (
    began_ms,
    commitment_of,
    has_ended,
    may_have_settled,
    taker_may_have_won,
)

EARLY = Leg(1, 0, MarketKind.PRICE, Direction(0), 0, Asset.BTC, 60)
LATE = Leg(2, 100_000, MarketKind.PRICE, Direction(1), 1, Asset.ETH, 300)
EVENT = Leg(3, 0, MarketKind.BINARY_EVENT, Direction(0), 2, Asset(0), 0)


def terms(*legs, at_ms=0):
    return commitment_of(Rfq(UUID(int=1), 10, 500, None, OrderType.IOC, legs), 25_000, 10, at_ms)


@pytest.mark.parametrize("legs", [(EARLY, LATE), (LATE, EARLY)])
def test_a_parlay_ends_with_its_last_leg(legs):
    parlay = terms(*legs)
    assert (parlay.ends_at_ms, parlay.liability_micros) == (400_000, 15)
    assert [has_ended(parlay, now) for now in (399_999, 400_000)] == [False, True]


def test_it_may_be_lost_with_its_first_leg_and_won_once_the_rest_have_begun():
    parlay = terms(EARLY, LATE)
    assert [may_have_settled(parlay, now) for now in (59_999, 60_000)] == [False, True]
    assert [taker_may_have_won(parlay, now) for now in (99_999, 100_000)] == [False, True]
    assert not taker_may_have_won(terms(EARLY), 59_999)


def test_an_event_has_no_end_and_may_settle_at_any_time():
    parlay = terms(LATE, EVENT)
    assert (parlay.ends_at_ms, parlay.assets, may_have_settled(parlay, 0)) == (None, ("ETH",), True)


def test_format_1_kept_no_windows_so_only_a_single_leg_has_a_known_first_end():
    single, double = (structs.replace(terms(*each), windows=()) for each in ([LATE], [LATE, LATE]))
    assert [may_have_settled(single, now) for now in (399_999, 400_000)] == [False, True]
    assert (may_have_settled(double, 0), has_ended(double, 399_999)) == (True, False)


def test_it_began_no_later_than_its_rfq_expired():
    assert [began_ms(terms(EARLY, at_ms=at)) for at in (400, 9000)] == [400, 500]
