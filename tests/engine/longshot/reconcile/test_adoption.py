from decimal import Decimal

import pytest
from msgspec import structs, to_builtins

from quotewire import events
from quotewire.longshot._reconcile._listing import RowLeg
from tests.rig import NOW, Rig, parlay, row


def adopt(*rows, routes=None, **stored):
    rig = Rig(**stored)
    rig.routes = routes or {}
    rig.run(rig.adopter.adopt_open(list(rows)))
    return rig


def terms(fill):
    return fill.liability_micros, fill.size * 10**6, fill.price


def test_a_strangers_row_is_booked_as_it_stands():
    stranger = row("p", role="maker", taker_address="0xAB", created_at_ms=NOW - 5)
    stranger.legs += [
        RowLeg(2, "DOWN", None, "eth", 300, NOW + 7),
        RowLeg(3, "up", None, "BTC", 60, NOW),
    ]
    rig = adopt(stranger)
    fill = rig.book.fills["p"]
    assert (terms(fill), fill.at_ms, fill.taker, rig.asked) == ((15, 10, 2.5), NOW - 5, "0xab", [])
    assert (fill.legs, fill.assets) == (("1:up", "2:down", "3:up"), ("BTC", "ETH"))
    assert (fill.windows[1], fill.ends_at_ms) == (f"ETH 300 {NOW + 7}", NOW + 300_007)


@pytest.mark.parametrize("leg", [("DOGE", 60, NOW), ("BTC", None, NOW), ("BTC", 60, None)])
def test_a_leg_with_no_window_has_no_known_end(leg):
    odd = row("p", created_at_ms=NOW + 999)
    odd.legs.append(RowLeg(2, "up", None, *leg))
    fill = adopt(odd).book.fills["p"]
    assert (fill.windows[1], fill.ends_at_ms, fill.assets, fill.at_ms) == ("", None, ("BTC",), NOW)


@pytest.mark.parametrize("payout", [15, 14])
def test_a_row_with_no_stake_has_no_odds(payout):
    assert terms(adopt(row("p", 15, payout, role="maker")).book.fills["p"]) == (15, 0, 0)


def test_what_is_booked_or_over_is_left_alone():
    stored = {"fills": (parlay("held"),), "booked_ids": ("settled",)}
    rig = adopt(row("held", 1), row("settled"), row("over", status="won"), **stored)
    assert (rig.events, rig.asked) == ([], [])


