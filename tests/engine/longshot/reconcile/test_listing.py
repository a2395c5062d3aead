import pytest

from quotewire import HttpReply
from quotewire._core.api import ReadFailed
from quotewire.longshot._reconcile import _listing
from tests.rig import Rig, parlay, raw


def read(version, routes, **stored):
    rig = Rig(version, **stored)
    rig.routes = routes
    return rig, rig.run(rig.lists.open_positions())


def page(*rows, **fields):
    return {"positions": list(rows), **fields}


def test_one_bad_row_costs_only_itself_but_the_list_is_not_whole():
    rows = raw("a", status="OPEN"), raw(None), raw("b", role="taker"), raw("x", position_id="c")
    _, listing = read(2, {"active": page(*rows)})
    assert [(key, row.role, row.status) for key, row in listing.rows.items()] == [
        ("a", "maker", "open"),
        ("c", "maker", "open"),
    ]
    assert (listing.staked, listing.is_whole, listing.was_read) == (15, False, True)
    assert "has no id" in listing.problem


@pytest.mark.parametrize("body", [b"[]", b'{"a":' + b"[" * 999])
def test_a_page_that_is_no_page_fails(body):
    with pytest.raises(ReadFailed):
        read(2, {"active": HttpReply(0, 200, body)})


@pytest.mark.parametrize(
    ("fields", "whole"), [({}, True), ({"partial": True}, False), ({"next_cursor": "x"}, False)]
)
def test_the_active_list_is_one_page(fields, whole):
    rig, listing = read(2, {"active": page(**fields)})
    assert (listing.is_whole, listing.staked, len(rig.asked)) == (whole, 0, 1)


def test_v2_falls_back_on_the_paged_list():
    routes = {"cursor=2": page(raw("b")), "status=open": page(raw("a"), next_cursor="2")}
    _, listing = read(2, routes)
    assert (list(listing.rows), listing.is_whole, listing.rows["a"].role) == (
        ["a", "b"],
        True,
        None,
    )


@pytest.mark.parametrize("status", [403, 404, 405])
def test_a_list_that_is_refused_is_not_served(status):
    rig, listing = read(1, {"positions": status}, booked_ids=("old",))
    assert (listing.served, listing.problem, listing.is_whole, len(rig.asked)) == (
        False,
        None,
        False,
        1,
    )


def test_a_later_page_that_is_refused_is_a_problem():
    _, listing = read(1, {"cursor": 403, "open": page(raw("a"), next_cursor="2")})
    assert (listing.served, list(listing.rows), "403" in listing.problem) == (True, ["a"], True)


@pytest.mark.parametrize(("cursors", "requests"), [("11", 2), ("123456", 3)])
def test_a_list_that_does_not_end(monkeypatch, cursors, requests):
    monkeypatch.setattr(_listing, "MAX_PAGES", 3)
    rig, listing = read(1, {"open": [page(next_cursor=each) for each in cursors]})
    assert ("does not end" in listing.problem, len(rig.asked)) == (True, requests)


def test_an_empty_list_is_believed_of_a_new_wallet_only():
    assert read(1, {"positions": page()})[1].is_whole
    rig, listing = read(1, {"positions": page()}, booked_ids=("old",))
    states = [(listing.served, bool(listing.problem))]
    for seconds in (120, 0.001):
        rig.wait(seconds)
        listing = rig.run(rig.lists.open_positions())
        states.append((listing.served, bool(listing.problem)))
    assert states == [(True, True), (True, True), (False, False)]


def test_one_fill_of_ours_in_the_history_shows_that_it_serves_makers():
    routes = {"date_desc": page(raw("old", status="won"), next_cursor="2"), "open": page()}
    rig, listing = read(1, routes, booked_ids=("old",))
    assert (listing.is_whole, list(listing.rows), len(rig.asked)) == (True, ["old"], 2)
    assert (rig.run(rig.lists.open_positions()).is_whole, len(rig.asked)) == (True, 1)


def test_neither_a_strangers_row_nor_the_active_list_shows_that():
    routes = {"active": page(raw("a")), "date_desc": page(raw("other"))}
    rig, _ = read(2, routes, fills=(parlay("a"),))
    assert not rig.run(rig.lists.history(lambda _: False)).is_whole


def test_a_position_id_cannot_change_the_route():
    rig = Rig()
    assert (rig.run(rig.lists.detail("../a?b")), rig.asked) == (None, ["positions/..%2Fa%3Fb"])
