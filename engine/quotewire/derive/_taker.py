"""The Derive taker: send an RFQ, and execute its best quote once it has passed our own checks."""

from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, localcontext
from random import Random
from typing import Any, TypeVar

from msgspec import Struct, structs, to_builtins

from quotewire._core.actions import Action, Now
from quotewire._core.errors import UsageError
from quotewire._core.machine import JobFailed, JobResult
from quotewire._core.money import EXACT, plain
from quotewire._core.nonce import Nonces
from quotewire._core.scheduler import Flow
from quotewire._core.session import STEP_TIMEOUT, State
from quotewire.derive import _model as model
from quotewire.derive import _recovery as codes
from quotewire.derive._connection import DEFAULT_BUDGET, CallFailed, Connection, wire_leg
from quotewire.derive._signing import SignedLeg, execute_data, legs_hash, scaled
from quotewire.events import OrderUnknown
from quotewire.options._budget import Need
from quotewire.options._model import OptionLeg, Side
from quotewire.signing import Signer

COLLECT_FOR = 1.0  # seconds for makers to answer before we look at the best of them
LOOK_EVERY = 0.1
ASK_EVERY = 1.0  # when the venue pushes best quotes is not published, so we also ask
MAX_RFQS = 1000

T = TypeVar("T")


class Order(Struct, frozen=True):
    """`limit` is for the whole package: the most to pay if buying, the least to get if selling."""

    legs: tuple[OptionLeg, ...]
    direction: Side
    limit: Decimal
    max_fee: Decimal

    def __post_init__(self) -> None:
        names = [leg.instrument for leg in self.legs]
        if not names or len(set(names)) < len(names):
            raise UsageError("legs: an RFQ has at least one, and no instrument twice")
        if len({name.partition("-")[0] for name in names}) > 1:
            raise UsageError("legs: all must be in one currency")
        if any(scaled(leg.quantity) <= 0 for leg in self.legs):
            raise UsageError("legs: each amount must be above 0")
        scaled(self.limit)
        if scaled(self.max_fee) < 0:
            raise UsageError("max_fee must not be negative")

    @property
    def sorted_legs(self) -> list[OptionLeg]:
        return sorted(self.legs, key=lambda leg: leg.instrument)


class _Sent(Struct):
    order: Order
    rfq: model.Rfq
    asset_words: list[bytes]
    executing: OrderUnknown | None = None


class _RfqPage(Struct):
    rfqs: list[model.Rfq]


class _NotThisQuote(JobFailed):
    """This quote will not do, but a later one might."""


