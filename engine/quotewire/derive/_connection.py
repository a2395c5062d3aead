"""JSON-RPC over the WebSocket: what Derive's maker and taker have in common."""

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, TypeVar

from quotewire._core.actions import Send
from quotewire._core.errors import DecodeError, UsageError
from quotewire._core.json import convert, dump, read
from quotewire._core.money import plain
from quotewire._core.scheduler import Flow
from quotewire._core.session import Session
from quotewire.derive import _model as model
from quotewire.derive import _recovery as codes
from quotewire.derive._model import Account, RpcError
from quotewire.derive._signing import (
    CHAIN_IDS,
    ActionSigner,
    address_word,
    domain_separator,
    word,
)
from quotewire.events import Notice, VenueError
from quotewire.options._budget import Budget, Need
from quotewire.options._model import OptionLeg, Side
from quotewire.options._terms import Instrument
from quotewire.signing import Signer

TOPICS = ("best.quotes", "quotes", "rfqs")
CALL_TIMEOUT = 5.0
WINDOW = 5.1  # the venue's is 5 s; the rest allows for jitter on the way
DEFAULT_BUDGET = 25
MAX_BEST_QUOTES = 4096
SIGNATURE_LIFETIME = 3600
LONGEST_SIGNATURE = 86_000

T = TypeVar("T")
_TICKER = "ticker_slim."
_RETRY_AFTER = re.compile(r"Retry after ([0-9]{1,6}) ms")


class CallFailed(Exception):
    def __init__(self, method: str, error: RpcError) -> None:
        super().__init__(f"{method}: {error}")
        self.code = error.code
        self.outcome_unknown = error.code in codes.OUTCOME_UNKNOWN


def topic_named(name: str) -> str:
    if (topic := str(name).strip().lower()) not in TOPICS:
        raise UsageError(f"cannot subscribe to {name!r}; use {', '.join(TOPICS)}")
    return topic


