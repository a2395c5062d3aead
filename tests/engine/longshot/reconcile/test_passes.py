"""Whole passes: their pace, their reports, and the order in which they free things."""

from types import SimpleNamespace

import pytest

from quotewire import HttpReply, events
from quotewire.longshot._caps import Caps
from quotewire.longshot._reconcile import Reconciler
from quotewire.longshot._reconcile._cap_reader import CapReader
from tests.rig import NOW, Rig, listed, parlay, raw

OLD = 120_001
YES = {"market": {"status": "RESOLVED", "resolved_outcome": "YES"}}


class Passes(Rig):
    def __init__(self, reserved=0, *rows, version=2, token="t", **stored):
        super().__init__(version, **stored)
        self.changes = []
        self.routes = {"active": {"positions": list(rows)}, "positions?": 403}
        self.reserve(reserved)
        self.reconciler = Reconciler(
            "http://sim",
            book=self.book,
            tracker=self.tracker,
            caps=Caps(),
            scheduler=self.scheduler,
            venue_time_ms=self.now_ms,
            clean=str,
            on_change=lambda: self.changes.append(self.reconciler.is_pausing),
            on_token_refused=lambda: None,
        )
        self.reconciler.logged_in(token, version)

    def reserve(self, *amounts):
        self.routes["reserved"] = [404 if n is None else {"reserved_micros": n} for n in amounts]

    def next(self):
        """Run a pass, and return its report."""
        before, self.asked = len(self.of(events.Reconciled)), []
        self.drive(lambda: self.of(events.Reconciled)[before:] and not self.reconciler._running)
        return self.of(events.Reconciled)[-1]

    @property
    def pause(self):
        return self.scheduler.deadline - self.time

    def in_flight(self, liability):
        self.book.put_quote(parlay("flying", liability))
        self.tracker._awaited["flying"] = 1


def test_a_report_gives_the_venues_own_figures():
    rig = Passes(16, raw("bet", role="taker"))
    rig.routes["available"] = {"available_micros": "7"}
    assert (rig.next(), rig.time) == (
        events.Reconciled("the venue holds 0.000001 USDC more than it lists", 7, 16, 1),
        0,
    )
    assert (rig.book.funds, len(rig.of(events.Reconciled))) == (7, 1)


def test_funds_are_not_noted_while_a_quote_is_in_doubt():
    rig = Passes(quotes=(parlay("q"),))
    rig.routes |= {"available": {"available_micros": "7"}, "profit_caps": 400}
    assert (rig.next().problem, rig.book.funds, rig.of(events.Notice)[0].kind) == (
        None,
        None,
        "read_failed",
    )


@pytest.mark.parametrize(
    ("reserved", "stored", "pause"),
    [
        (0, {}, 30),
        (1, {}, 5),
        (15, {"quotes": (parlay("q", age=239_999),)}, 5),
        (15, {"quotes": (parlay("q", age=240_000),)}, 30),
        (0, {"fills": (parlay("p", age=OLD),)}, 5),
        (15, {"fills": (parlay("p"),)}, 30),
    ],
)
def test_passes_hurry_only_while_doubt_is_fresh(reserved, stored, pause):
    rig = Passes(reserved, **stored)
    rig.next()
    assert rig.pause == pause


def test_a_fill_that_has_been_unread_for_long_no_longer_hurries_them():
    rig = Passes(fills=(parlay("p", age=OLD),))
    rig.routes["markets"] = 400
    while rig.next() and rig.pause == 5:
        assert rig.reconciler.unread_wins == 10
    assert rig.time == 240


def test_failures_slow_them_down():
    rig = Passes(token=None)
    assert [rig.next().problem and rig.pause for _ in range(7)] == [5, 10, 15, 20, 25, 30, 30]
    rig.reconciler.logged_in("t", 2)
    assert (rig.pause, rig.next().problem, rig.pause) == (0, None, 30)
    rig.routes["active"] = 401
    assert (rig.next().problem, rig.asked, rig.pause) == (
        "/v1/positions/active: HTTP 401",
        ["positions/active"],
        5,
    )


