"""The Coincall maker: events come over the WebSocket, and every action is a signed REST call."""

import math
from collections.abc import Iterable
from decimal import Decimal
from random import Random
from typing import Any

from quotewire._core.actions import Action, Now, Send
from quotewire._core.commitment import Snapshot
from quotewire._core.errors import DecodeError, UsageError
from quotewire._core.json import dump, read
from quotewire._core.money import plain
from quotewire._core.scheduler import Flow
from quotewire.coincall import _model as model
from quotewire.coincall import _recovery as codes
from quotewire.coincall._rest import BLOCK_TRADE, Rest
from quotewire.coincall._signing import Credentials, secrets_of, signed_url
from quotewire.events import VenueError
from quotewire.options._budget import Budget, Need
from quotewire.options._desk import Report, Resting, Status
from quotewire.options._gate import Offer
from quotewire.options._maker import DEFAULT_LIFETIME
from quotewire.options._model import MarketData, OptionLimits, OptionRfq, Strategy
from quotewire.options._terms import Contract, Term, shape_of

CHANNELS = ("rfqMaker", "rfqQuote", "blockTradeDetail", "blockTradePublic")
REFUSALS_BEFORE_GIVING_UP = 3
# No limit is published for RFQs. This stays under the order book's: in a second, 7 creates,
# 15 cancels and 5 reads.
WINDOW, BUDGET = 1.05, {"common": 5, "favoured": 2, "cancels": 8, "reads": 5}

_ENDED_RFQ = ("CANCELLED", "FILLED", "TRADED_AWAY", "EXPIRED")
_QUOTE_STATUS = {"FILLED": Status.FILLED} | dict.fromkeys(
    ("CANCELLED", "CANCEL", "EXPIRED"), Status.CLOSED
)


