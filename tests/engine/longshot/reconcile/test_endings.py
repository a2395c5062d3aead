"""What is gathered about a fill that is no longer listed, and the verdict on it."""

import pytest
from msgspec import structs, to_builtins

from quotewire.longshot._reconcile._endings import FEW, Ending, Endings
from quotewire.longshot._reconcile._outcomes import Outcomes, Ruling
from quotewire.longshot._reconcile._verdict import final_verdict
from tests.rig import NOW, Rig, listed, parlay, raw, row

OLD = 120_001


class Case(Rig):
    def __init__(self, *fills, version=2, **stored):
        super().__init__(version, fills=fills, **stored)
        self.endings = Endings(self.api, self.lists, self.book, self.adopter)

    def note(self, *rows, **fields):
        self.listing = listed(*rows, began_ms=self.now_ms(), **fields)
        self.run(self.endings.note_listing(list(self.book.fills.values()), self.listing))
        return self.endings.cases

    def rows(self, *sought):
        return self.run(self.endings.read_rows(self.listing, list(sought)))

    def judge(self, *suspects):
        self.run(self.endings.judge(list(suspects)))
        return next(iter(self.endings.cases.values()), None)


def market(status="RESOLVED", outcome="YES", **fields):
    return {"market": {"status": status, "resolved_outcome": outcome, **fields}}


def resolutions(*rows):
    return {
        "resolutions": [
            dict(zip(("market_id", "outcome", "resolved_at_ms"), r, strict=False)) for r in rows
        ]
    }


def history(*rows, **fields):
    return {"positions": list(rows), **fields}


def astuple(verdict):
    return verdict and structs.astuple(verdict)


@pytest.mark.parametrize(
    ("legs", "status", "estimated", "expected"),
    [
        ({"won"}, "", False, ("lost", -15, False)),
        ({"won"}, "", True, ("lost", -15, True)),
        ({"won", "lost"}, "", False, ("won", 10, False)),
        ({"lost"}, "", True, ("won", 0, True)),
        ({"lost", None}, "", False, None),
        ({"lost", None}, "won", False, ("won", 10, False)),
        ({"won", None}, "lost", False, None),
        ({"won"}, "cancelled", False, ("voided", 0, False)),
        ({"voided"}, "", False, ("voided", 0, False)),
        ({"voided", "lost"}, "", False, ("voided", 0, True)),
        ({"voided", "won"}, "won", False, ("lost", -15, True)),
    ],
)
def test_verdicts(legs, status, estimated, expected):
    assert astuple(final_verdict(parlay("p", estimated=estimated), legs, status)) == expected


def test_a_fill_is_gone_when_a_whole_list_would_have_shown_it():
    rig = Case(parlay("seen"), parlay("young", age=OLD - 1), parlay("old", age=OLD), parlay("over"))
    assert not any(case.gone for case in rig.note(row("seen"), problem="partial").values())
    cases = rig.note(row("over", status="won"))
    assert [key for key, case in cases.items() if case.gone] == ["seen", "old", "over"]
    rig.wait(1)
    assert (rig.note()["old"].gone_at_ms, list(rig.note(row("old")))) == (
        NOW,
        ["seen", "young", "over"],
    )


def test_a_row_is_waited_for_through_40_passes_that_read_the_list():
    rig = Case(parlay("p", age=OLD), parlay("young"), parlay("assumed:q"))
    for _ in range(41):
        rig.note()
        cases = rig.note(problem="down", was_read=False)
    assert [case.awaits_its_row for case in cases.values()] == [True, True, False]
    assert [case.awaits_its_row for case in rig.note().values()] == [False, True, False]
    assert not rig.note(served=False)["young"].awaits_its_row


@pytest.mark.parametrize(("count", "details"), [(FEW, FEW), (FEW + 1, 0)])
def test_few_rows_are_read_singly_and_many_by_the_page(count, details):
    rig = Case(*(parlay(f"p{n}") for n in range(count)))
    rig.note()
    rig.rows()
    assert len(rig.asked) == details + 1


