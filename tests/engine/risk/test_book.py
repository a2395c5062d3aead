"""The book, its sums and the daily loss, each by itself. Amounts are micros."""

import pytest

from quotewire import Snapshot, UsageError, events
from quotewire._risk import book as _book
from quotewire._risk import exposure as _exposure
from quotewire._risk.book import Book
from quotewire._risk.daily_loss import DailyLoss
from quotewire._risk.exposure import Exposure, Limits
from tests.rig import NOW, parlay

DAY_MS = 86_400_000
FINE = Limits(total=1000, per_market=100, per_asset=200, per_taker=50)


def new_book(limits=FINE, **stored):
    log = []
    return Book(limits, Snapshot(**stored), log.append), log


def room(exposure, market="1:up", taker="0xa"):
    return exposure.room([market], ["BTC"], taker)


@pytest.mark.parametrize("value", [0, 2**60])
def test_limits_at_their_bounds(value):
    assert (
        Limits(total=value, min_odds=value, max_odds=value).total == Limits(max_odds=value).max_odds
    )
    for bad in ({"total": 2**60 + 1}, {"total": True}, {"min_odds": 1, "max_odds": 0}):
        with pytest.raises(UsageError):
            Limits(**bad)


def test_each_sum_binds_and_safe_is_never_above_the_tightest():
    exposure = Exposure(FINE)
    assert (exposure.total, exposure.size, exposure.safe) == (0, 0, 50)
    items = [parlay(str(n), 30, taker=f"0x{n}") for n in range(3)]
    for item in items:
        exposure.add(item)
    assert (room(exposure), exposure.safe) == ((10, "per_market"), 10)
    assert (room(exposure, "2:up"), room(exposure, "2:up", "0x1")) == (
        (50, "per_taker"),
        (20, "per_taker"),
    )
    exposure.add_unplaced(3)
    exposure.unfiled += 4
    exposure.refresh()
    assert (room(exposure), exposure.safe, exposure.total) == ((3, "per_market"), 3, 97)
    exposure.drop_unfiled(4)
    assert exposure.safe == 7
    for item in items:
        exposure.remove(item)
    exposure.refresh()
    assert (exposure.safe, exposure.total, exposure.size) == (47, 3, 0)
    assert [sums.used for sums in exposure.sums] == [{}] * 3


def test_the_first_of_two_equal_limits_is_named():
    exposure = Exposure(Limits(total=5, per_quote=5, per_market=5))
    exposure.add(parlay("a", 0))
    assert room(exposure) == (5, "total")


def test_the_total_counts_what_is_signed_and_not_yet_filed():
    exposure = Exposure(Limits(total=100))
    exposure.unfiled = 7
    exposure.add(parlay("a", 3))
    assert (room(exposure), exposure.safe) == ((90, "total"), 90)


def test_what_could_be_any_takers_counts_against_each():
    exposure, anyones = Exposure(FINE), parlay("a", 20, possible_takers=("*",))
    exposure.add(anyones)
    assert (room(exposure), exposure.safe, exposure.sums[0].used) == (
        (30, "per_taker"),
        30,
        {"1:up": 20},
    )
    exposure.add(parlay("b", 9, possible_takers=("0xa", "0xb")))
    assert (room(exposure, taker="0xb")[0], exposure.safe, exposure.sums[2].highest) == (21, 21, 29)
    exposure.remove(anyones)
    assert (room(exposure)[0], exposure.safe) == (41, 21)


def test_the_ceiling_on_commitments(monkeypatch):
    monkeypatch.setattr(_exposure, "MAX_COMMITMENTS", 2)
    exposure, item = Exposure(Limits(total=100)), parlay("a", 1)
    exposure.add(item)
    assert exposure.safe == 99
    exposure.add(item)
    exposure.drop_unfiled(5)
    assert (room(exposure), exposure.safe) == ((0, "open_quotes"), 0)
    exposure.unfiled = 0
    exposure.remove(item)
    assert room(exposure) == (99, "total")
    exposure.add(item)
    assert exposure.safe == 0


def test_a_quote_is_replaced_doubted_once_and_closed_once():
    book, log = new_book()
    for liability in (9, 15):
        book.put_quote(parlay("q", liability))
    for step in (book.doubt, book.doubt, lambda key: book.reject(key, "no"), book.doubt):
        assert book.exposure.total in (0, 15)
        step("q")
    book.close("q", "again")
    assert [type(event) for event in log] == [events.QuoteUnknown, events.QuoteRejected]


