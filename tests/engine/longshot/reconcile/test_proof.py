"""What one pass lets us free."""

import pytest

from quotewire.longshot._reconcile._balance import Reading
from quotewire.longshot._reconcile._endings import Ending
from quotewire.longshot._reconcile._proof import Proof
from quotewire.longshot._reconcile._verdict import Verdict
from tests.rig import NOW, Rig, listed, parlay

RUNNING, ENDED, QUOTE = parlay("running", 10), parlay("ended", 7, ends_in=(0,)), parlay("q")
WHOLE, UNSERVED, PARTIAL = listed(), listed(served=False), listed(problem="partial")


def proof(reserved, listing=WHOLE, fills=(RUNNING, ENDED), cases=(), all_open_at_ms=NOW + 25_000):
    reading = None if reserved is None else Reading(reserved, {f.id: f for f in fills}, 0)
    return Proof(listing, reading, {case.parlay.id: case for case in cases}, NOW, all_open_at_ms)


def decided(profit=-7, age=0, fill=ENDED, **fields):
    return Ending(fill, verdict=Verdict("", profit, False), verdict_at_ms=NOW - age, **fields)


def test_the_gap_leaves_out_fills_that_are_gone():
    cases = [[], [Ending(ENDED)], [Ending(ENDED, gone_at_ms=1)]]
    assert [proof(20, cases=each).gap for each in cases] == [3, 3, 10]
    assert proof(None).gap == 0


def test_room_is_what_fills_that_are_surely_running_leave():
    assert [proof(n).has_no_room_for(ENDED) for n in (16, 17, None)] == [True, False, False]
    assert not proof(16, fills=[parlay("guess", 10, estimated=True)]).has_no_room_for(ENDED)


@pytest.mark.parametrize(
    ("reserved", "listing", "case", "frees"),
    [
        (None, WHOLE, decided(gone_at_ms=1), True),
        (None, UNSERVED, decided(age=10**9), False),
        (10, WHOLE, decided(), True),
        (11, WHOLE, decided(age=10**9), False),
        (10, WHOLE, decided(open_at_ms=NOW), False),
        (17, UNSERVED, decided(age=120_000), False),
        (17, UNSERVED, decided(-1, age=120_001), True),
        (17, UNSERVED, decided(0, age=7_200_000), False),
        (17, UNSERVED, decided(0, age=7_200_001), True),
        (0, WHOLE, decided(fill=parlay("unnamed:1", age=120_000)), False),
        (0, WHOLE, decided(fill=parlay("unnamed:1", age=120_001)), True),
    ],
)
def test_a_fill_with_a_final_outcome(reserved, listing, case, frees):
    assert proof(reserved, listing, cases=[case]).frees_decided(case) is frees


def test_only_decided_fills_are_expected_to_have_left_the_balance():
    case = decided()
    assert proof(10, cases=[case, Ending(RUNNING)]).frees_decided(case)


def test_a_fill_with_no_outcome_stays_while_the_balance_could_hold_it():
    case = Ending(ENDED, gone_at_ms=1)
    assert [proof(n, cases=[case]).frees_undecided(case) for n in (16, 17)] == [True, False]


@pytest.mark.parametrize(
    ("reserved", "listing", "expected"),
    [
        (10, UNSERVED, True),
        (1, UNSERVED, True),
        (11, UNSERVED, False),
        (0, UNSERVED, False),
        (1, PARTIAL, False),
    ],
)
def test_quotes_are_pooled_at_three_times_the_balance(reserved, listing, expected):
    assert proof(reserved, listing).outweighs_the_balance([QUOTE, QUOTE]) is expected


@pytest.mark.parametrize(
    ("reserved", "listing", "age", "expected"),
    [
        (10, UNSERVED, 0, True),
        (9, WHOLE, 0, False),
        (11, WHOLE, 0, False),
        (10, PARTIAL, 10**9, False),
        (17, UNSERVED, 10**9, False),
        (17, WHOLE, 120_000, False),
        (17, WHOLE, 120_001, True),
        (None, WHOLE, 0, False),
        (None, WHOLE, 120_001, True),
        (18, WHOLE, 600_000, False),
        (18, WHOLE, 600_001, True),
    ],
)
def test_when_a_quote_cannot_be_an_open_position(reserved, listing, age, expected):
    assert proof(reserved, listing).is_not_open(NOW - age) is expected


