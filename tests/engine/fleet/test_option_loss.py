"""An option account's loss for the day, as its members come and go."""

from decimal import Decimal as D
from functools import partial

import pytest
from msgspec import structs

from fuzz import cast
from fuzz.option_judge import account_of, true_profit
from tests.engine.fleet.stage import CALL, PUT, lose_the_venue, on_subaccount, sides_quoted
from tests.support import USDC


def test_a_restart_counts_once_the_loss_that_it_missed_and_another_member_saw(stage):
    scene = stage("derive")
    venue, limits = scene.venue, structs.replace(cast.ROOMY, daily_loss=D(10**6))
    venue.market.pace, venue.requests_per_window = 0, 1000
    account_of(venue).trade(CALL, D(-2), venue.mark_of(CALL), 0)
    stays, away = (scene.add(n, wait=6, limits=limits, requests_per_window=1000) for n in "ab")
    away.books.commit_here()
    away.kill()
    venue.move("BTC", percent=1)
    scene.world.run(5)
    away.start()
    away.client.on_message = lambda text: "{}" if "ticker" in str(text) else text
    scene.world.run(40)
    losses = [each.maker.portfolio.today_micros / 1e6 for each in (stays, away)]
    assert losses == pytest.approx([float(true_profit(venue))] * 2, abs=5)


def short_two_calls(stage, at=0):
    scene, limits = stage("derive", at), structs.replace(cast.ROOMY, daily_loss=D(10**6))
    scene.venue.market.pace, scene.venue.requests_per_window = 0, 1000
    account_of(scene.venue).trade(CALL, D(-2), scene.venue.mark_of(CALL), 0)

    def move(percent):
        scene.venue.move("BTC", percent)
        scene.world.run(3)

    return scene, partial(scene.add, wait=6, limits=limits, requests_per_window=1000), move


def is_todays_profit_true(scene, member):
    truth = float(true_profit(scene.venue))
    return member.maker.portfolio.today_micros / 1e6 == pytest.approx(truth, abs=5)


@pytest.mark.parametrize("seen", [-1, 1])
@pytest.mark.parametrize("unseen", [-2, 2])
def test_a_replacement_carries_on_from_the_last_marks_of_the_one_that_stopped_last(
    stage, seen, unseen
):
    scene, add, move = short_two_calls(stage)
    first, last = add("first"), add("last")
    move(3)
    first.leave()
    by_hand(scene, 1)
    scene.world.run(70)
    move(seen)
    last.kill()
    move(unseen)
    assert is_todays_profit_true(scene, add("new"))


@pytest.mark.parametrize("reboots", [False, True])
def test_a_restart_takes_no_loss_from_a_member_that_stopped_earlier(stage, reboots):
    scene, add, move = short_two_calls(stage)
    stays, leaves = add("a"), add("b")
    move(2)
    leaves.leave()
    by_hand(scene, 4)
    scene.world.run(70)
    move(1)
    stays.leave()
    stays.seat += "'" * reboots
    stays.start()
    scene.world.run(8)
    assert is_todays_profit_true(scene, stays)


def by_hand(scene, quantity):
    account_of(scene.venue).trade(
        CALL, D(quantity), scene.venue.mark_of(CALL), scene.world.now.wall_ms
    )


@pytest.mark.parametrize("quantity", [2, -4])
@pytest.mark.parametrize("reboots", [False, True])
def test_a_member_that_comes_back_follows_the_one_that_watched(stage, quantity, reboots):
    scene, add, move = short_two_calls(stage)
    away, stays = add("a"), add("b")
    away.leave()
    by_hand(scene, quantity)
    scene.world.run(70)
    move(2)
    away.seat += "'" * reboots
    away.start()
    scene.world.run(8)
    stays.leave()
    move(1)
    scene.world.run(70)
    assert is_todays_profit_true(scene, away)