def test_a_fill_is_known_by_either_id_even_after_it_has_settled(monkeypatch):
    monkeypatch.setattr(_book, "REMEMBERED_FILL_IDS", 2)
    book, log = new_book(quotes=(parlay("q"),))
    assert not book.has_had_a_fill
    assert book.fill(parlay("p", quote_id="theirs"))
    assert not book.fill(parlay("again", quote_id="theirs"), "q")
    assert (log[-1], book.has_had_a_fill) == (events.QuoteClosed("q", "filled"), True)
    book.fill(parlay("later", quote_id="and its quote"))
    for _ in range(2):
        book.settle("p", "won", 10, NOW, estimated=False)
    assert (book.fill(parlay("p")), book.loss_today(NOW), book.exposure.total) == (False, -10, 15)


def test_an_assumed_fill_is_no_sign_that_the_venue_has_filled_us():
    book, log = new_book(quotes=(parlay("q"),))
    assert [book.assume_filled("q") for _ in range(2)] == ["assumed:q"] * 2
    assert (len(log), log[0].fill.estimated, book.has_had_a_fill) == (1, True, False)


@pytest.mark.parametrize(("length", "same"), [(35, False), (36, True), (37, False)])
def test_only_a_uuid_is_the_same_in_either_case(length, same):
    book, _ = new_book(booked_ids=("a" * length, "B" * length))
    assert [book.is_booked(book.as_booked(c * length)) for c in "Ab"] == [same] * 2


@pytest.mark.parametrize("key", ["q", "shadow:q"])
def test_a_shadow_counts_in_the_parts_and_is_stored(key):
    book, log = new_book(quotes=(parlay(key, taker="0xa"),))
    assert (book.close_but_shadow(key, "why").id, book.close_but_shadow(key, "why")) == (
        "shadow:q",
        None,
    )
    assert (book.exposure.total, room(book.exposure)[0]) == (0, 35)
    book.release("shadow:q")
    book.drop_shadow("shadow:q")
    assert (book.exposure.total, room(book.exposure)[0]) == (0, 50)
    stored = [
        events.QuoteUnknown(parlay("shadow:q", taker="0xa", request_id="q")),
        events.QuoteClosed("q", "why"),
    ]
    assert log == [*stored[: 2 * (key == "q")], events.QuoteClosed("shadow:q", "reconciled")]


@pytest.mark.parametrize("alike", [False, True])
def test_quotes_are_pooled_into_one_worst_case(alike):
    quotes = [
        parlay("a", taker="0xa"),
        parlay("b", ends_in=(60_000,) if alike else (1, 70_000), taker="0xb"),
    ]
    book, log = new_book(quotes=tuple(quotes))
    book.set_reserve_gap(20, "ab")
    book.pool(quotes, 20)
    fill = log[0].fill
    assert (fill.id, log[0].closes, fill.estimated, fill.possible_takers) == (
        "assumed:a",
        "a",
        True,
        ("0xa", "0xb"),
    )
    assert (fill.legs, fill.ends_at_ms - NOW) == ((("1:up",), 60_000) if alike else ((), 70_000))
    assert (log[1:], book.exposure.total) == ([events.QuoteClosed("b", "pooled")], 20)


@pytest.mark.parametrize(
    ("end", "unexplained"),
    [
        (lambda book: book.close("a", "not_selected"), 5),
        (lambda book: book.reject("a", "no"), 5),
        (lambda book: book.close("a", "filled"), 0),
        (lambda book: book.release("a"), 0),
        (lambda book: book.close("c", "not_selected"), 0),
    ],
)
def test_a_gap_comes_to_light_when_a_quote_that_covered_it_did_not_fill(end, unexplained):
    book, _ = new_book(quotes=tuple(map(parlay, "abc")), unexplained_micros=9)
    assert book.exposure.total == 45 + 9
    book.set_reserve_gap(20, "ab")
    end(book)
    assert (book.unexplained, book.exposure.total) == (unexplained, 30 + unexplained)


