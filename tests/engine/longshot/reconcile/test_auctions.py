import pytest

from quotewire.longshot._reconcile._auctions import Auctions
from tests.rig import NOW, Rig, parlay


def update(version, answer, *ages):
    rig = Rig(version, quotes=tuple(parlay(str(age), age=age) for age in ages))
    rig.routes, auctions = {"/status": answer}, Auctions(rig.api, rig.book)
    rig.run(auctions.update())
    return rig, auctions


@pytest.mark.parametrize(("version", "requests"), [(1, 0), (2, 2)])
def test_unless_the_venue_says_an_auction_is_over_15_s_after_its_expiry(version, requests):
    rig, auctions = update(version, 404, 15_000, 15_001)
    assert (auctions.over_at_ms, len(rig.asked)) == ({"15001": NOW - 1}, requests)


def test_when_it_cannot_be_asked_the_wait_is_longer():
    assert update(2, 400, 120_000, 120_001)[1].over_at_ms == {"120001": NOW - 105_001}


@pytest.mark.parametrize("status", ["completed", "FAILED", "cancelled", "timeout"])
def test_a_final_status_is_asked_for_once(status):
    rig, auctions = update(2, {"status": status}, 0, 20_000)
    assert auctions.over_at_ms == {"0": NOW, "20000": NOW - 5000}
    rig.book.close("0", "test")
    rig.run(auctions.update())
    assert (rig.asked, list(auctions.over_at_ms)) == ([], ["20000"])
    assert auctions.unfilled == (set() if status == "completed" else {"20000"})


@pytest.mark.parametrize(
    ("then", "over_at_ms"), [({"status": "completed"}, NOW), (404, NOW - 985_000)]
)
def test_the_venues_word_that_it_is_running_beats_the_clock(then, over_at_ms):
    rig, auctions = update(2, [{"status": "finalizing"}, then], 1_000_000)
    assert auctions.over_at_ms == {}
    rig.run(auctions.update())
    assert auctions.over_at_ms == {"1000000": over_at_ms}


def test_a_quote_may_close_while_it_is_asked_about():
    rig = Rig(quotes=(parlay("a"), parlay("shadow:b")))
    rig.routes = {"/status": lambda: rig.book.close("a", "test") or {"status": "failed"}}
    rig.run((auctions := Auctions(rig.api, rig.book)).update())
    assert (auctions.unfilled, rig.asked[-1]) == ({"shadow:b"}, "mm/rfq/b/status")