def test_nothing_is_asked_that_cannot_be_answered():
    rig = Case(parlay("over"), parlay("assumed:q"))
    rig.note(row("over", status="won"))
    assert (rig.rows(), rig.asked) == (None, [])
    rig = Case(parlay("running"), parlay("ended", ends_in=(0,)))
    rig.note(served=False)
    assert (rig.rows(parlay("q")), rig.asked) == (rig.listing, ["positions/ended"])


@pytest.mark.parametrize(
    ("fills", "sought", "pages"),
    [
        ([parlay("a", age=999_999)], [], 1),
        ([parlay("z", age=1000)], [], 3),
        ([], [parlay("q", age=999)], 2),
        ([], [parlay("q", age=1000)], 3),
        ([parlay("a")], [parlay("q", age=1000)], 3),
        ([parlay("unnamed:1", age=1000, ends_in=(1, 2))], [], 3),
    ],
)
def test_the_history_is_read_only_as_far_back_as_needed(fills, sought, pages):
    rig = Case(*fills, booked_ids=tuple("abcd"))
    ages = dict(zip("abcd", (0, 121_000, 121_001, 9_999_999), strict=True))
    rig.routes = {
        "date_desc": [
            history(raw(key, status="won", created_at_ms=NOW - age), next_cursor=key)
            for key, age in ages.items()
        ]
    }
    rig.note()
    assert rig.rows(*sought).is_whole
    assert sum("date_desc" in url for url in rig.asked) == pages


@pytest.mark.parametrize(("age", "found"), [(120_000, True), (120_001, False)])
def test_a_fill_in_the_history_is_booked_if_it_is_recent_enough_to_be_the_quotes(age, found):
    rig = Case(quotes=(quote := parlay("q"),))
    rig.routes = {
        "date_desc": history(to_builtins(row("p", status="won", created_at_ms=NOW - age)))
    }
    rig.note()
    rig.rows(quote)
    assert [(case.gone, case.detail_due) for case in rig.endings.cases.values()] == [
        (True, False)
    ] * found


def test_a_past_row_that_cannot_be_told_apart_spoils_the_history():
    rig = Case()
    rig.routes = {"date_desc": history(raw("p"))}
    rig.note()
    assert "legs cannot be read" in rig.rows(parlay("q", 3)).problem


@pytest.mark.parametrize("route", ["positions/p", "date_desc"])
def test_the_venues_word_that_it_is_open_beats_its_absence_from_the_list(route):
    rig = Case(parlay("p", age=OLD))
    rig.routes = {route: raw("p") if "/" in route else history(raw("p"))}
    rig.note()
    rig.rows()
    case = rig.endings.cases["p"]
    assert (case.gone, case.open_at_ms, case.row) == (False, NOW, None)


def test_a_fill_that_is_listed_as_open_gets_no_case_from_the_history():
    rig = Case(parlay("p"))
    rig.routes = {"date_desc": history(raw("p", status="won"))}
    rig.note(row("p"))
    rig.rows(parlay("q"))
    assert rig.endings.cases == {}


@pytest.mark.parametrize(
    ("age", "detail", "page", "awaits"),
    [
        (OLD - 1, 404, history(raw("old")), True),
        (OLD - 1, 403, 403, False),
        (OLD, 404, history(partial=True), False),
        (OLD, 500, history(raw("old")), False),
        (OLD, 500, history(partial=True), True),
    ],
)
def test_when_the_venue_has_said_that_it_has_no_row(age, detail, page, awaits):
    rig = Case(parlay("p", age=age), booked_ids=("old",))
    rig.routes = {"positions/p": detail, "date_desc": page}
    rig.note(problem="partial")
    rig.rows()
    assert rig.endings.cases["p"].awaits_its_row is awaits
    assert bool(rig.endings.problem) is (detail == 500)


def test_a_row_with_legs_is_kept_and_completes_its_fill():
    rig = Case(parlay("p", estimated=True))
    rig.note(row("p", 6, 10, ("won",), status="won"))
    rig.note(row("p", legs=None, status="lost"))
    assert (astuple(rig.judge().verdict), rig.asked) == (("lost", -6, False), ["markets/1"])