def test_the_venue_may_slow_them_further():
    rig = Passes()
    rig.wait(7)
    rig.routes["active"] = HttpReply(0, 429, retry_after="100")
    assert ("429" in rig.next().problem, rig.pause) == (True, 100)


def test_new_doubt_or_a_new_login_brings_the_next_one_forward():
    rig = Passes()
    rig.routes["reserved"] = lambda: rig.reconciler.hurry() or {"reserved_micros": 0}
    rig.next()
    assert rig.pause == 30
    for seconds, pause in ((10, 5), (1, 4)):
        rig.wait(seconds)
        rig.reconciler.hurry()
        assert rig.pause == pause
    rig.routes["reserved"] = lambda: rig.reconciler.logged_in("t", 2) or 404
    rig.next()
    assert rig.pause == 1


@pytest.mark.parametrize("stored", [False, True])
def test_unfinished_look_ups_go_on_at_once(stored):
    keys = [f"p{n}" for n in range(20)]
    fills = tuple(parlay(key, age=OLD) for key in keys if stored)
    rig = Passes(0, *(raw(key) for key in keys if not stored), fills=fills)
    rig.latency = 2
    rig.next()
    assert rig.pause == 1


@pytest.mark.parametrize(
    ("version", "active", "problem"),
    [(2, {"positions": []}, False), (2, 403, True), (1, 404, True)],
)
def test_only_v2s_own_list_can_do_without_the_balance(version, active, problem):
    rig = Passes(None, version=version, unexplained_micros=3)
    rig.routes["active"] = active
    if version == 1:
        rig.routes["positions?"] = {"positions": []}
    assert (bool(rig.next().problem), rig.book.unexplained) == (problem, 3)


@pytest.mark.parametrize("route", ["active", "reserved"])
def test_even_a_failed_rfq_waits_for_a_whole_pass(route):
    rig = Passes(quotes=(parlay("q"),))
    rig.routes |= {"/status": {"status": "failed"}, route: 400}
    assert ("400" in rig.next().problem, list(rig.book.quotes)) == (True, ["q"])


def test_what_is_proved_leaves_no_shadow():
    quotes = (
        parlay("failed"),
        parlay("cleared", age=20_000),
        parlay("won", age=20_000, ends_in=(0,), legs=("2:down",)),
    )
    rig = Passes(quotes=quotes)
    rig.routes |= {"failed/status": {"status": "failed"}, "markets/2": YES}
    rig.next()
    assert [type(event) for event in rig.events] == [events.QuoteClosed] * 3 + [events.Reconciled]


def with_a_shadow():
    rig = Passes(
        15,
        raw("p"),
        fills=(parlay("p", ends_in=(0, 999_999)),),
        quotes=(parlay("q", age=15_001, ends_in=(999_999,)),),
    )
    rig.next()
    return rig


def test_a_shadow_lasts_until_the_lists_have_caught_up():
    rig = with_a_shadow()
    while rig.book.shadows:
        assert rig.book.exposure.total == 15
        rig.next()
    assert rig.time == 120


def test_no_time_frees_a_shadow_while_the_history_fails():
    rig = with_a_shadow()
    rig.routes["positions?"] = 400
    while rig.time < 300:
        rig.next()
    assert len(rig.book.shadows) == 1


def test_a_shadow_goes_sooner_with_proof_but_not_on_a_failed_history():
    rig = with_a_shadow()
    rig.book.release("p")
    rig.reserve(0)
    rig.routes["positions?"] = 400
    assert (bool(rig.next().problem), len(rig.book.shadows)) == (True, 1)
    rig.routes["positions?"] = 403
    rig.next()
    assert (rig.book.shadows, rig.time) == ({}, 60)


def test_wins_are_booked_first_and_what_is_still_reserved_is_stored_before_either():
    fills = parlay("lost", age=OLD), parlay("won", age=OLD, legs=("1:down",))
    rig = Passes(4, fills=fills)
    rig.routes["markets/1"] = YES
    rig.next()
    first, won, lost, last = rig.events
    assert (first.unexplained_micros, won.id, lost.id, last.unexplained_micros) == (
        4,
        "won",
        "lost",
        4,
    )
    assert (rig.reconciler.unread_wins, rig.reconciler._endings.cases) == (0, {})


