"""The rules of a fleet, on the virtual clock."""

from decimal import Decimal as D

import pytest
from msgspec import structs, to_builtins

from fuzz import cast
from quotewire import events, polymarket
from quotewire._host import strictest
from quotewire.longshot import Limits
from quotewire.options import OptionLimits
from tests.engine.fleet.stage import CALL, PUT, lose_the_venue, on_subaccount, sides_quoted
from tests.support import USDC

WALLET = cast.MAKER.address


def only_on(asset):
    return lambda rfq: cast.coin_flips(rfq) if rfq.legs[0].price_asset.name == asset else None


def count(process, kind):
    return sum(isinstance(event, kind) for event in process.events)


@pytest.mark.parametrize("limit", ["total", "per_asset", "per_market", "per_taker"])
@pytest.mark.parametrize("wallets", [1, 2])
def test_members_fill_one_limit_between_them_and_no_more(stage, limit, wallets):
    scene, limits = stage(), {"total": 1000} | {limit: 100}
    scene.add("a", split=True, **limits)
    other = {"owner": "other", "signer": cast.TAKER} if wallets == 2 else {}
    scene.add("b", split=True, **limits, **other)
    for _ in range(100):
        scene.bet(5, wait=0.3, minutes_ahead=30.5 - scene.world.time / 60)
        assert scene.at_risk <= 100
    scene.world.run(70)  # so that each has reconciled
    assert scene.at_risk == 100
    assert [each.maker.liability_micros for each in scene.processes] == [100 * USDC] * 2
    assert len(scene.board.fills) == 20


@pytest.mark.parametrize("idle", [1, 5])
def test_unused_room_flows_to_the_member_that_needs_it(stage, idle):
    scene = stage()
    for number in range(idle):
        scene.add(f"idle{number}", strategy=only_on("ETH"))
    scene.add("busy", strategy=only_on("BTC"))
    filled = [scene.bet(95).filled for _ in range(4)]
    assert (filled[0], max(filled)) == (0, 95 * USDC)


def test_two_that_each_need_most_of_the_room_take_turns(stage):
    scene = stage()
    scene.venue.exchange._rivals, scene.venue.exchange.rival_odds = 1, lambda legs: 90_000
    members = [scene.add(asset, strategy=only_on(asset)) for asset in ("BTC", "ETH")]
    for _ in range(20):
        scene.bet(70, wait=0)
        scene.bet(70, asset="ETH")
    assert min(count(each, events.NewQuote) for each in members) >= 3


def test_the_stricter_limit_holds_until_its_member_leaves(stage):
    scene = stage()
    strict, loose = scene.add("a", total=30, strategy=only_on("ETH")), scene.add("b", total=100)
    for _ in range(15):
        scene.bet(5)
    assert (scene.at_risk, [each[1] for each in loose.member.disagreements()]) == (30, ["a"])
    strict.leave()
    for _ in range(20):
        scene.bet(5)
    assert scene.at_risk == 100


def test_the_stricter_of_each_kind_of_limit():
    def merged(ours, theirs):
        return strictest(ours, [to_builtins(theirs)])

    ours, theirs = Limits(total=5, min_odds=11_000), Limits(total=9, per_asset=3, min_odds=12_000)
    assert merged(ours, theirs) == Limits(total=5, per_asset=3, min_odds=12_000)
    assert merged(theirs, Limits(max_odds=11_000)).per_quote == 0
    ours = OptionLimits(
        net_delta=D(2), net_vega={"BTC": D(1), "ETH": D(1)}, shock_spot_percent=D(5)
    )
    theirs = OptionLimits(net_delta={"BTC": D(3), "ETH": D(1)}, net_vega={"BTC": D(2)})
    assert merged(ours, theirs) == OptionLimits(
        net_delta={"BTC": D(2), "ETH": D(1)}, net_vega={"BTC": D(1)}, shock_spot_percent=D(15)
    )


@pytest.mark.parametrize("wallets", [1, 2])
def test_losses_add_up_once_each_and_halt_everyone(stage, wallets):
    scene = stage()
    other = {"owner": "other", "signer": cast.TAKER} if wallets == 2 else {}
    members = [
        scene.add("a", daily_loss=50, strategy=only_on("BTC")),
        scene.add("b", daily_loss=50, strategy=only_on("ETH"), **other),
    ]

    def lose(dollars, asset):
        bets = [scene.bet(dollars, asset=asset, minutes_ahead=1, wait=0)]
        market = bets[0].legs[0][0]
        scene.venue.markets.outcome = lambda it, at_ms: "up" if at_ms >= it.end_ms else None
        scene.world.run((market.end_ms - scene.world.now.wall_ms) / 1000 + 70)

    lose(20, "BTC")
    lose(20, "ETH")
    assert [each.maker.halted for each in members] == [None, None]
    lose(15, "BTC")
    assert [each.maker.halted for each in members] == ["daily_loss: 55 USDC lost today (UTC)"] * 2