@pytest.mark.parametrize(
    ("ruling", "said", "name", "expected"),
    [
        (market(outcome="NO"), "won", "1:up", ("won", 10, False)),
        (market(outcome="NO"), "lost", "1:down", ("lost", -15, False)),
        (market("VOIDED"), "won", "1:up", ("voided", 0, False)),
        (market(), "won", "1:sideways", None),
        (404, "LOST", "1:up", ("won", 10, False)),
        (404, "pending", "1:up", None),
        (404, None, "1:up", None),
    ],
)
def test_a_public_ruling_comes_before_a_rows_legs(ruling, said, name, expected):
    rig = Case(parlay("p", legs=(name,)))
    rig.routes = {"markets/1": ruling}
    rig.note(row("p", legs=(said,), status="won"))
    assert astuple(rig.judge().verdict) == expected


def test_markets_are_looked_up_once_and_only_when_they_may_have_ended():
    rig = Case(parlay("a", ends_in=(0, 1)), parlay("b", ends_in=(1, 1, 1)), parlay("released"))
    rig.note(served=False)
    rig.book.release("released")
    rig.routes = {"resolutions": resolutions((1, "yes", 5), (7, "NO")), "markets/2": market()}
    assert (rig.judge().verdict, len(rig.asked), len(rig.endings.cases)) == (None, 1, 2)
    rig.wait(1)
    assert astuple(rig.judge().verdict) == ("lost", -15, False)
    assert rig.asked[1:] == ["markets/2", "markets/3"]
    rig.wait(1)
    assert (rig.judge().verdict_at_ms, rig.asked[1:]) == (NOW + 1000, ["markets/3"])


@pytest.mark.parametrize("public", [market(outcome="NO"), 404])
def test_a_detail_is_read_where_it_can_still_add_something(public):
    rig = Case(parlay("p", age=OLD))
    rig.routes = {"markets/1": public, "positions/p": raw("x", status="cancelled")}
    rig.note()
    assert astuple(rig.judge().verdict) == ("voided", 0, False)
    rig.judge()
    assert "positions/p" not in rig.asked


def guess(first, second, ends_in=(-9, -9), waited=40.001, detail=403):
    rig = Case(parlay("p", age=OLD, ends_in=ends_in))
    rig.routes = {"markets/1": first, "markets/2": second, "positions/p": detail}
    rig.note()
    rig.wait(waited)
    rig.routes = {part: HALF_DOWN if each == 500 else each for part, each in rig.routes.items()}
    return astuple(rig.endings.best_guess(rig.judge()))


HALF_DOWN = 400  # fails at once, so that no time passes


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ((market(), 404), ("lost", -15, True)),
        ((market(), 404, (-9, 999_999)), ("voided", 0, True)),
        ((market(), market("DISPUTED")), ("voided", 0, True)),
        ((market(outcome="NO"), market("OPEN")), ("won", 10, False)),
        ((market(outcome="NO"), 404), ("voided", 0, True)),
        ((market(), 404, (-9, -9), 40), None),
        ((market(), 500, (-9, -9), 7199.999), None),
        ((market(), 500, (-9, -9), 7200), ("lost", -15, True)),
        ((market(), 404, (-9, -9), 50, 500), None),
    ],
)
def test_the_best_guess_at_a_fill_that_is_gone(options, expected):
    assert guess(*options) == expected


def test_there_is_no_guess_at_one_that_is_not():
    assert Case().endings.best_guess(Ending(parlay("p"))) is None


def test_a_voided_leg_keeps_an_early_win_an_estimate():
    rig = Case(parlay("p", age=OLD, ends_in=(-9, -9, 9)))
    rig.routes = {"s/1": market(outcome="NO"), "s/2": market("VOIDED"), "s/3": market("OPEN")}
    rig.note()
    rig.wait(41)
    assert astuple(rig.endings.best_guess(rig.judge())) == ("voided", 0, True)