def test_nothing_is_stored_early_if_nothing_more_is_unexplained():
    rig = Passes(fills=(parlay("lost", age=OLD),))
    rig.routes["markets/1"] = YES
    rig.next()
    assert [type(event) for event in rig.events] == [events.Settled, events.Reconciled]


@pytest.mark.parametrize(("profit", "at_ms"), [("up", NOW), ("down", NOW - 9)])
def test_only_a_lost_event_is_taken_to_be_todays(profit, at_ms):
    rig = Passes(fills=(parlay("p", age=OLD, ends_in=(None,), legs=(f"1:{profit}",)),))
    rig.routes["markets/1"] = {"market": YES["market"] | {"resolution_time_ms": NOW - 9}}
    rig.next()
    assert rig.of(events.Settled)[0].at_ms == at_ms


@pytest.mark.parametrize(
    ("ends_in", "unread"), [(1, 0), (0, 10), (-119_999, 10), (-120_000, 0), (None, 0)]
)
def test_a_fill_that_has_just_ended_may_yet_be_a_win(ends_in, unread):
    rig = Passes(15, version=1, fills=(parlay("p", ends_in=(ends_in,)),))
    assert rig.reconciler.unread_wins == 0
    rig.next()
    assert rig.reconciler.unread_wins == unread


@pytest.mark.parametrize(
    ("ends_in", "reserved", "gone"), [(0, 14, True), (0, 15, False), (1, 0, False)]
)
@pytest.mark.parametrize("kind", ["fills", "quotes"])
def test_with_no_list_the_balance_says_what_is_gone(kind, ends_in, reserved, gone):
    other = parlay("other", 1, ends_in=(10**9,))
    stored = {"fills": (other,)}
    stored[kind] = (*stored.get(kind, ()), parlay("p", age=OLD, ends_in=(ends_in,)))
    rig = Passes(reserved + 1 if reserved else 0, version=1, **stored)
    rig.next()
    cases = rig.reconciler._endings.cases | rig.reconciler._suspects
    assert cases["p"].gone is gone


@pytest.mark.parametrize(("reserved", "profits"), [(15, []), (0, [-15])])
def test_a_quote_that_may_have_lost_is_not_settled_while_the_balance_could_hold_it(
    reserved, profits
):
    rig = Passes(reserved, quotes=(parlay("q", age=OLD, ends_in=(-1,)),))
    rig.routes |= {"active": 404, "markets/1": YES}
    rig.next()
    assert [each.profit_micros for each in rig.of(events.Settled)] == profits
    assert rig.book.exposure.total == reserved


@pytest.mark.parametrize("kind", ["fills", "quotes"])
@pytest.mark.parametrize(("reserved", "kept"), [(75, True), (65, False)])
def test_with_no_list_only_an_exact_balance_frees_what_may_be_in_dispute(kind, reserved, kept):
    stored = {"fills": (parlay("maybe undone", 65, ends_in=(10**9,), legs=("9:up",)),)}
    stored[kind] = (*stored.get(kind, ()), parlay("p", 75, age=OLD, ends_in=(-1,)))
    rig = Passes(reserved, **stored)
    rig.routes |= {"active": 404, "markets/1": {"market": {"status": "DISPUTED"}}}
    while rig.time < 200:
        rig.next()
    assert ("p" in rig.book.fills | rig.book.quotes) is kept


def test_losses_are_unread_after_ten_minutes_with_no_word():
    ends = {"due": -600_001, "not yet": -600_000, "event": None}
    fills = tuple(
        parlay(key, 10**n, ends_in=(end,), age=700_000) for n, (key, end) in enumerate(ends.items())
    )
    rig = Passes(0, raw("due"), fills=fills, quotes=(parlay("q", 1000, ends_in=(-600_001,)),))
    assert rig.reconciler.unread_losses() == 1101
    rig.book.close("q", "test")
    rig.routes["markets"] = 400
    rig.next()
    seen = [rig.reconciler.unread_losses()]
    for seconds in (600, 0.001):
        rig.wait(seconds)
        seen.append(rig.reconciler.unread_losses())
    assert seen == [100, 110, 111]


