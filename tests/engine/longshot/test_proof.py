"""Exposure is freed only on proof, whichever way the venue answers the open questions."""

import pytest

from quotewire import HttpReply, Snapshot, events
from quotewire.longshot import Quoted
from tests.scene import ALICE, BOB, Scene
from tests.support import USDC

both_versions = pytest.mark.parametrize("version", [1, 2])
any_history = pytest.mark.parametrize("history", ["everyone", "forbidden", "omitted"])


def crash_with_a_quote_in_flight(scene, *legs, down_for=1500, **terms):
    scene.ask(*legs, **terms)
    scene.run(0.1)
    scene.client.kill()
    scene.run(down_for)
    fills = tuple(event.fill for event in scene.of(events.Filled))
    return Snapshot(
        quotes=(scene.of(Quoted)[-1].commitment,), booked_ids=tuple(fill.id for fill in fills)
    )


@both_versions
@any_history
def test_a_disputed_fill_counts_until_the_venue_lets_go(version, history):
    scene = Scene(version, limits={"total": 20}, history=history)
    scene.rule(scene.market(), late=1500)
    assert scene.bet()
    scene.run(300 + 1200)
    assert (scene.counted, scene.bet(), scene.last_skip) == (15, False, "limit total")
    scene.run(340)
    assert (scene.counted, scene.settled) == (0, [(-15, False)])


@both_versions
def test_no_timer_frees_anything_while_reads_fail(version):
    scene = Scene(version)
    scene.bet()
    scene.loses_results, scene.broken = True, {"/v1/": 503}
    scene.bet()
    scene.run(3000)
    assert (scene.counted, scene.settled, scene.maker.why_not_quoting) == (30, [], None)
    scene.broken = {}
    scene.run(35)
    assert (scene.counted, scene.settled) == (0, [(-15, False)] * 2)


@both_versions
def test_a_fill_that_came_and_went_while_we_were_down_is_booked(version):
    scene = Scene(version, limits={"daily_loss": 100})
    snapshot = crash_with_a_quote_in_flight(scene, wager=100)
    scene.broken = {"/v1/": 503}
    scene.start(snapshot=snapshot)
    scene.run(20)
    assert (scene.counted, scene.bet(), scene.maker.halted) == (150, False, None)
    scene.broken = {}
    scene.run(30)
    assert (scene.counted, scene.settled) == (0, [(-150, False)])
    assert scene.maker.halted == "daily_loss: 150 USDC lost today (UTC)"


@both_versions
@pytest.mark.parametrize("history", ["forbidden", "omitted"])
@pytest.mark.parametrize(("way", "booked"), [("up", [(-15, True)]), ("down", [])])
def test_without_a_history_such_a_quote_is_booked_at_its_worst(version, history, way, booked):
    scene = Scene(version, history=history)
    scene.bet()  # only an earlier fill can show that a history leaves makers out
    scene.run(400)
    snapshot = crash_with_a_quote_in_flight(scene, (scene.market(), way))
    scene.log.clear()
    scene.start(snapshot=snapshot)
    scene.run(200)
    assert (scene.counted, scene.settled) == (0, booked)
    assert [event.fill.id[:8] for event in scene.of(events.Filled)] == ["assumed:"] * len(booked)


@both_versions
def test_a_quote_that_did_not_fill_while_we_were_down_costs_nothing(version):
    scene = Scene(version)
    scene.start(snapshot=crash_with_a_quote_in_flight(scene, min_odds=99_000))
    assert (scene.counted, scene.of(events.Filled)) == (0, [])


def test_an_rfq_that_failed_needs_no_history():
    scene = Scene(2, history="forbidden")
    scene.start(snapshot=crash_with_a_quote_in_flight(scene, min_odds=99_000, down_for=400))
    assert (scene.counted, scene.of(events.Filled)) == (0, [])