@pytest.mark.parametrize("assume_filled", [False, True])
def test_time_frees_ten_minutes_after_both_the_last_leg_and_the_auction(assume_filled):
    book, log = new_book(
        fills=(parlay("event", ends_in=(None,)),), quotes=(parlay("q", ends_in=(1, 5)),)
    )
    book.release_ended(NOW + 600_004, assume_filled=assume_filled)
    book.put_quote(parlay("in flight", ends_in=(0,)))
    book.fill(parlay("p", ends_in=(0,), age=-3))
    counts = []
    for late_ms in (2, 3, 4, 5):
        book.release_ended(NOW + 600_000 + late_ms, assume_filled=assume_filled)
        counts.append(book.exposure.total // 15)
    assert (counts, book.loss_today(NOW)) == ([4, 3, 3, 2], 15 + 15 * assume_filled)
    assert log[-1] == (
        events.FillReleased("assumed:q", "ended")
        if assume_filled
        else events.QuoteClosed("q", "ended")
    )
    book.doubt("in flight")
    book.release_ended(NOW + 600_000, assume_filled=assume_filled)
    assert book.exposure.total == 15


def test_a_lapsed_fill_is_a_loss_on_the_day_it_lapsed_until_it_settles(monkeypatch):
    monkeypatch.setattr(_book, "MAX_LAPSED", 2)
    ends = {"a": -600_001, "b": -600_000, "c": 0}
    book, log = new_book(lapsed_fills=tuple(parlay(k, ends_in=(end,)) for k, end in ends.items()))
    assert (book.loss_today(NOW - 1), book.loss_today(NOW), list(book.lapsed)) == (
        15,
        30,
        ["b", "c"],
    )
    assert (book.is_booked("b"), book.held("b").id, book.held("a")) == (True, "b", None)
    book.settle("b", "won", 10, NOW - 1, estimated=True)
    book.release("c")
    book.release("c")
    assert (book.loss_today(NOW - 1), book.loss_today(NOW), book.exposure.total) == (5, 0, 0)
    assert log == [
        events.Settled("b", "won", 10, NOW - 1, True),
        events.FillReleased("c", "operator"),
    ]


def test_undated_profit_counts_until_it_is_dated_and_only_without_dated_profit():
    book, _ = new_book(profit_today_micros=-7)
    assert book.loss_today(NOW + DAY_MS) == 7
    book.date_profit(NOW)
    assert (book.loss_today(NOW), book.loss_today(NOW + DAY_MS)) == (7, 0)
    assert new_book(profit_today_micros=-7, profit_by_day={0: 1})[0].loss_today(NOW) == 0


class Losing:
    loss = 0

    def __init__(self, limit):
        self.limit = DailyLoss(limit, self)

    def loss_today(self, _):
        return self.loss

    def check(self, loss, wins=0, losses=0, day=0):
        self.loss = loss
        reason = self.limit.check(NOW + day * DAY_MS, wins, losses)
        return "halt" if reason else "pause" if self.limit.obstacle else ""


@pytest.mark.parametrize(
    ("figures", "expected"),
    [
        ((9,), ""),
        ((10,), "halt"),
        ((10, 1), "pause"),
        ((11, 1), "halt"),
        ((5, 0, 4), ""),
        ((5, 0, 5), "pause"),
    ],
)
def test_the_daily_loss_at_its_bounds(figures, expected):
    assert Losing(10).check(*figures) == expected


def test_a_limit_of_nothing_allows_no_loss():
    assert [Losing(0).check(loss) for loss in (-5, 0, 1)] == ["", "", "halt"]


def test_a_breach_is_reported_once_and_forgiven_at_what_it_has_grown_to():
    losing = Losing(10)
    losing.limit.forgive()
    assert [losing.check(12), losing.check(20)] == ["halt", ""]
    losing.limit.forgive()
    assert [losing.check(20), losing.check(15), losing.check(16)] == ["", "", "halt"]
    assert losing.check(10, day=1) == "halt"


def test_a_breach_that_was_only_feared_is_not_forgiven():
    losing = Losing(10)
    assert losing.check(12, wins=5) == "pause"
    losing.limit.forgive()
    assert losing.check(12) == "halt"


def test_rooms_and_the_highest_sums_count_what_is_not_yet_placed_or_filed():
    exposure = Exposure(FINE)
    exposure.add(parlay("a", 30, taker="0xa"))
    exposure.add_unplaced(2)
    exposure.unfiled = 5
    used = {"total": 37, "per_market": 37, "per_asset": 37, "per_taker": 37}
    assert (exposure.highest(), exposure.places_left()) == (used, _exposure.MAX_COMMITMENTS - 1)
    rooms = {"total": 963, "per_market": 63, "per_asset": 163, "per_taker": 43}
    assert exposure.rooms(["1:up"], ["BTC"], "0xb") == rooms


def test_a_limit_that_is_added_later_counts_what_is_held_once():
    book, _ = new_book(Limits(), fills=(parlay("a", 30), parlay("blind", 4, ends_in=())))
    book.set_limits(Limits(per_market=100, per_asset=200))
    assert book.exposure.highest() == {"total": 34, "per_market": 34, "per_asset": 34}