def test_a_balance_that_holds_every_fill_is_word_of_them_all():
    rig = Passes(15, version=1, fills=(parlay("p", ends_in=(-(10**6),)),))
    rig.next()
    seen = []
    for seconds in (600, 0.001):
        rig.wait(seconds)
        seen.append(rig.reconciler.unread_losses())
    assert seen == [0, 15]


@pytest.mark.parametrize(("reserved", "pauses"), [(0, False), (1, True), (15, True), (16, False)])
def test_it_pauses_only_if_quotes_in_flight_could_be_the_whole_gap(reserved, pauses):
    rig = Passes(reserved)
    rig.in_flight(15)
    rig.next()
    assert (any(rig.changes), rig.book.unexplained) == (pauses, reserved)


@pytest.mark.parametrize(
    ("seconds", "doubt", "pauses"),
    [(299, None, False), (300, None, True), (0, "quote", True), (0, "fill", True)],
)
def test_at_ease_it_does_not_pause_within_five_minutes_of_a_balance(seconds, doubt, pauses):
    rig = Passes()
    rig.next()
    rig.wait(seconds)
    rig.in_flight(15)
    rig.reserve(15, 0)
    if doubt == "quote":
        rig.book.put_quote(parlay("q", 1, ends_in=(10**9,), age=-(10**9)))
        rig.book.doubt("q")
    elif doubt:
        rig.book.fill(parlay("p", age=OLD))
        rig.routes["markets/1"] = YES
    assert (rig.next().problem, any(rig.changes), rig.book.unexplained) == (None, pauses, 0)


def test_a_history_that_fails_is_given_two_hours_of_good_lists():
    rig = Passes(quotes=(parlay("q", age=OLD, ends_in=(0,)),))
    rig.routes |= {"positions?": 400, "markets/1": YES}
    rig.next()
    for seconds, active in ((7200, 400), (100, {"positions": []}), (7200, {"positions": []})):
        rig.routes["active"] = active
        rig.wait(seconds)
        assert (bool(rig.next().problem), list(rig.book.quotes)) == (True, ["q"])
    rig.next()
    assert rig.of(events.Settled)[0].estimated


def test_caps_are_read_every_25_s_and_each_category_once():
    rig, caps = Rig(), Caps()
    overrides = [{"market_type": "Sports", "max_profit_micros": 1}]
    rig.routes = {
        "profit_caps": {"overrides": overrides},
        "markets/1": {"market": {"market_type": "SPORTS"}},
        "markets/2": {"market": {}},
    }
    reader, asked = CapReader(rig.api, caps), []
    caps.uncategorised = dict.fromkeys((1, 2, 3))
    for seconds in (0, 24, 1):
        rig.wait(seconds)
        rig.run(reader.update())
        asked.append(len(rig.asked))
    assert (asked, caps._categories, caps.sure_liability) == ([4, 0, 1], {1: "sports"}, 1)
    rig.api.version = 1
    rig.wait(25)
    rig.run(reader.update())
    assert rig.asked == ["mm/max_payouts"]


@pytest.mark.parametrize(("age", "lasts"), [(15_001, True), (10 * OLD, False)])
def test_a_shadow_that_is_not_proved_gone_waits_for_the_lag(age, lasts):
    rig = Passes(quotes=(parlay("q", age=age),))
    shadow = rig.book.close_but_shadow("q", "reconciled")
    rig.reconciler._auctions.over_at_ms[shadow.id] = NOW - age
    proof = SimpleNamespace(
        clears=lambda *_: False, is_not_open=lambda _: True, may_add_up_by_chance=False
    )
    rig.reconciler._drop_shadows(proof, listed())
    assert bool(rig.book.shadows) == lasts
