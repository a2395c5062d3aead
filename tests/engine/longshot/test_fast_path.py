"""The usual spelling of an RFQ takes a short way, and paperwork waits. Neither changes a result."""

import json

import pytest
from hexbytes import HexBytes

from fuzz import cast, naive
from quotewire import Send, events
from quotewire.longshot import Limits, Quote, Quoted, _quotes
from quotewire.signing import PresignedSigner, Signer
from tests.support import EPOCH_MS, USDC, LongshotHand, one, only, rfq_frame, sent


def compact(frame):
    return json.dumps(frame, separators=(",", ":"))


SPELLINGS = {
    "spaces": json.dumps,
    "another order": lambda frame: compact(dict(reversed(frame.items()))),
    "another field": lambda frame: compact(frame | {"x": "\u00e9"}),
    "escapes": lambda frame: compact(frame).replace("A", "\\u0041", 1),
    "a subclass of str": lambda frame: type("Text", (str,), {})(compact(frame)),
}


def spoilt(frame, at, byte):
    raw = bytearray(naive.from_text(frame["data"]))
    raw[at] = byte
    return frame | {"data": naive.to_text(bytes(raw))}


@pytest.mark.parametrize("wire", [1, 2])
@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gets_the_same_answer(wire, spell):
    def story(spell):
        hand = LongshotHand(wire=wire).log_in()
        actions = [hand.feed(spell(frame)) for frame in frames]
        return actions, hand.engine.rfqs_seen, hand.engine.ignored, hand.engine.liability_micros

    good = rfq_frame(1, EPOCH_MS + 500, taker=9, legs=((1, 0, 0), (2, None, 1)), version=wire)
    frames = [
        good,
        good,
        rfq_frame(2, EPOCH_MS - 1, version=wire),
        rfq_frame(3, 0, version=3 - wire),
    ]
    frames += [spoilt(good, *edit) for edit in ((56, 9), (57, 0), (57, 255), (58, 1), (81, 2))]
    frames += [good | {"data": good["data"][:-2] + end} for end in ("==", "A=", "-_", "A ")]
    actions, *counts = usual = story(compact)
    assert (len(only(actions[0], Send)), counts) == (1, [13, 10, 15 * USDC])
    assert story(spell) == usual


@pytest.mark.parametrize("wager", [2**32, 2**53 + 1, 2**63, 2**64 - 1])
def test_money_is_exact_beyond_a_machine_word(wager):
    limits = Limits(total=2**60)
    hand = LongshotHand(lambda rfq: Quote(10_001, rfq.wager_micros // 2), limits=limits).log_in()
    quoted = one(hand.feed(rfq_frame(1, 2**64 - 1, wager=wager)), Quoted)
    assert naive.quote(quoted.raw_quote)["max_fill_micros"] == wager // 2
    assert hand.engine.liability_micros == wager // 2 // 10_000


def test_a_signer_of_the_users_own_is_called_for_each_quote():
    class Counting(Signer):
        def sign(self, digest):
            digests.append(digest)
            return HexBytes(super().sign(digest))

    digests = []
    ours, theirs = LongshotHand().log_in(), LongshotHand(signer=Counting(cast.MAKER._key.secret))
    assert (sent(theirs.log_in().rfq()), len(digests)) == (sent(ours.rfq()), 2)


def test_live_cannot_be_changed_behind_the_gates_back():
    with pytest.raises(AttributeError):
        LongshotHand().engine.live = False


def filed(hand):
    while hand.engine.idle():
        pass
    return len(hand.engine._book.quotes)


def test_far_from_every_limit_no_quote_is_filed():
    hand = LongshotHand(
        limits=Limits(total=1000 * USDC, per_market=1000 * USDC, per_quote=15 * USDC)
    )
    hand.log_in().rfq()
    assert one(hand.rfq(wager=11 * USDC), events.Skipped).detail == "per_quote"
    assert (filed(hand), hand.engine.liability_micros) == (0, 15 * USDC)


def test_once_the_exact_sums_are_needed_quotes_are_filed_while_idle_for_a_time(monkeypatch):
    monkeypatch.setattr(_quotes, "FILE_AHEAD", 2)
    hand = LongshotHand(limits=Limits(total=1000 * USDC, per_market=20 * USDC)).log_in()
    counts = [sent(hand.rfq(legs=((market, 0, 0),))) and filed(hand) for market in (1, 2)]
    counts += [sent(hand.rfq(wager=2, legs=((market, 0, 0),))) and filed(hand) for market in (3, 4)]
    assert counts == [0, 2, 3, 3]


def test_idle_work_can_wait_only_with_an_ample_pool_and_nothing_to_file():
    hand = LongshotHand(signer=PresignedSigner(cast.MAKER._key.secret, 256)).log_in()
    assert hand.engine.idle_can_wait is False
    assert (filed(hand), hand.engine.idle_can_wait) == (0, True)
    hand.engine.room_for(one(hand.rfq(), Quoted).rfq)
    assert (filed(hand), hand.engine.idle_can_wait) == (1, False)