def test_a_spare_takes_over_and_the_dead_ones_claim_counts_until_the_venue_is_read(stage):
    scene = stage()
    first, spare = scene.add("btc"), scene.add("btc")
    scene.bet(10)
    scene.bet(30, wait=0.01)
    first.kill()
    assert scene.world.run(10, lambda: spare.maker.why_not_quoting is None)
    for _ in range(30):
        scene.bet(5)
    assert 40 < scene.at_risk < 100
    scene.world.run(100)
    for _ in range(15):
        scene.bet(5)
    assert (scene.at_risk, scene.board.seats[first.seat].cleared) == (100, ["longshot"])


def test_nothing_is_freed_while_the_venue_cannot_be_read(stage):
    scene = stage()
    first, _ = scene.add("btc"), scene.add("btc")
    first.kill()
    scene.venue.faults.http_error = 1
    scene.world.run(400)
    assert scene.board.seats[first.seat].cleared == []


@pytest.mark.parametrize("how", ["freeze", "sleep"])
def test_one_that_wakes_after_its_lease_signs_nothing(stage, how):
    scene = stage()
    scene.venue.habits.rfq_window_ms = 20_000
    process = scene.add("a")
    process.is_cut_off = True
    if how == "freeze":
        process.freeze()
        scene.bet(5, wait=6)
        process.thaw()
    else:  # the monotonic clock stood still
        process.client.skew_ms = 6000
        scene.bet(5)
    assert (count(process, events.NewQuote), process.maker.why_not_quoting) == (
        0,
        "out of touch with the fleet",
    )


def test_a_long_rfq_is_quoted_only_once_the_others_know_to_wait_for_it(stage):
    scene = stage()
    scene.venue.habits.rfq_window_ms = 300_000
    first, _ = scene.add("a"), scene.add("a")
    assert [len(scene.bet(5).bids) for _ in range(2)] == [0, 1]
    first.kill()
    assert not scene.world.run(300, lambda: scene.board.seats[first.seat].cleared)
    assert scene.world.run(90, lambda: scene.board.seats[first.seat].cleared)


def test_members_split_rfqs_and_the_wallets_rate(stage):
    scene = stage()
    scene.venue.exchange._rivals = 2
    members = [scene.add(name, total=10**6, split=True) for name in "abc"]
    scene.world.run(3)
    asked = {scene.bet(1, wait=0.05).id for _ in range(90)}
    quoted = [
        {e.commitment.id for e in m.events if isinstance(e, events.NewQuote)} for m in members
    ]
    assert (set.union(*quoted), sum(map(len, quoted)), min(map(len, quoted)) > 15) == (
        asked,
        90,
        True,
    )
    for _ in range(1500):
        scene.bet(1, wait=0.002)
    assert (scene.venue.counts["rate_limit"], scene.venue.counts["accepted"] > 500) == (0, True)


def test_what_a_failover_lost_is_told_again(stage):
    scene = stage()
    process = scene.add("a")
    scene.bet(10)
    scene.board.fills.clear()
    scene.board._changes.clear()
    process.reconnect()
    scene.world.run(1)
    assert len(scene.board.fills) == 1


@pytest.mark.parametrize("kind", ["coincall", "derive"])
def test_option_makers_on_one_account_leave_each_other_alone_and_sweep_up(stage, kind):
    scene, limits = stage(kind), structs.replace(cast.ROOMY, net_size=D(100))
    scene.venue.market.pace = 0
    a, _ = (scene.add(name, limits=limits, wait=6) for name in "ab")
    for _ in range(8):
        scene.venue.invent_rfq(3_600_000)
        scene.world.run(6)
    assert len(scene.venue.open_quotes()) == len(scene.venue.quotes) == 16
    left = {quote.quote_id for quote in a.maker.resting_quotes}
    a.freeze()
    scene.world.run(10)
    assert left and left.isdisjoint(quote.id for quote in scene.venue.open_quotes())
    scene.world.run(170)
    assert (len(scene.venue.open_quotes()), scene.board.seats[a.seat].cleared) == (16, [kind])