@pytest.mark.parametrize(
    ("ends_in", "ruled", "fields", "is_loss", "expected"),
    [
        (-50, -40, {"row": row("p", resolved_at_ms=NOW - 70)}, True, -70),
        (-50, -40, {"row": row("p", resolved_at_ms=NOW + 70)}, True, 0),
        (-50, -40, {"row": row("p")}, True, -40),
        (-50, None, {}, True, -50),
        (-50, -40, {"open_at_ms": NOW - 30}, True, -30),
        (50, None, {}, False, 0),
        (None, -40, {}, False, -40),
        (None, -40, {}, True, 0),
        (None, -40, {"open_at_ms": NOW - 90}, True, -40),
        (None, None, {"open_at_ms": NOW - 90}, False, 0),
    ],
)
def test_when_a_fill_ended(ends_in, ruled, fields, is_loss, expected):
    endings = Case().endings
    endings._outcomes.rulings = {} if ruled is None else {"1": Ruling("up", NOW + ruled)}
    case = Ending(parlay("p", ends_in=(ends_in,)), **fields)
    assert endings.ended_at_ms(case, is_loss=is_loss) - NOW == expected


@pytest.mark.parametrize(("route", "fills"), [("positions/", 1), ("markets/", 20)])
def test_look_ups_that_run_out_of_time_say_so(route, fills):
    rig = Case(*(parlay(f"p{n}", age=OLD, legs=(f"{n % fills}:up",)) for n in range(20)))
    rig.note(*[row(f"p{n}", status="won") for n in range(20) if fills > 1])
    rig.latency = 1
    assert not rig.endings.cut_short
    rig.judge()
    assert (rig.endings.cut_short, sum(route in url for url in rig.asked)) == (True, 16)


# Public outcomes.


def look_up(routes, *due, version=2):
    rig = Rig(version)
    rig.routes, outcomes = routes, Outcomes(rig.api)
    rig.run(outcomes.look_up(list(due), []))
    return rig, outcomes


@pytest.mark.parametrize(
    ("reply", "ruling", "undecided"),
    [
        (market(resolution_time_ms=5), ("up", 5), False),
        (market(None, "no"), ("down", 0), False),
        (market("voided", None, resolution_time_ms=5), ("voided", 5), False),
        (market("VOIDED"), ("voided", 0), False),
        (market("DISPUTED"), None, True),
        (market(outcome=None), None, False),
    ],
)
def test_a_markets_ruling(reply, ruling, undecided):
    _, outcomes = look_up({"markets/1": reply}, parlay("p"))
    assert (astuple(outcomes.rulings.get("1")), "1" in outcomes.undecided) == (ruling, undecided)


def test_v1_asks_singly_only_about_events():
    routes = {"resolutions": resolutions((1, "YES", 5), (2, "NO"), (3, None), (9, "YES"))}
    rig, outcomes = look_up(routes, parlay("p", ends_in=(0, 0, 0, None)), version=1)
    assert outcomes.rulings == {"1": Ruling("up", 5), "2": Ruling("down", 0)}
    assert rig.asked == ["mm/recent_resolutions?asset=BTC&duration_secs=60&limit=50", "markets/4"]
    assert (outcomes.answered_at_ms["3"], outcomes.answered_at_ms["4"]) == (NOW, NOW)


@pytest.mark.parametrize(
    ("version", "single", "answered"), [(1, 404, False), (2, 404, False), (2, market("OPEN"), True)]
)
def test_a_market_is_not_answered_for_while_its_series_fails(version, single, answered):
    routes = {"resolutions": 400, "markets/1": single}
    _, outcomes = look_up(routes, parlay("p", ends_in=(0,)), version=version)
    assert (outcomes.answered_at_ms, "400" in outcomes.problem) == ({"1": NOW * answered}, True)


def test_each_route_is_given_up_after_three_failures_in_a_pass():
    old = parlay("p", ends_in=(0,) * 5, windows=())
    rig, outcomes = look_up({"/v1/": 400}, old)
    assert [url[:2] for url in rig.asked] == ["mm"] * 3 + ["ma"] * 3
    rig.routes = {}
    rig.run(outcomes.look_up([old], []))
    assert (len(rig.asked), rig.asked[6], outcomes.problem) == (6 + 5, "markets/4", None)
