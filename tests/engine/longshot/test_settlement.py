"""Profit comes from public outcomes and our own terms, and reconciliation keeps making progress."""

import json

import pytest
from msgspec import structs

from quotewire import HttpReply, Snapshot, events
from quotewire._core.api import ITEMS_PER_SLICE
from tests.scene import NOON_MS, Scene

both_versions = pytest.mark.parametrize("version", [1, 2])


def ok(body):
    return HttpReply(0, 200, json.dumps(body).encode())


@both_versions
@pytest.mark.parametrize("history", ["everyone", "forbidden", "omitted"])
@pytest.mark.parametrize("takers_view", [False, True])
def test_three_bets_won_and_one_lost_make_15(version, history, takers_view):
    scene = Scene(version, limits={"daily_loss": 20}, history=history, takers_view=takers_view)
    for way in ("up", "down", "down", "down"):
        scene.bet((scene.market(), way))
    scene.run(1500)
    assert sorted(scene.settled) == [(-15, False)] + [(10, False)] * 3
    assert (scene.counted, scene.of(events.Halted)) == (0, [])
    assert {
        NOON_MS + 300_000 <= s.at_ms <= NOON_MS + 302_000 for s in scene.of(events.Settled)
    } == {True}


@pytest.mark.parametrize(("version", "booked"), [(1, (-15, True)), (2, (10, False))])
def test_an_event_fill_is_freed_although_the_history_is_for_takers(version, booked):
    scene = Scene(version, history="forbidden")
    scene.bet((scene.event(), "down"))
    scene.run(55)
    assert scene.counted == 15
    scene.run(100)
    assert (scene.counted, scene.settled) == (0, [booked])


@both_versions
@pytest.mark.parametrize("way", ["up", "down"])
def test_the_winner_is_never_taken_from_a_rows_sign(version, way):
    scene = Scene(version, takers_view=True)
    scene.broken = {"/v1/markets/": 404, "recent_resolutions": 404, "positions/": 404}
    scene.bet((scene.market(), way))
    scene.run(500)
    assert (scene.counted, scene.settled) == (0, [(-15, True)])


@both_versions
@pytest.mark.parametrize(
    ("rule", "other_way", "booked"),
    [
        ("wins", "up", (-15, True)),
        ("loses", "up", (-15, True)),
        ("refunds", "up", (0, False)),
        ("wins", "down", (10, False)),
    ],
)
def test_a_voided_leg_is_booked_at_the_worst_case(version, rule, other_way, booked):
    scene = Scene(version, voided_leg=rule)
    scene.rule(voided := scene.market("ETH"), "voided")
    scene.bet((scene.market(), other_way), (voided, "up"))
    scene.run(400)
    assert (scene.counted, scene.settled) == (0, [booked])


@pytest.mark.parametrize(
    ("legs", "booked"), [("v", (0, False)), ("vl", (0, True)), ("vw", (-15, True))]
)
def test_a_voided_leg_with_no_history(legs, booked):
    scene = Scene(2, history="forbidden", voided_leg="wins")
    scene.rule(voided := scene.market("ETH"), "voided")
    known = {"v": (voided, "up"), "l": (scene.market(), "down"), "w": (scene.market(), "up")}
    scene.bet(*map(known.get, legs))
    scene.run(400)
    assert scene.settled == [booked]


@pytest.mark.parametrize(
    ("version", "history"), [(1, "everyone"), (2, "everyone"), (2, "forbidden")]
)
@pytest.mark.parametrize("early", [False, True])
def test_a_parlay_counts_until_the_venue_ends_it(version, history, early):
    scene = Scene(version, history=history, settles_early=early)
    scene.bet((scene.market(seconds=60), "down"), (scene.market(seconds=900), "up"))
    scene.run(850)
    assert scene.counted == (0 if early else 15)
    scene.run(100)
    assert scene.settled == [(10, False)]


@both_versions
def test_a_cancelled_position_is_not_settled_by_its_market(version):
    scene = Scene(version, undone=1)
    scene.broken = {"date_desc": 503, "positions/": 503, "active": 503, "status=open": 503}
    scene.bet()
    scene.run(400)
    scene.broken = {"date_desc": 503, "/positions/": 503, "active": 503}
    scene.run(40)
    assert scene.settled == []
    scene.broken = {}
    scene.run(40)
    assert scene.settled == [(0, False)]