class Connection(Session):
    _heartbeat_every = 15.0
    _silence_limit = 45.0

    def _set_up(self, signer: Signer, account: Account, requests_per_window: int) -> None:
        if requests_per_window < 10:
            raise UsageError("requests_per_window must be at least 10")
        self._signer = signer
        self._account = account
        domain = domain_separator(CHAIN_IDS[account.environment])
        self._actions = ActionSigner(signer, account.wallet, account.subaccount_id, domain)
        self._channels = {
            topic: f"{account.wallet if topic == 'rfqs' else account.subaccount_id}.{topic}"
            for topic in TOPICS
        }
        self._topics = {channel.lower(): topic for topic, channel in self._channels.items()}
        favoured, cancels = round(0.28 * requests_per_window), requests_per_window // 10
        common = requests_per_window - favoured - cancels - Budget.URGENT_ONLY
        self._budget = Budget(
            self._scheduler,
            WINDOW,
            common=common,
            favoured=favoured,
            cancels=cancels,
            headroom=common * 2 // 5,
        )
        self._calls_made: Counter[str] = Counter()
        self._clock_read_on: int | None = None  # which connection
        self._pending: dict[str, None] = {}
        self._best: dict[tuple[str, str], model.Evaluation] = {}

    def best_quote(self, rfq_id: str, direction: Side) -> model.Evaluation | None:
        """The latest word on our RFQ in this direction. A lost connection clears it."""
        return self._best.get((rfq_id, direction))

    def idle(self) -> bool:
        return self._open and self._signer.refill()

    # Calls.

    def _call(
        self, method: str, params: dict[str, Any], kind: type[T], need: Need = Need.READ
    ) -> Flow[T]:
        connection = self._connection
        yield from self._budget.wait_for(need)
        is_up = self._open and connection == self._connection
        if not is_up or (not self._logged_in and method != "public/login"):
            raise CallFailed(method, RpcError(None, "not connected"))
        # Counted by method, so that a replay with other quotes still lines up with the replies.
        self._calls_made[method] += 1
        call_id = f"{method.rpartition('/')[2]}-{self._calls_made[method]}"
        if method.startswith("private/") and "wallet" not in params:
            params = {"subaccount_id": self._account.subaccount_id, **params}
        self._budget.spend(need)
        self._emit(Send(dump({"id": call_id, "method": method, "params": params})))
        self._pending[call_id] = None
        reply: dict[str, Any] | None = yield ("call", call_id), CALL_TIMEOUT
        del self._pending[call_id]
        try:
            if reply is None:
                raise CallFailed(method, RpcError(None, "no reply"))
            if reply.get("error") is None:
                return convert(reply.get("result"), kind)
            error = convert(reply["error"], RpcError)
        except DecodeError as unreadable:
            raise CallFailed(method, RpcError(None, f"unreadable reply: {unreadable}")) from None
        self._on_error(error, method)
        raise CallFailed(method, error)

    def _on_error(self, error: RpcError, method: str) -> None:
        if error.code == codes.RATE_LIMITED:
            asked = _RETRY_AFTER.search(str(error))
            self._budget.pause(int(asked[1]) / 1000 if asked else WINDOW)
        elif error.code == codes.TOO_MANY_SOCKETS:
            self._reconnect("too many sockets from this IP; close some", 30)
        elif method == "subscribe":
            pass  # its caller knows whether the channel matters
        elif error.code in codes.NOT_LOGGED_IN:
            self._reconnect(self._quote_text(error))
        else:
            self._give_up_if_fatal(error.code, error)

    def _give_up_if_fatal(self, code: int | None, text: object) -> None:
        if code is not None and code in codes.FATAL:
            self._give_up(f"Derive says {self._quote_text(text)}: {codes.FATAL[code]}")

    def _read_instrument(self, name: str, need: Need = Need.READ) -> Flow[Instrument]:
        method = "public/get_instrument"
        listing = yield from self._call(method, {"instrument_name": name}, model.Listing, need)
        try:
            sub_id = int(listing.base_asset_sub_id)
            if sub_id < 0 or listing.tick_size <= 0:
                raise ValueError("out of range")
            words = address_word(listing.base_asset_address) + word(sub_id)
        except (ValueError, OverflowError) as error:
            raise CallFailed(method, RpcError(None, f"unreadable reply: {error}")) from None
        fees = {
            "fee_rate": listing.taker_fee_rate,  # on an RFQ both sides pay it
            "fee_cap": listing.mark_price_fee_rate_cap,
            "base_fee": listing.base_fee,
        }
        given = {key: float(fee) for key, fee in fees.items() if fee is not None and fee >= 0}
        return Instrument(
            listing.tick_size, listing.is_active, listing.minimum_amount, words, **given
        )

    def _signature_expiry(self, valid_until_ms: int) -> int:
        now = self.venue_time_ms // 1000
        expiry = max(now + SIGNATURE_LIFETIME, valid_until_ms // 1000 + 120)
        if expiry > now + LONGEST_SIGNATURE:
            raise UsageError("the RFQ outlasts any signature that the venue accepts")
        return expiry

    def _signed(
        self, data: bytes, nonce: int, valid_until_ms: int, max_fee: Decimal
    ) -> dict[str, Any]:
        expiry = self._signature_expiry(valid_until_ms)
        return {
            "max_fee": plain(max_fee),
            "nonce": str(nonce),
            "signer": self._signer.address,
            "signature": self._actions.sign(data, nonce, expiry),
            "signature_expiry_sec": expiry,
        }

    # The session's hooks.

    def _topic(self, name: str) -> str:
        return topic_named(name)

    def _on_open(self) -> None:
        self._scheduler.spawn(self._log_in(self._connection))

    def _log_in(self, connection: int) -> Flow[None]:
        yield from self._budget.wait_for(Need.URGENT)
        if connection != self._connection:
            return
        stamp = str(self.venue_time_ms)
        signature = self._signer.sign_message(stamp.encode()).hex()
        self._keep_secret(signature)
        params = {"wallet": self._account.wallet, "timestamp": stamp, "signature": f"0x{signature}"}
        try:
            usable = yield from self._call("public/login", params, list[int], Need.URGENT)
        except CallFailed as failure:
            if connection == self._connection:
                self._reconnect(self._quote_text(failure))
            return
        if self._account.subaccount_id in usable:
            self._login_done()
        else:
            self._give_up(f"subaccount_id must be one of this wallet's: {self._quote_text(usable)}")

    def _request_topics(self, topics: list[str]) -> None:
        self._scheduler.spawn(self._subscribe(topics, required=True))

    def _subscribe(self, topics: Sequence[str], *, required: bool) -> Flow[None]:
        params = {"channels": [self._channels[topic] for topic in topics]}
        connection = self._connection
        try:
            reply = yield from self._call("subscribe", params, dict[str, Any], Need.URGENT)
            current = convert(reply.get("current_subscriptions"), list[str])
            active = {self._topics.get(channel.lower(), "") for channel in current}
            problem = None if active >= set(topics) else f"subscribe: {reply.get('status')}"
            self._confirm_topics(active)
        except (CallFailed, DecodeError) as failure:
            problem = str(failure)
            if required and isinstance(failure, CallFailed):
                self._give_up_if_fatal(failure.code, failure)
        if problem and connection == self._connection:
            if required:
                self._reconnect(self._quote_text(problem))
            else:
                self._emit(Notice("channel_refused", self._quote_text(problem)))

    def _send_heartbeat(self) -> None:
        self._scheduler.spawn(self._read_clock())

    def _read_clock(self) -> Flow[None]:
        yield from self._budget.wait_for(Need.READ)
        asked_at = self.now.monotonic
        try:
            venue_ms = yield from self._call("public/get_time", {}, int)
            self._note_reported_time(venue_ms, asked_at)
            self._clock_read_on = self._connection
        except CallFailed:
            return  # the silence watchdog decides whether the link is dead

    def _on_lost(self) -> None:
        self._signer.discard()
        self._best.clear()
        super()._on_lost()
        for call_id in list(self._pending):
            self._scheduler.wake(("call", call_id))

    def _on_message(self, text: str) -> None:
        if text.startswith("connectionLimitExceeded"):
            return self._on_error(RpcError(codes.TOO_MANY_SOCKETS), "")
        try:
            frame = read(text, dict[str, Any])
            if frame.get("method") == "subscription":
                return self._on_push(convert(frame.get("params"), dict[str, Any]))
            call_id = frame.get("id")
            if isinstance(call_id, str) and self._scheduler.wake(("call", call_id), frame):
                return None
            if frame.get("error") is None:
                return self._ignore("unexpected", "a reply that nothing waits for")
            error = convert(frame["error"], RpcError)
        except DecodeError as unreadable:
            return self._ignore("malformed", unreadable)
        self._emit(VenueError(str(error.code), self._quote_text(error.message)))
        return self._on_error(error, "") if error.code == codes.TOO_MANY_SOCKETS else None

    def _on_push(self, params: dict[str, Any]) -> None:
        channel = convert(params.get("channel"), str)
        if channel.startswith(_TICKER):
            return self._on_ticker(channel[len(_TICKER) :].rpartition(".")[0], params.get("data"))
        topic = self._topics.get(channel.lower())
        if topic is None:
            return self._ignore("unknown", f"a push on {channel}")
        for item in convert(params.get("data"), list[Any]):
            try:
                if topic == "rfqs":
                    self._emit(model.RfqPushed(rfq := convert(item, model.Rfq)))
                    self._on_rfq(rfq)
                elif topic == "quotes":
                    self._emit(model.QuotePushed(quote := convert(item, model.Quote)))
                    self._on_quote(quote)
                else:
                    self._on_best_quote(convert(item, model.BestQuotePushed))
            except DecodeError as error:
                self._ignore("malformed", error)
        return None

    def _on_best_quote(self, item: model.BestQuotePushed) -> None:
        self._emit(item)
        if item.result is None:
            for direction in Side:
                self._best.pop((item.rfq_id, direction), None)
        else:
            self._best[item.rfq_id, item.result.direction] = item.result
            if len(self._best) > MAX_BEST_QUOTES:
                del self._best[next(iter(self._best))]

    def _on_rfq(self, rfq: model.Rfq) -> None:
        """An RFQ was pushed or listed."""

    def _on_ticker(self, name: str, data: Any) -> None:
        """An instrument's market data was pushed."""

    def _on_quote(self, quote: model.Quote) -> None:
        """One of our own quotes was pushed or listed."""


def wire_leg(leg: OptionLeg, price: Decimal | None = None) -> dict[str, str]:
    fields = {
        "instrument_name": leg.instrument,
        "direction": leg.side.value,
        "amount": plain(leg.quantity),
    }
    return fields if price is None else fields | {"price": plain(price)}