@both_versions
@pytest.mark.parametrize("reserves_quotes", [False, True])
def test_quotes_in_flight_explain_nothing(version, reserves_quotes):
    scene = Scene(version, limits={"total": 100}, list_lag=60, reserves_quotes=reserves_quotes)
    scene.loses_results = True
    assert scene.bet(wager=30)
    scene.loses_results = False
    for _ in range(400):  # auctions that we lose keep 45 in flight
        scene.ask(wager=30, min_odds=99_000)
        scene.run(0.25)
        assert scene.at_risk <= scene.counted
    scene.run(1)
    assert (scene.counted, len(scene.of(events.Filled))) == (45, 1)


@both_versions
def test_it_pauses_for_a_quiet_read_where_quotes_are_reserved(version):
    scene, paused = Scene(version, reserves_quotes=True), 0
    scene.loses_results = True
    scene.bet(min_odds=99_000)
    scene.loses_results = False
    for _ in range(240):
        scene.ask(min_odds=99_000)
        scene.run(0.25)
        paused += "pausing" in (scene.maker.why_not_quoting or "")
    assert "reconciled" in {event.reason for event in scene.of(events.QuoteClosed)}
    assert 0 < paused < 12
    assert {event.unexplained_micros for event in scene.of(events.Reconciled)} == {0}


@both_versions
@pytest.mark.parametrize("taker", [ALICE, BOB])
def test_a_fill_counts_against_every_taker_that_it_could_be(version, taker):
    scene = Scene(version, limits={"per_taker": 20})
    scene.ask(taker=ALICE), scene.ask(taker=BOB)
    scene.run(0.1)
    scene.client.cut()
    scene.run(30)
    assert (scene.counted, scene.bet(taker=taker), scene.last_skip) == (
        30,
        False,
        "limit per_taker",
    )
    assert scene.bet(taker="0x" + "cc" * 20)


def test_a_fill_from_no_known_quote_counts_against_every_taker_on_v1():
    scene = Scene(1, limits={"per_taker": 20})
    scene.plant(1, (scene.market(), "up"))
    scene.run(31)
    assert (scene.bet(taker=BOB), scene.last_skip) == (False, "limit per_taker")
    assert scene.bet(taker=BOB, wager=3)
    scene.run(330)
    assert scene.bet(taker=BOB)


@both_versions
@pytest.mark.parametrize("restarts", [False, True])
def test_a_settled_fill_of_the_same_size_does_not_hide_a_new_one(version, restarts):
    scene = Scene(version, limits={"per_market": 20}, list_lag=60)
    assert scene.bet((scene.market("ETH", 60, 1), "up"))
    scene.run(122)  # it has settled, and is listed as open for another minute
    scene.loses_results, later = True, (scene.market("SOL", 900), "up")
    assert scene.bet(later)
    for step in range(130):
        if restarts and step == 35:
            assert scene.of(events.QuoteClosed)[-1].reason == "reconciled"
            scene.restart()
        scene.run(0.4)
        assert not scene.bet(later)
        assert scene.counted >= scene.at_risk == 15
    assert (scene.counted, len(scene.of(events.Filled))) == (15, 2)


@both_versions
def test_an_unknown_quote_leaves_the_finer_limits_once_the_lists_have_caught_up(version):
    scene = Scene(version, limits={"per_market": 20})
    scene.bet((scene.market("ETH", 60), "up"), (scene.market("ETH", 900), "up"))
    scene.run(70)
    scene.loses_results, leg = True, (scene.market("SOL", 900), "up")
    scene.venue.habits.rfq_status = False
    scene.bet(leg, min_odds=99_000)
    scene.run(30)
    assert (scene.counted, scene.bet(leg)) == (15, False)
    scene.run(150)
    assert scene.bet(leg)


@both_versions
def test_an_auction_that_is_slow_to_end_is_waited_for(version):
    scene = Scene(version, finalizing=14, rfq_status=False)
    scene.ask()
    scene.run(0.1)
    scene.client.cut()
    for _ in range(40):
        scene.run(1)
        assert scene.counted >= 15


@both_versions
def test_a_long_lived_rfq_counts_until_it_is_over(version):
    scene = Scene(version, rfq_window_ms=200_000)
    scene.ask((scene.market(seconds=900), "up"), min_odds=99_000)
    scene.run(1)
    scene.client.cut()
    scene.run(195)
    assert scene.counted == 15
    scene.run(30)
    assert scene.counted == 0