def test_a_disputed_outcome_is_not_final():
    scene = Scene(2, history="forbidden")
    scene.bet()
    market = {"status": "DISPUTED", "resolved_outcome": "NO"}
    scene.broken = {"/v1/markets/": ok({"market": market}), "recent_resolutions": 404}
    scene.run(330)
    assert scene.settled == []
    scene.broken = {"recent_resolutions": 404}
    scene.run(10)
    assert scene.settled == [(-15, False)]


@both_versions
def test_a_lookup_that_keeps_failing_ends_in_an_estimate(version):
    scene = Scene(version, history="forbidden")
    scene.broken = {"/v1/markets/": 500, "recent_resolutions": 500}
    scene.bet((scene.market(), "down"))
    scene.run(7000)
    assert (scene.counted, "HTTP 500" in scene.of(events.Reconciled)[-1].problem) == (15, True)
    scene.run(600)
    assert (scene.counted, scene.settled) == (0, [(-15, True)])


def test_outcomes_that_take_long_to_read_are_not_guessed():
    scene = Scene(2, limits={"daily_loss": 20}, history="forbidden", http_rate=(2, 10))
    for number in range(600):
        scene.venue.markets.note_trade(event := scene.event(number + 1))
        scene.venue.markets.fates[event.id] = (event.end_ms, False)
        scene.plant(1, (event, "up" if number % 2 else "down"), stake=1, payout=2)
    scene.run(1200)
    assert (scene.counted, scene.profit, scene.of(events.Halted)) == (0, 0, [])
    assert {estimated for _, estimated in scene.settled} == {False}


def test_a_short_legs_outcome_is_read_while_v1_still_shows_it():
    scene = Scene(1, history="forbidden")
    scene.bet((scene.market(seconds=60), "down"), (scene.market("ETH", 3600), "up"))
    scene.run(3700)
    assert scene.settled == [(10, False)]


def test_a_win_is_not_booked_while_the_venue_still_holds_its_money():
    scene = Scene(1, history="forbidden", settlement_delay=1000)
    scene.bet((scene.market(), "down"))
    scene.run(1200)
    assert (scene.counted, scene.settled) == (15, [])
    scene.run(140)
    assert scene.settled == [(10, False)]


def test_a_position_is_the_same_in_upper_case():
    scene = Scene(2)
    scene.bet()
    [key] = scene.venue.exchange.positions
    scene.client.on_http_reply = lambda _, reply: structs.replace(
        reply, body=reply.body.replace(key.encode(), key.upper().encode())
    )
    scene.run(400)
    assert scene.settled == [(-15, False)]


def test_null_is_read_as_nothing():
    scene = Scene(2)
    scene.broken = {
        "active": ok({"positions": [], "partial": None, "next_cursor": None}),
        "profit_caps": ok({"default_max_profit_micros": 10**6, "overrides": None}),
    }
    scene.run(31)
    assert (scene.of(events.Reconciled)[-1].problem, scene.bet()) == (None, False)


def test_a_fill_stored_without_its_windows_still_settles_on_v1():
    scene = Scene(1, history="forbidden")
    scene.bet((scene.market("SOL", 60), "down"))
    scene.client.kill()
    scene.run(200)
    scene.start(
        snapshot=Snapshot(fills=(structs.replace(scene.of(events.Filled)[0].fill, windows=()),))
    )
    assert scene.settled == [(10, False)]


@pytest.mark.parametrize("takers_view", [False, True])
def test_the_balance_tells_whose_stake_a_v1_row_shows(takers_view):
    scene = Scene(1, takers_view=takers_view)
    scene.plant(2, (scene.market(), "up"), stake=10, payout=12)
    scene.run(400)
    assert scene.settled == [(-2, False)] * 2


# Progress.


@both_versions
def test_90_quotes_in_doubt_come_down_to_their_one_fill_under_a_rate_limit(version):
    scene = Scene(version, http_rate=(10, 60))
    for number in range(90):
        scene.ask(min_odds=99_000 if number else 10_001)
    scene.run(0.1)
    scene.client.cut()
    assert scene.counted == 1350
    scene.run(30)
    assert (scene.counted, len(scene.of(events.Filled))) == (15, 1)