def test_option_accounts_share_limits_and_a_daily_loss(stage):
    scene = stage("derive")
    venue, limits = scene.venue, structs.replace(cast.ROOMY, net_size=D(4), daily_loss=D(1500))
    venue.market.pace, venue.requests_per_window = 0, 1000
    call, members = "BTC-20270119-100000-C", []
    for number in (1001, 2002):
        account = structs.replace(cast.DERIVE_MAKER, subaccount_id=number)
        venue.accounts[account.wallet.lower(), number].trade(call, D(-2), venue.mark_of(call), 0)
        settings = {"limits": limits, "account": account, "requests_per_window": 1000}
        members.append(scene.add(str(number), owner=f"wallet {number}", **settings))
    venue.open_rfq([(call, "buy", D(1))])
    scene.world.run(5)
    assert [quote.side for quote in venue.open_quotes()] == ["buy", "buy"]
    venue.move("BTC", percent=0.9)  # about 970 on each account
    scene.world.run(3)
    assert [bool(each.maker.halted) for each in members] == [True, True]


def test_a_combo_counts_once_and_without_a_gap_while_its_match_becomes_a_trade(stage):
    scene, limits = stage("polymarket"), polymarket.Limits(total=100 * USDC)
    scene.venue.auctions.rivals, scene.venue.habits.trades_lag = 0, 6
    scene.add("a", limits=limits)
    idle = scene.add("b", limits=limits, strategy=lambda _: None)
    scene.venue.request()
    assert scene.world.run(5, lambda: idle.maker.fills)
    assert not scene.world.run(40, lambda: idle.maker.liability_micros < 30 * USDC)
    assert (idle.maker.liability_micros, len(idle.maker.fills)) == (30 * USDC, 1)
    assert [entry.released for entry in scene.board.fills.values()] == ["amended", None]
    idle.books.commit_here()
    assert len(list(idle.books.database.fills("polymarket"))) == 1


@pytest.mark.parametrize("limit", ["net_size", "net_delta", "net_vega", "shock_loss"])
@pytest.mark.parametrize(("holds", "sides"), [(2, []), (0, ["buy", "sell"])])
def test_a_stopped_members_positions_use_up_a_limit_that_it_never_had(stage, limit, holds, sides):
    scene = stage("derive")
    on_subaccount(scene, 1001, holds).leave()
    on_subaccount(scene, 2002, **{limit: D(10**5)})
    assert sides_quoted(scene, CALL) == sides


def test_net_size_in_one_instrument_leaves_another_to_other_accounts(stage):
    scene = stage("derive")
    on_subaccount(scene, 1001, holds=2, net_size=D(2)).leave()
    on_subaccount(scene, 2002, net_size=D(2))
    assert (sides_quoted(scene, CALL), sides_quoted(scene, PUT)) == ([], ["buy", "sell"])


@pytest.mark.parametrize("skew_ms", [0, 10_800_000])
def test_a_member_back_from_a_crash_hears_of_fills_that_no_list_shows_yet(stage, skew_ms):
    scene = stage("derive")
    on_subaccount(scene, 1001)
    away = scene.add("away", owner="wallet 1001", wait=6, requests_per_window=1000)
    away.books.commit_here()
    away.kill()
    scene.world.run(10)
    scene.venue.habits.list_lag = scene.venue.habits.position_lag = 100
    sides_quoted(scene, CALL)
    scene.venue._trade(scene.venue.open_quotes()[0])
    scene.world.run(2)
    away.skew_ms = skew_ms
    away.start()
    scene.world.run(10)
    assert [abs(each.quantity) for each in away.maker.portfolio.positions] == [1]


def test_a_member_without_the_venue_gives_up_its_part_of_the_rfqs(stage):
    scene = stage()
    a, _ = (scene.add(name, split=True) for name in "ab")
    lose_the_venue(a)
    scene.world.run(1)
    for _ in range(10):
        scene.bet(1)
    assert scene.at_risk == 10


def test_a_member_without_the_venue_gives_way_to_its_spare(stage):
    scene = stage()
    first, spare = scene.add("a"), scene.add("a")
    lose_the_venue(first)
    scene.world.run(12)
    assert (first.maker.why_not_quoting, spare.maker.why_not_quoting) == ("standing by", None)


def test_a_spare_that_starts_later_inherits_a_forgiven_daily_loss(stage):
    scene = stage()
    first = scene.add("a", daily_loss=5)
    while not first.maker.halted:
        scene.bet(10, minutes_ahead=1, wait=200)
        assert scene.world.time < 10_000
    scene.board.set_halt(None)
    scene.world.run(2)
    spare = scene.add("a", daily_loss=5, wait=10)
    assert (first.maker.halted, spare.maker.halted) == (None, None)
    first.leave()
    scene.world.run(5)
    assert spare.maker.why_not_quoting is None


def test_one_account_at_two_addresses_is_noticed(stage):
    scene = stage()
    a, _ = scene.add("a", owner="0x1 at ws://one:80"), scene.add("b", owner="0x1 at ws://two:80")
    assert a.member.aliases() == [("b", "0x1 at ws://two:80", "0x1 at ws://one:80")]