@both_versions
def test_a_fill_that_a_timer_once_freed_counts_again_if_the_venue_holds_it(version):
    scene = Scene(version)
    scene.rule(scene.market(), late=5000)
    scene.bet()
    scene.client.kill()
    scene.run(1500)
    scene.start(snapshot=Snapshot(lapsed_fills=(scene.of(events.Filled)[0].fill,)))
    assert (scene.counted, len(scene.of(events.FillAmended))) == (15, 1)


def test_reserved_money_still_counts_when_the_quote_that_stood_for_it_is_closed():
    scene = Scene(2, history="forbidden", list_lag=60)
    scene.plant(1, (scene.market(), "down"))
    scene.loses_results, scene.venue.habits.rfq_status = True, False
    scene.bet(min_odds=99_000)
    scene.run(25)
    assert scene.counted == 15
    [accepted] = scene.of(events.QuoteAccepted)
    late = f'{{"type":"quote_result","status":"not_filled","quote_id":"{accepted.quote_id}"}}'
    scene.client.call(scene.maker.receive, late)
    assert (scene.counted, scene.of(events.QuoteClosed)[-1].reason) == (15, "not_filled")


def test_with_no_api_a_quote_that_time_frees_is_booked_as_a_worst_case():
    scene = Scene(limits={"daily_loss": 15})
    scene.client.kill()
    scene.start(api_url=None)
    scene.loses_results = True
    scene.bet()
    scene.run(905)
    [filled] = scene.of(events.Filled)
    assert (filled.fill.estimated, filled.fill.liability_micros, scene.counted) == (
        True,
        15 * USDC,
        0,
    )
    assert "daily_loss: 15" in scene.maker.halted


@pytest.mark.parametrize(
    ("history", "broken"),
    [("everyone", ["date_desc"]), ("forbidden", ["/v1/markets/", "recent_resolutions"])],
)
def test_a_route_that_always_fails_does_not_keep_a_quote_for_ever(history, broken):
    scene = Scene(2, history=history)
    snapshot = crash_with_a_quote_in_flight(scene)
    scene.broken = dict.fromkeys(broken, 500)
    scene.start(snapshot=snapshot)
    scene.run(7000)
    assert scene.counted == 15
    scene.run(400)
    assert (scene.counted, scene.settled) == (0, [(-15, True)])


@both_versions
@pytest.mark.parametrize(("min_odds", "booked"), [(10_001, [(-15, True)]), (99_000, [])])
def test_a_fallen_balance_shows_a_first_fill_that_the_history_omits(version, min_odds, booked):
    scene = Scene(version, history="omitted")
    crash_with_a_quote_in_flight(scene, min_odds=min_odds)
    scene.restart()
    scene.run(200)
    assert (scene.counted, scene.settled) == (0, booked)


def test_the_balance_counts_while_the_lists_are_rate_limited():
    scene = Scene()
    scene.plant(2, (scene.market(seconds=3600), "up"))
    scene.broken = {"/positions": HttpReply(0, 429, retry_after="1")}
    scene.run(45)
    assert scene.counted == 30


def test_an_undone_fill_of_the_same_size_does_not_free_a_disputed_one():
    scene = Scene(1, limits={"per_asset": 20, "daily_loss": 16}, history="forbidden")
    scene.rule(disputed := scene.market(seconds=60), "down", late=1300)
    scene.bet((disputed, "up"))
    scene.venue.habits.undone = 1
    scene.bet((scene.market("ETH", 3600), "up"))
    scene.venue.habits.undone = 0
    scene.run(500)
    assert (scene.bet(), scene.last_skip, scene.settled) == (False, "limit per_asset", [])
    scene.run(1000)
    assert (scene.settled, scene.maker.halted) == ([(10, False)], None)


def test_one_that_the_balance_has_shown_to_stand_is_no_such_obstacle():
    scene = Scene(1, history="forbidden")
    scene.rule(voided := scene.market(), "voided")
    scene.bet((voided, "up"))
    scene.bet((scene.market("ETH", 3600), "up"))
    scene.run(500)
    assert (scene.counted, scene.settled) == (15, [(-15, True)])