@pytest.mark.parametrize("markets", [1, 2])
def test_with_no_list_at_all_the_balance_bounds_them(markets):
    scene = Scene(1, limits={"per_taker": 1400}, history="forbidden")
    for number in range(90):
        leg = (scene.market(("BTC", "ETH")[number % markets]), "up")
        scene.ask(leg, min_odds=99_000 if number else 10_001)
    scene.run(0.1)
    scene.client.cut()
    scene.run(30)
    assert scene.counted == 15
    scene.run(400)
    assert (scene.counted, scene.settled) == (0, [(-15, True)])


@pytest.mark.parametrize(
    ("version", "history"), [(1, "everyone"), (2, "everyone"), (2, "forbidden")]
)
def test_8000_positions_that_settle_together_are_freed_in_a_minute_with_no_halt(version, history):
    scene = Scene(version, limits={"daily_loss": 100}, history=history)
    market = scene.market()
    for way in ("up", "down"):
        scene.plant(4000, (market, way), stake=1, payout=2)
    scene.run(200)
    assert scene.counted == 8000
    scene.venue.habits.http_rate = (10, 60)
    scene.run(102 + 60)
    assert (scene.counted, scene.profit, len(scene.settled)) == (0, 0, 8000)
    assert not scene.of(events.Halted)


@both_versions
def test_10000_positions_are_adopted_in_slices(version):
    scene, sizes = Scene(version), []
    call = scene.client.call

    def measured(*args, **options):
        before = len(scene.log)
        call(*args, **options)
        sizes.append(len(scene.log) - before)

    scene.client.call = measured
    scene.plant(10_000, (scene.market(seconds=3600), "up"))
    assert scene.run(60, until=lambda: len(scene.log) > 10_000 and scene.counted == 150_000)
    assert max(sizes) <= ITEMS_PER_SLICE + 2


@both_versions
def test_a_refused_token_is_renewed(version):
    scene = Scene(version, token_seconds=100)
    scene.bet()
    scene.run(340)
    assert scene.settled == [(-15, False)]
    assert {event.reason for event in scene.of(events.Disconnected)} == {"renewing the login"}


def test_logins_for_a_token_that_is_always_refused_are_rationed():
    scene = Scene(token_seconds=-1)
    scene.run(3400)
    assert 5 <= len(scene.of(events.Ready)) <= 10
    assert "HTTP 401, INVALID_SESSION" in scene.of(events.Reconciled)[-1].problem
    assert scene.bet()


def test_a_refusals_advice_is_obeyed_and_shown():
    scene = Scene()
    scene.broken = {"/v1/": HttpReply(0, 503, retry_after="200")}
    scene.run(31)
    asked = len(scene.requests)
    assert "HTTP 503, retry after 200" in scene.of(events.Reconciled)[-1].problem
    scene.broken = {"/v1/": HttpReply(0, 308, location="https://new.example/v1?token=hush")}
    scene.run(195)
    assert len(scene.requests) == asked
    scene.run(10)
    assert (
        "HTTP 308, moved to https://new.example/v1; if" in scene.of(events.Reconciled)[-1].problem
    )


# The venue's caps.


def capped(default, **overrides):
    scene = Scene(2)
    rows = [
        {"market_type": name, "max_profit_micros": cap * 10**6} for name, cap in overrides.items()
    ]
    scene.broken = {
        "profit_caps": ok({"default_max_profit_micros": default * 10**6, "overrides": rows})
    }
    scene.run(31)
    return scene


def test_a_profit_cap_is_on_liability_and_by_category():
    scene = capped(1000, sports=0)
    assert scene.bet(wager=666)  # a payout of 1,665, and a liability of 999
    assert (scene.bet(wager=667), scene.last_skip) == (False, "limit venue_cap")
    assert not capped(1000, crypto=14).bet()


def test_an_event_takes_the_lowest_cap_until_its_category_is_known():
    scene = capped(1000, sports=0)
    leg = (scene.event(), "up")
    assert (scene.bet(leg), scene.last_skip) == (False, "limit venue_cap")
    scene.run(31)
    assert scene.bet(leg)  # it is a mention


def test_early_v2_caps_the_payout():
    scene = Scene(2, payout_caps=True)
    caps = {"max_price_strike_payout": 25 * 10**6, "max_binary_event_payout": 10 * 10**6}
    scene.broken = {"max_payouts": ok(caps)}
    scene.run(31)
    assert [scene.bet(), scene.bet(wager=11), scene.bet((scene.event(), "up"))] == [
        True,
        False,
        False,
    ]