@pytest.mark.parametrize("legs", [("pending",), None])
@pytest.mark.parametrize(("wager", "payout"), [(15, 25), (10, 25), (6, 10), (4, 10)])
def test_a_row_is_read_from_the_side_that_fits_our_odds(wager, payout, legs):
    rig = adopt(row("p", wager, payout, legs), quotes=(parlay("q", payout * 3 // 5, taker="0xa"),))
    fill = rig.book.fills["p"]
    assert (terms(fill), fill.taker) == ((payout * 3 // 5, payout * 2 // 5, 2.5), "0xa")
    assert (fill.request_id, list(rig.book.quotes)) == (("q", []) if legs else ("", ["q"]))


def test_the_side_is_learnt_from_our_own_fills_and_never_applied_to_a_row_with_a_role():
    rig = adopt(
        row("ours", 10), row("p", 2, 12), row("r", 2, 12, role="maker"), fills=(parlay("ours"),)
    )
    assert ([terms(rig.book.fills[key])[0] for key in "pr"], rig.asked) == ([10, 2], [])


def test_a_row_with_a_role_teaches_nothing():
    rig = adopt(row("ours", 10, role="maker"), row("p", 2, 12), fills=(parlay("ours"),))
    assert terms(rig.book.fills["p"])[0] == 2


def test_a_fill_that_was_itself_adopted_teaches_nothing():
    rig = adopt(row("old", 10), row("p", 2, 12), fills=(parlay("old", request_id=""),))
    assert terms(rig.book.fills["p"])[0] == 2


@pytest.mark.parametrize(("reserved", "liability"), [(20, 10), (4, 2), (5, 2), (None, 2)])
def test_or_from_the_balance(reserved, liability):
    routes = {"reserved": 500 if reserved is None else {"reserved_micros": reserved}}
    rig = adopt(row("a", 2, 12), row("b", 2, 12), routes=routes)
    assert terms(rig.book.fills["a"])[0] == liability


def test_a_balance_that_fits_neither_side_leaves_the_question_open():
    rig = adopt(row("a", 2, 12), routes={"reserved": {"reserved_micros": 5}})
    rig.routes["reserved"] = {"reserved_micros": 20}
    rig.run(rig.adopter.adopt_open([row("a", 2, 12), row("b", 2, 12)]))
    assert terms(rig.book.fills["b"])[0] == 10


def test_the_side_that_a_later_row_shows_applies_to_an_earlier_one():
    stranger = row("a", 2, 12, legs=("pending", "pending"))
    rig = adopt(stranger, row("b", 10), quotes=(parlay("q"),))
    assert terms(rig.book.fills["a"])[0] == 10


@pytest.mark.parametrize("quote", [parlay("q", 30, price=Decimal(3)), parlay("q", 12)])
def test_a_row_at_other_odds_or_over_our_size_does_not_take_a_quotes_place(quote):
    assert list(adopt(row("p", role="maker"), quotes=(quote,)).book.quotes) == ["q"]


def test_a_part_of_one_quote_takes_its_place_and_so_does_a_shadows_fill():
    rig = Rig(quotes=(parlay("q", 30, quote_id="theirs"), parlay("small", 9)))
    rig.book.close_but_shadow("q", "test")
    rig.run(rig.adopter.adopt_open([row("p")]))
    filled = rig.of(events.Filled)[0]
    assert (terms(filled.fill), filled.fill.quote_id, filled.closes) == (
        (15, 10, 2.5),
        "theirs",
        "shadow:q",
    )
    assert (list(rig.book.quotes), rig.book.shadows) == (["small"], {})


@pytest.mark.parametrize(
    ("ours", "named", "role", "expected"),
    [
        (["0xa", "0xb"], None, None, ("", ("0xa", "0xb"))),
        (["0xa", "0xa"], None, None, ("0xa", ())),
        (["0xa", "0xb"], "0xa", "maker", ("0xa", ())),
        (["0xb"], "0xa", "maker", ("0xa", ())),
        (["0xa", ""], "0xa", "maker", ("0xa", ("", "0xa"))),
        ([], None, "maker", ("", ())),
        ([], None, None, ("", ("*",))),
    ],
)
def test_whose_bet_it_was(ours, named, role, expected):
    quotes = tuple(parlay(f"q{n}", taker=taker) for n, taker in enumerate(ours))
    fill = adopt(row("p", taker_address=named, role=role), quotes=quotes).book.fills["p"]
    assert (fill.taker, fill.possible_takers) == expected


@pytest.mark.parametrize(("liability", "takers"), [(10, ()), (9, ("*",))])
def test_a_quote_at_other_odds_still_names_the_taker_if_it_is_large_enough(liability, takers):
    rig = adopt(row("p"), quotes=(parlay("q", liability, price=Decimal(7), taker="0xa"),))
    assert (rig.book.fills["p"].possible_takers, list(rig.book.quotes)) == (takers, ["q"])


def test_a_quote_names_one_position_only():
    rig = adopt(row("a"), row("b"), quotes=(parlay("q"),))
    assert [event.closes for event in rig.of(events.Filled)] == ["q", None]


def test_an_unnamed_fill_gets_its_id_and_an_estimated_one_its_terms():
    bare = parlay("unnamed:1", 1, ends_in=(), estimated=True, size=Decimal(0))
    rig = adopt(row("a", 6, 10), row("b"), fills=(parlay("a", estimated=True), bare))
    assert [
        (key, terms(fill), fill.estimated, fill.legs) for key, fill in rig.book.fills.items()
    ] == [
        ("a", (6, 4, 2.5), False, ("1:up",)),
        ("b", (15, 10, 2.5), False, ("1:up",)),
    ]


def test_known_terms_and_legs_are_not_overwritten():
    stored = (
        parlay("a", 3, ends_in=()),
        parlay("b", ends_in=(1, 2), estimated=True),
        parlay("c", ends_in=()),
    )
    rig = adopt(row("a"), row("b"), row("c", legs=None), fills=stored)
    fills = rig.book.fills
    assert (terms(fills["a"])[0], len(fills["a"].legs), len(fills["b"].legs)) == (3, 1, 2)
    assert [event.id for event in rig.of(events.FillAmended)] == ["a", "b"]
    rig.adopter.complete(row("c"))
    rig.adopter.complete(row("other"))
    assert (fills["c"].legs, "other" in fills) == (("1:up",), False)


def test_legs_are_read_singly_until_that_fails():
    routes = {"positions/a": to_builtins(row("a")), "positions/b": 500}
    rig = adopt(*(row(key, legs=None, role="maker") for key in "abc"), routes=routes)
    assert [len(fill.legs) for fill in rig.book.fills.values()] == [1, 0, 0]
    assert "positions/c" not in rig.asked


def test_a_result_that_comes_meanwhile_is_not_booked_over():
    rig = Rig(quotes=(parlay("q"),))
    rig.routes = {"positions/p": lambda: rig.book.fill(parlay("p", 3)) and 404}
    assert rig.run(rig.adopter.adopt_past([row("p", legs=None)]))
    assert terms(rig.book.fills["p"])[0] == 3


def test_of_the_past_only_what_our_quotes_explain_is_booked():
    rig = Rig(quotes=(parlay("q"),), booked_ids=("settled",))
    stranger = structs.replace(row("stranger"), legs=[RowLeg(9, "up")])
    rig.routes = {"stranger": to_builtins(stranger)}

    def past():
        return [row("settled", legs=None), row("stranger", 1, 2, None), row("p", status="won")]

    assert (rig.run(rig.adopter.adopt_past(past())), list(rig.book.fills)) == (True, ["p"])
    assert (rig.run(rig.adopter.adopt_past(past())), rig.asked) == (True, [])
    assert not rig.run(rig.adopter.adopt_past([row("unreadable", legs=None)]))
