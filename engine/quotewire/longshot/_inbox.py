"""Sorts the venue's messages. Nearly all are RFQs, acks and results."""

from collections.abc import Callable
from typing import Any

from quotewire._core.json import SURELY_SHALLOW, UNREADABLE, refuse_deep
from quotewire._risk.maker import Maker
from quotewire.longshot._frames import Ack, Result, RfqFrame, decode_frame
from quotewire.longshot._quoter import Quoter
from quotewire.longshot._quotes import QuoteTracker


class Inbox:
    """`handlers` takes every other kind of frame, and `ignore` whatever is dropped."""

    def __init__(
        self,
        maker: Maker,
        quoter: Quoter,
        tracker: QuoteTracker,
        handlers: dict[type, Callable[[Any], object]],
        ignore: Callable[[str, object], None],
    ) -> None:
        self._maker = maker
        self._quoter = quoter
        self._tracker = tracker
        self._handlers = handlers
        self._ignore = ignore

    def on_message(self, text: str) -> None:
        if self._quoter.on_frame(text):
            self._maker.rfqs_seen += 1
            return
        try:
            if len(text) > SURELY_SHALLOW:
                refuse_deep(text)
            frame = decode_frame(text if type(text) is str else str.__str__(text))
        except UNREADABLE as error:
            self._ignore("unknown" if "$.type" in str(error) else "malformed", error)
            return
        if type(frame) is Ack:
            if not self._tracker.on_ack(frame):
                self._ignore("unexpected", "an ack for no open quote")
        elif type(frame) is Result:
            if not self._tracker.on_result(frame):
                self._ignore("unexpected", "a result for no open quote")
        elif type(frame) is RfqFrame:
            self._maker.rfqs_seen += 1
            self._quoter.on_data(frame.data)
        else:
            self._handlers[type(frame)](frame)
