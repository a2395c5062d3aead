"""Edges of the byte layer. The `websocket` fuzz target covers ordinary traffic against wsproto."""

import re

import pytest
from websockets.utils import accept_key

from quotewire import Framing, UsageError, deliver, events
from quotewire._core.framing import MAX_MESSAGE_BYTES
from tests.support import LongshotHand, one, sent

HEAD = "HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: "


def handshake(framing):
    [key] = re.findall(r"Key: (\S+)", framing.outgoing().decode())
    return f"{HEAD}{accept_key(key)}\r\n\r\n".encode()


@pytest.fixture
def framing():
    framing = Framing("ws://sim/ws")
    assert len(list(framing.feed(handshake(framing)))) == 1
    return framing


def test_bytes_reach_the_right_inputs():
    hand, framing = LongshotHand(), Framing("ws://sim/ws")

    def feed(data):
        return [a for item in framing.feed(data) for a in deliver(hand.engine, item, hand.now)]

    assert sent(feed(handshake(framing))) == [{"type": "auth"}]
    assert one(feed(b"\x81\x02\xff\xfe"), events.Ignored)  # not UTF-8
    assert "1001" in one(feed(b"\x88\x02\x03\xe9"), events.Disconnected).reason


def test_an_oversized_message_is_refused_on_its_header(framing):
    [ended] = framing.feed(b"\x81\x7f" + (MAX_MESSAGE_BYTES + 1).to_bytes(8))
    assert "larger than" in ended.reason


def test_fragments_cannot_add_up_to_more(framing):
    half = b"\x7f" + (MAX_MESSAGE_BYTES // 2 + 1).to_bytes(8)
    [ended] = framing.feed(b"\x01" + half + bytes(MAX_MESSAGE_BYTES // 2 + 1) + b"\x80" + half)
    assert "larger than" in ended.reason


@pytest.mark.parametrize("data", [b"\x01\x01a\x81\x02hi", b"\x81\x82maskhi", b"\xc1\x02hi"])
def test_the_shortcut_lets_no_illegal_frame_through(framing, data):
    [ended] = framing.feed(data)
    assert "connection lost" in ended.reason


def test_a_refusal_carries_its_status():
    response = b"HTTP/1.1 429 No\r\nRetry-After: 9\r\nContent-Length: 0\r\n\r\n"
    [ended] = Framing("ws://sim/ws").feed(response)
    assert (ended.status, ended.retry_after) == (429, "9")


def test_masks_differ_and_nothing_moves_after_a_close(framing):
    assert len({framing.send("same") for _ in range(200)}) > 190
    framing.close()
    assert framing.outgoing()[0] == 0x88
    assert (framing.send("late"), list(framing.feed(b"\x81\x02hi"))) == (b"", [])


def test_a_bad_url_is_the_callers_mistake():
    with pytest.raises(UsageError):
        Framing("https://sim")