class Taker(Connection):
    """Each method starts a job, which ends in `TakerDone`, `TakerFailed` or `OrderUnknown`."""

    def __init__(
        self, url: str, signer: Signer, account: model.Account, *, rng: Random | None = None
    ) -> None:
        super().__init__(url, ["best.quotes"], rng)
        self._set_up(signer, account, DEFAULT_BUDGET)
        self._nonces = Nonces(self._rng)
        self._sent: dict[str, _Sent] = {}
        self._cancelling: list[str] = []

    def take(self, order: Order, now: Now, patience: float = 30.0) -> list[Action]:
        """Send an RFQ and execute the best quote within the limit, or cancel after `patience`."""
        return self._begin_job("take", self._take(order, patience), now)

    def send_rfq(self, order: Order, now: Now) -> list[Action]:
        return self._begin_job("send_rfq", self._send_rfq(order), now)

    def execute(self, rfq_id: str, now: Now) -> list[Action]:
        """Execute the current best quote on an RFQ from `send_rfq`."""
        return self._begin_job("execute", self._execute(rfq_id), now)

    def cancel_rfq(self, rfq_id: str, now: Now) -> list[Action]:
        def cancel() -> Flow[JobResult]:
            self._cancelling.append(rfq_id)
            try:
                return (yield from self._cancel_rfq(rfq_id))
            finally:
                self._cancelling.remove(rfq_id)

        return self._begin_job("cancel_rfq", cancel(), now)

    def _take(self, order: Order, patience: float) -> Flow[JobResult]:
        rfq_id = (yield from self._send_rfq(order))["rfq_id"]
        deadline = self.now.monotonic + patience
        ask_at = self.now.monotonic + COLLECT_FOR
        yield from self._scheduler.sleep(min(COLLECT_FOR, patience))
        try:
            while True:
                if self.now.monotonic >= ask_at - 0.001:
                    ask_at = self.now.monotonic + ASK_EVERY
                    yield from self._ask_for_best(rfq_id, order.direction)
                try:
                    return (yield from self._execute(rfq_id))
                except _NotThisQuote:
                    if self.now.monotonic >= deadline:
                        raise
                yield from self._scheduler.sleep(LOOK_EVERY)
        except (JobFailed, UsageError):
            with suppress(JobFailed):
                yield from self._cancel_rfq(rfq_id)
            raise

    def _send_rfq(self, order: Order) -> Flow[dict[str, Any]]:
        if len(self._sent) >= MAX_RFQS:
            raise JobFailed("too many open RFQs; cancel some")
        yield from self._await_ready()
        try:
            words = []
            for leg in order.sorted_legs:
                words.append((yield from self._read_instrument(leg.instrument)).signing_words)
        except CallFailed as failure:
            raise JobFailed(failure) from None
        bound = "max_total_cost" if order.direction is Side.BUY else "min_total_cost"
        params = {"legs": [wire_leg(leg) for leg in order.sorted_legs], bound: plain(order.limit)}
        # An RFQ binds us to nothing, so one whose reply is lost can be left to expire.
        rfq = yield from self._request("private/send_rfq", params, model.Rfq)
        self._sent[rfq.rfq_id] = _Sent(order, rfq, words)
        return _as_reply(rfq)

    def _cancel_rfq(self, rfq_id: str) -> Flow[dict[str, Any]]:
        yield from self._request("private/cancel_rfq", {"rfq_id": rfq_id}, object)
        if rfq_id in self._sent and not self._sent[rfq_id].executing:
            del self._sent[rfq_id]
        return {"rfq_id": rfq_id, "status": "cancelled"}

    def _ask_for_best(self, rfq_id: str, direction: Side) -> Flow[None]:
        with suppress(CallFailed):
            params = {"rfq_id": rfq_id, "direction": direction.value}
            result = yield from self._call("private/rfq_get_best_quote", params, model.Evaluation)
            self._on_best_quote(model.BestQuotePushed(rfq_id, result))

    def _execute(self, rfq_id: str) -> Flow[JobResult]:
        yield from self._budget.wait_for(Need.URGENT)
        sent = self._sent.get(rfq_id)
        if sent is None or sent.executing:
            raise JobFailed(f"RFQ {rfq_id} is not open, or is being executed")
        if self._stopping:
            raise JobFailed("stopped")
        order = sent.order
        quote, legs = self._vetted_quote(sent)
        nonce = self._nonces.next(self.venue_time_ms)
        data = execute_data(legs, order.max_fee)
        params = {
            "rfq_id": rfq_id,
            "quote_id": quote.quote_id,
            "direction": order.direction.value,
            "legs": [
                wire_leg(ours, leg.price) for ours, leg in zip(order.sorted_legs, legs, strict=True)
            ],
            "enable_taker_protection": False,
            **self._signed(data, nonce, sent.rfq.valid_until or 0, order.max_fee),
        }
        expires_at_ms = params["signature_expiry_sec"] * 1000
        doubt = sent.executing = OrderUnknown(
            "", rfq_id, self._account.wallet, nonce, expires_at_ms
        )
        try:
            fill = yield from self._call("private/execute_quote", params, model.Quote, Need.URGENT)
        except CallFailed as failure:
            if failure.outcome_unknown:  # never sign again: find out instead
                return (
                    yield from self._find_out(
                        structs.replace(doubt, reason=self._quote_text(failure))
                    )
                )
            sent.executing = None
            self._best.pop((rfq_id, order.direction), None)
            raise (_NotThisQuote if failure.code in codes.QUOTE_IS_GONE else JobFailed)(
                failure
            ) from None
        self._sent.pop(rfq_id, None)
        return _as_reply(fill) | {"total_cost": plain(_cost(order, legs))}

    def _vetted_quote(self, sent: _Sent) -> tuple[model.Quote, list[SignedLeg]]:
        """The venue ignores our limit when it executes, and the signature covers no quote id."""
        order = sent.order
        best = self.best_quote(sent.rfq.rfq_id, order.direction)
        if best is None or (quote := best.best_quote) is None or quote.status != "open":
            raise _NotThisQuote("no quote within the limit")
        if not best.is_valid:
            raise _NotThisQuote(f"the venue would refuse the trade: {best.invalid_reason}")
        if (best.estimated_fee or 0) > order.max_fee:
            raise _NotThisQuote(f"the fee, {best.estimated_fee}, is above max_fee")
        theirs = sorted(quote.legs, key=lambda leg: leg.instrument_name)
        shown = [(leg.instrument_name, leg.direction, leg.amount) for leg in theirs]
        asked = [(leg.instrument, leg.side, leg.quantity) for leg in order.sorted_legs]
        prices = [leg.price for leg in theirs if leg.price is not None and leg.price >= 0]
        same_trade = (quote.rfq_id, quote.direction) == (sent.rfq.rfq_id, order.direction.opposite)
        if not same_trade or shown != asked or len(prices) < len(asked):
            raise _NotThisQuote("the best quote is not for the legs that we asked for")
        legs = [
            SignedLeg(words, price, leg.quantity, leg.side is not order.direction)
            for leg, price, words in zip(order.sorted_legs, prices, sent.asset_words, strict=True)
        ]
        if legs_hash(legs).hex() != (quote.legs_hash or "").lower().removeprefix("0x"):
            raise _NotThisQuote("the best quote's legs_hash does not match its legs")
        cost = _cost(order, legs)
        if cost > order.limit if order.direction is Side.BUY else cost < order.limit:
            raise _NotThisQuote(f"the best quote, {plain(cost)}, is outside the limit")
        return quote, legs

    def _find_out(self, doubt: OrderUnknown) -> Flow[JobResult]:
        """Cancel first, so that a slow execution cannot land after we have looked."""
        rfq_id = doubt.request_id or ""
        rfq = None
        for _ in range(3):
            with suppress(JobFailed):
                yield from self._cancel_rfq(rfq_id)
            with suppress(JobFailed):
                page = yield from self._request("private/get_rfqs", {"rfq_id": rfq_id}, _RfqPage)
                rfq = next((row for row in page.rfqs if row.rfq_id == rfq_id), None)
            if rfq is not None and rfq.status != "open":
                break
            yield from self._scheduler.sleep(1)
        self._sent.pop(rfq_id, None)
        if rfq is not None and rfq.status == "filled":
            return _as_reply(rfq)
        if rfq is not None and rfq.status in ("cancelled", "expired") and not rfq.filled_pct:
            raise JobFailed(f"{doubt.reason}; the RFQ is {rfq.status}, with no trade")
        return doubt

    def _request(self, method: str, params: dict[str, Any], kind: type[T]) -> Flow[T]:
        yield from self._await_ready()
        try:
            try:
                return (yield from self._call(method, params, kind))
            except CallFailed as failure:
                if failure.code != codes.RATE_LIMITED:
                    raise
            return (yield from self._call(method, params, kind))  # it waits out the pause
        except CallFailed as failure:
            raise JobFailed(failure) from None

    def _await_ready(self) -> Flow[None]:
        deadline = self.now.monotonic + STEP_TIMEOUT
        while self.state is not State.READY:
            if self.now.monotonic >= deadline:
                raise JobFailed("could not connect and log in to Derive")
            yield from self._scheduler.sleep(0.02)

    def _wind_down(self) -> Flow[None]:
        for rfq_id in list(self._sent) if self.state is State.READY else ():
            with suppress(JobFailed):
                yield from self._cancel_rfq(rfq_id)

    def _finish(self, error: str | None = None) -> None:
        for sent in self._sent.values():
            if sent.executing:
                self._emit(structs.replace(sent.executing, reason="stopped while executing"))
        for rfq_id in self._cancelling if error is None else ():
            reason = "stopped before the cancel was confirmed"
            self._emit(OrderUnknown(reason, rfq_id, self._account.wallet, None, None))
        super()._finish(error)


def _cost(order: Order, legs: Sequence[SignedLeg]) -> Decimal:
    with localcontext(EXACT):
        signs = (1 if leg.side is Side.BUY else -1 for leg in order.sorted_legs)
        return sum(
            (s * leg.price * leg.amount for s, leg in zip(signs, legs, strict=True)), Decimal(0)
        )


def _as_reply(record: model.Rfq | model.Quote) -> dict[str, Any]:
    return {name: value for name, value in to_builtins(record).items() if value is not None}