class Maker(Rest):
    """Without a `strategy` it only watches, and needs no `api_url`."""

    _heartbeat_every = 5.0
    _silence_limit = 20.0
    _longest_quote = 290.0

    def __init__(
        self,
        url: str,
        credentials: Credentials,
        strategy: Strategy | None = None,
        *,
        api_url: str | None = None,
        limits: OptionLimits = OptionLimits(),  # noqa: B008 (immutable)
        live: bool = True,
        subscribe: Iterable[str] = CHANNELS,
        quote_lifetime: float = DEFAULT_LIFETIME,
        snapshot: Snapshot | None = None,
        rng: Random | None = None,
        market_data: MarketData = MarketData(),  # noqa: B008 (immutable)
    ) -> None:
        if strategy is not None and api_url is None:
            raise UsageError("quoting on Coincall needs api_url")
        self._needed = CHANNELS[:3] if strategy else ()
        topics = [*subscribe, *self._needed]
        super().__init__(
            url, topics, strategy, limits, live, quote_lifetime, snapshot, rng, market_data
        )
        self.account = self._credentials = credentials
        self._api_url = (api_url or "").rstrip("/")
        self._budget = Budget(self._scheduler, WINDOW, **BUDGET)
        self._cancel_as_form = False
        self._refusals: float = 0
        for secret in secrets_of(credentials):
            self._keep_secret(secret)

    def unsubscribe(self, topics: Iterable[str], now: Now) -> list[Action]:
        """A topic leaves `subscriptions` when the venue acknowledges."""
        self._scheduler.now = now
        leaving = [topic for topic in map(self._topic, topics) if topic in self._wanted]
        if set(leaving) & set(self._needed) or set(leaving) == set(self._wanted):
            raise UsageError("the engine cannot do without these channels")
        for topic in dict.fromkeys(leaving):
            del self._wanted[topic]
            if self._logged_in:
                self._emit(Send(dump({"action": "unSubscribe", "dataType": topic})))
        self._confirm_topics([])
        return self._scheduler.take_actions()

    # The WebSocket.

    def _topic(self, name: str) -> str:
        return channel_named(name)

    def _connect_url(self) -> str:
        return signed_url(self._credentials, self._url, self.venue_time_ms)

    def _on_open(self) -> None:
        self._refusals = -math.inf  # the key is good, so later refusals are the venue's trouble
        self._login_done()

    def _on_refused(self, status: int) -> None:
        if status not in (401, 403):
            return
        # A wrong clock is refused like a wrong key, so until we know the time this proves less.
        self._refusals += 1 if self._clock.is_set or not self._api_url else 0.25
        if self._api_url:
            self._scheduler.spawn(self._prepare())
        if self._refusals >= REFUSALS_BEFORE_GIVING_UP:
            self._give_up(
                f"Coincall refuses our signed URL (HTTP {status}); {codes.FATAL[4003]}, the "
                "clock, and whether signed_name should be apiKey"
            )

    def _request_topics(self, topics: list[str]) -> None:
        for topic in topics:
            self._emit(Send(dump({"action": "subscribe", "dataType": topic})))

    def _send_heartbeat(self) -> None:
        self._emit(Send('{"action":"heartbeat"}'))

    def _on_message(self, text: str) -> None:
        try:
            frame = read(text, dict[str, Any])
            body = frame.get("d")
            match frame.get("dt"):
                case 3 if isinstance(body, dict) and isinstance(body.get("s"), str):
                    self._on_market(
                        body["s"],
                        body.get("ts") or frame.get("ts"),
                        index=body.get("ip"),
                        forward=body.get("up"),
                        mark=body.get("mp"),
                        volatility=body.get("iv"),
                    )
                case 28:
                    self._on_rfq(model.record(body, model.Rfq), pushed=True)
                # 20 is also the code of an older channel, whose body has no quoteId.
                case 130 | 20 | 30 if isinstance(body, dict) and "quoteId" in body:
                    self._on_quote(model.record(body, model.Quote), pushed=True)
                case 22:
                    self._emit(model.TradePushed(trade := model.record(body, model.Trade)))
                    self._on_trade(trade)
                case 23:
                    self._emit(model.PublicTradePushed(model.record(body, model.PublicTrade)))
                case None if "action" in frame:
                    self._on_ack(frame)
                case None if frame.get("c") == 11:
                    pass  # the answer to a heartbeat
                case _:
                    self._ignore("unknown", text)
        except DecodeError as error:
            self._ignore("malformed", error)

    def _on_ack(self, frame: dict[str, Any]) -> None:
        action, topic = str(frame["action"]).upper(), str(frame.get("dataType"))
        if frame.get("result") != "success":
            self._emit(VenueError("subscribe", self._quote_text(f"{topic}: {frame.get('result')}")))
        elif action == "SUBSCRIBE":
            self._confirm_topics([topic])
        elif action == "UNSUBSCRIBE" and topic not in self._wanted:
            self._confirmed.discard(topic)

    def _on_rfq(self, rfq: model.Rfq, *, pushed: bool = False) -> None:
        state = rfq.state.upper()
        if pushed and (state != "ACTIVE" or rfq.request_id not in self._ended_rfqs):
            self._emit(model.RfqPushed(rfq))
        legs = tuple(filter(None, map(model.option_leg, rfq.legs)))
        if state in _ENDED_RFQ:
            self._rfq_ended(rfq.request_id, at_the_venue=True)
        elif state != "ACTIVE" or len(legs) < len(rfq.legs) or rfq.expiry_time is None:
            self._rfq_unreadable(rfq.request_id, "an unknown state or side, or no expiry")
        else:
            self._rfq_opened(OptionRfq("coincall", rfq.request_id, legs, rfq.expiry_time))

    def _on_quote(
        self, quote: model.Quote, ours: Resting | None = None, *, pushed: bool = False
    ) -> None:
        status = _QUOTE_STATUS.get(quote.state.upper(), Status.OPEN)
        if pushed and (status is not Status.OPEN or quote.quote_id not in self._desk.finished):
            self._emit(model.QuotePushed(quote))
        terms = _terms(quote.legs)
        ids, at_ms = (quote.quote_id, quote.request_id), None if pushed else quote.create_time
        self._note(Report(*ids, status, terms, reason=quote.state.lower(), at_ms=at_ms), ours)

    def _on_trade(self, trade: model.Trade) -> None:
        if trade.role.upper() != "TAKER":  # blockTradeId is not always the quote's id
            ids, terms = (trade.quote_id, trade.request_id), _terms(trade.legs)
            fees = [leg.fee for leg in trade.legs if leg.fee is not None]
            fee = sum(fees, Decimal(0)) if fees and len(fees) == len(trade.legs) else None
            stamps = (trade.create_time, *(leg.create_time for leg in trade.legs))
            at_ms = max(filter(None, stamps), default=None)  # the trade's own may be its quote's
            self._note(Report(*ids, Status.FILLED, terms, at_ms=at_ms, fee=fee))

    def _on_trade_row(self, row: Any) -> None:
        """An RFQ trades once, so where a row lacks its quote's id, the RFQ tells which it was."""
        if isinstance(row, dict):
            row = row | {"blockTradeId": row.get("blockTradeId") or ""}
            if not row.get("quoteId"):
                trade = model.record(row, model.PublicTrade)
                shape, quotes = shape_of(_terms(trade.legs)), self._desk.of_rfq(trade.request_id)
                ours = [quote.quote_id for quote in quotes if quote.shape == shape]
                row["quoteId"] = ours[-1] if ours else None
        self._on_trade(model.record(row, model.Trade))

    def _contract_named(self, name: str) -> Contract:
        return model.contract_named(name)

    def _ask_for_data(self, names: list[str], need: Need, *, wanted: bool) -> None:
        for name in names:  # one by one, as nothing says how many one message may name
            frame = {"action": "subscribe" if wanted else "unSubscribe", "dataType": "bsInfo"}
            self._emit(Send(dump(frame | {"payload": {"symbol": name}})))

    # Quoting.

    def _create(self, offer: Offer) -> Flow[None]:
        quote, rfq = offer.quote, offer.auction.rfq
        legs = [  # keys in alphabetical order, which signs right whether or not the venue sorts
            {
                "instrumentName": term.leg.instrument,
                "price": plain(term.price),
                "quantity": plain(term.leg.quantity),
                "side": term.leg.side.name,
            }
            for term in offer.terms
        ]
        params = {"requestId": rfq.request_id, "quoteSide": offer.side.name, "legs": legs}
        self._budget.spend(offer.need)
        reply = yield from self._call("POST", f"{BLOCK_TRADE}quote/create/v1", params)
        if reply.code == 0:
            self._on_quote(model.record(reply.data, model.Quote), quote)
        elif reply.code is not None and not quote.quote_id:
            may_pass = reply.code in (codes.TRY_AGAIN, codes.TOO_FREQUENT, *codes.BAD_TIMESTAMP)
            self._back_off(offer.auction, 0 if may_pass else self._lifetime)
            self._book.reject(quote.id, self._quote_text(reply))
            if reply.code == codes.QUOTE_EXISTS:
                yield from self._read_quotes({"requestId": rfq.request_id})

    def _may_cancel_all(self) -> bool:
        return self._budget.pause_left > 0 or super()._may_cancel_all()  # a pause may be for reads

    def _cancel(self, quote: Resting, need: Need) -> Flow[None]:
        path, params = f"{BLOCK_TRADE}quote/cancel/v1", {"quoteId": quote.quote_id}
        for as_form in (self._cancel_as_form, not self._cancel_as_form):
            self._budget.spend(need)
            reply = yield from self._call("POST", path, params, as_form=as_form)
            if reply.code == 0:
                self._cancel_as_form = as_form
                return self._desk.cancelled(quote.quote_id)
            if reply.code in codes.NOT_OPEN:
                return self._is_down(quote)
            if reply.code not in codes.MAYBE_WRONG_ENCODING or quote.id not in self._desk.resting:
                return None
            if not self._budget.room(need):
                break
        self._wants_all_cancelled |= quote.may_fill
        return None

    def _cancel_all(self, underlying: str | None) -> Flow[bool]:
        path = f"{BLOCK_TRADE}quote/cancel-all/v1"
        self._budget.spend(Need.URGENT)
        return (yield from self._call("POST", path, {}, as_form=True)).code == 0


def channel_named(name: str) -> str:
    for channel in CHANNELS:
        if channel.lower() == str(name).strip().lower():
            return channel
    raise UsageError(f"cannot subscribe to {name!r}; use {', '.join(CHANNELS)}")


def _terms(legs: tuple[model.Leg, ...]) -> tuple[Term, ...]:
    """Empty unless every leg is readable, in which case the desk keeps the terms it has."""
    pairs = [(model.option_leg(leg), leg.price) for leg in legs]
    terms = tuple(Term(leg, price) for leg, price in pairs if leg and price is not None)
    return terms if len(terms) == len(legs) else ()