def test_and_so_leaves_out_yesterdays_moves(stage):
    scene, add, move = short_two_calls(stage, at=86_400 - 30)
    away, stays = add("a"), add("b")
    away.leave()
    move(2)
    scene.world.run(30)
    away.start()
    scene.world.run(8)
    assert [abs(it.maker.portfolio.today_micros) < 5 * USDC for it in (away, stays)] == [True] * 2


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_new_ledger_counts_once_a_fill_that_the_list_has_yet_to_show(stage, is_replaced):
    scene, add, move = short_two_calls(stage)
    scene.venue.habits.position_lag = 40
    first = add("a")
    sides_quoted(scene, PUT)
    scene.venue._trade(next(it for it in scene.venue.open_quotes() if it.side == "buy"))
    move(2)
    if is_replaced:
        first.leave()
    new = add("a")
    scene.world.run(200)
    assert is_todays_profit_true(scene, new)


def test_a_replacement_carries_on_a_trade_by_hand_that_is_still_in_doubt(stage):
    scene, add, move = short_two_calls(stage)
    first = add("a")
    by_hand(scene, -2)
    scene.world.run(30)
    move(1)
    assert first.maker.portfolio.disputes
    first.leave()
    assert is_todays_profit_true(scene, add("a"))


@pytest.mark.parametrize("head_start", [0, 6])
def test_a_lone_bots_loss_survives_joining_beside_a_new_spare(stage, head_start):
    scene, add, move = short_two_calls(stage)
    lone = add("a")
    move(2)
    lone.leave()
    scene.board.seats.clear()
    spare = add("a", wait=head_start)
    lone.start()
    scene.world.run(10)
    assert [is_todays_profit_true(scene, each) for each in (lone, spare)] == [True, True]


def test_an_accounts_loss_still_counts_while_its_member_is_back_without_the_venue(stage):
    scene = stage("derive")
    member = on_subaccount(scene, 1001, holds=-2, daily_loss=D(1500))
    other = on_subaccount(scene, 2002, holds=-2, daily_loss=D(1500))
    scene.venue.move("BTC", 0.6)  # about 650 on each account
    scene.world.run(3)
    member.leave()
    member.start()
    lose_the_venue(member)
    scene.venue.move("BTC", 0.3)
    scene.world.run(3)
    assert other.maker.halted


@pytest.mark.parametrize("percent", [-1, 1])
@pytest.mark.parametrize("mishap", ["frozen", "silent", "cut"])
def test_a_senior_that_misses_midnight_follows_its_junior(stage, percent, mishap):
    scene, add, move = short_two_calls(stage, at=86_400 - 20)
    limits = structs.replace(cast.ROOMY, daily_loss=D(500))
    members = senior, _ = add("a"), add("b")
    if mishap == "frozen":
        senior.freeze()
    elif mishap == "cut":
        lose_the_venue(senior)
    else:
        senior.client.on_message = lambda text: "{}" if "ticker" in str(text) else text
    move(percent)
    scene.world.run(7)
    for each in members:
        each.client.call(each.maker.set_limits, limits)
    senior.thaw()
    senior.client.on_message = lambda text: text
    scene.world.run(45)
    today = [each.maker.portfolio.today_micros / USDC for each in members]
    assert (today, senior.maker.halted) == (pytest.approx([0, 0], abs=5), None)


@pytest.mark.parametrize("is_overnight", [False, True])
def test_a_member_that_was_down_takes_the_word_of_one_that_stopped_since(stage, is_overnight):
    scene, add, move = short_two_calls(stage, at=86_400 - 90 if is_overnight else 0)
    away, stayed = add("a"), add("b")
    away.leave()
    if not is_overnight:
        by_hand(scene, 2)
    scene.world.run(70)
    move(2)
    scene.world.run(10)
    stayed.leave()
    away.start()
    scene.world.run(70)
    assert away.maker.portfolio.today_micros / USDC == pytest.approx(0, abs=5)