@pytest.mark.parametrize(
    ("reserved", "listing", "history", "quote", "expected"),
    [
        (17, WHOLE, WHOLE, ENDED, True),
        (16, WHOLE, WHOLE, QUOTE, False),
        (18, WHOLE, WHOLE, QUOTE, False),
        (None, WHOLE, WHOLE, QUOTE, False),
        (17, UNSERVED, WHOLE, QUOTE, False),
        (17, WHOLE, None, QUOTE, False),
        (17, WHOLE, PARTIAL, QUOTE, False),
        (17, WHOLE, UNSERVED, QUOTE, True),
        (17, WHOLE, UNSERVED, ENDED, False),
    ],
)
def test_when_the_lists_balance(reserved, listing, history, quote, expected):
    assert proof(reserved, listing).balances(quote, history) is expected


@pytest.mark.parametrize(
    ("history", "quote", "age", "expected"),
    [
        (WHOLE, QUOTE, 0, True),
        (WHOLE, ENDED, 120_000, False),
        (WHOLE, ENDED, 120_001, True),
        (PARTIAL, QUOTE, 10**9, False),
        (None, QUOTE, 0, True),
        (UNSERVED, ENDED, 10**9, False),
        (UNSERVED, parlay("early", ends_in=(0, 60_001)), 0, True),
        (UNSERVED, parlay("begun", ends_in=(0, 60_000)), 0, False),
        (UNSERVED, parlay("event", ends_in=(None,)), 0, False),
    ],
)
def test_when_a_quote_cannot_have_come_and_gone(history, quote, age, expected):
    assert proof(10).clears(quote, NOW - age, history) is expected
    assert not proof(11).clears(quote, NOW, history)


# The balance itself.


def test_a_reading_knows_what_was_booked_before_it_and_what_was_in_flight():
    rig = Rig(fills=(RUNNING,), quotes=(QUOTE,))
    rig.tracker._awaited["q"], rig.tracker._signed_micros = 1, 100

    def meanwhile():
        rig.book.fill(ENDED)
        rig.tracker._signed_micros += 3
        return {"reserved_micros": "50"}

    rig.routes = {"reserved": meanwhile}
    assert rig.run(rig.balance.read(8)) == Reading(42, {"running": RUNNING}, 15 + 3)


def test_pauses_are_bounded_and_rationed():
    rig = Rig(quotes=(QUOTE,))
    rig.routes = {"reserved": {"reserved_micros": 0}}
    assert (rig.balance.paused, rig.run(rig.balance.read_quietly(0)).in_flight, rig.time) == (
        False,
        0,
        0,
    )
    rig.tracker._awaited["q"] = 1
    assert (rig.run(rig.balance.read_quietly(0)).in_flight, rig.time) == (
        15,
        pytest.approx(45, abs=0.11),
    )
    rig.wait(449)
    assert (rig.run(rig.balance.read_quietly(0)), rig.pauses) == (None, 2)
    rig.wait(3)
    assert (bool(rig.run(rig.balance.read_quietly(0))), rig.pauses, rig.balance.paused) == (
        True,
        3,
        False,
    )


@pytest.mark.parametrize(
    ("before", "available", "reserved", "fallen", "requests"),
    [
        (None, [0], 0, False, 0),
        (10, [None], 0, False, 1),
        (10, [10], 0, False, 1),
        (10, [9], None, True, 3),
        (10, [9], 1, False, 3),
        (10, [9, 10], 0, False, 3),
        (1, [0, None], 0, True, 3),
    ],
)
def test_whether_the_wallet_has_lost_money(before, available, reserved, fallen, requests):
    rig = Rig(available_micros=before)
    rig.routes = {
        "available": [404 if each is None else {"available_micros": each} for each in available],
        "reserved": 404 if reserved is None else {"reserved_micros": reserved},
    }
    assert (rig.run(rig.balance.has_fallen()), len(rig.asked)) == (fallen, requests)


@pytest.mark.parametrize(
    ("others", "all_open_at_ms", "hidden"),
    [
        ([7], NOW + 24_999, True),
        ([7], NOW + 25_000, False),
        ([3, 4], 0, True),
        ([3, 3], 0, False),
        ([6, 8], 0, False),
    ],
)
def test_an_exact_balance_proves_nothing_if_undone_fills_could_make_it(
    others, all_open_at_ms, hidden
):
    fills, case = (
        [parlay(str(n), size) for n, size in enumerate(others)],
        Ending(ENDED, gone_at_ms=NOW),
    )
    exact = proof(sum(others), UNSERVED, [*fills, ENDED], [case], all_open_at_ms)
    assert (exact.gap, exact.may_hide(case)) == (0, hidden)
