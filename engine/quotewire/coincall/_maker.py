"""The Coincall maker: events come over the WebSocket, and every action is a signed REST call."""

import math
from collections.abc import Iterable
from random import Random
from typing import Any, TypeVar

from msgspec import Struct

from quotewire._core.actions import Action, Now, Send
from quotewire._core.backoff import retry_after_seconds
from quotewire._core.bucket import TokenBucket
from quotewire._core.commitment import Snapshot
from quotewire._core.errors import DecodeError, UsageError
from quotewire._core.json import convert, dump, load, read
from quotewire._core.money import plain
from quotewire._core.refusal import describe_reply
from quotewire._core.scheduler import Flow
from quotewire.coincall import _model as model
from quotewire.coincall import _recovery as codes
from quotewire.coincall._signing import Credentials, secrets_of, signed_request, signed_url
from quotewire.events import VenueError
from quotewire.options._desk import Report, Resting, Status
from quotewire.options._keeper import RETRY_AFTER, ReadFailed
from quotewire.options._maker import DEFAULT_LIFETIME, Offer, OptionMaker
from quotewire.options._model import OptionLimits, OptionRfq, Strategy
from quotewire.options._terms import Instrument, Term

CHANNELS = ("rfqMaker", "rfqQuote", "blockTradeDetail", "blockTradePublic")
CREATES_PER_SECOND = 7  # no RFQ limit is published; this stays under the order book's 30 in 2 s
MAX_TRADE_PAGES = 200
REFUSALS_BEFORE_GIVING_UP = 3
WAIT_IF_TURNED_AWAY = 10.0
TRIES_AFTER_429, LONGEST_WAIT_IN_A_READ = 4, 30.0

_BLOCK_TRADE = "/open/option/blocktrade/"
_ENDED_RFQ = ("CANCELLED", "FILLED", "TRADED_AWAY", "EXPIRED")
_QUOTE_STATUS = {"FILLED": Status.FILLED} | dict.fromkeys(
    ("CANCELLED", "CANCEL", "EXPIRED"), Status.CLOSED
)

T = TypeVar("T")


class _Reply(Struct):
    """`code` is None when we cannot tell what the venue did."""

    code: int | None
    msg: Any = None
    data: Any = None

    def __str__(self) -> str:
        return str(self.msg) if self.code is None else f"{self.code} {self.msg}"


class _TradePage(Struct, rename={"rows": "list", "has_next": "hasNext"}):
    rows: list[Any]
    has_next: bool = False


class _RfqList(Struct, rename="camel"):
    rfq_list: list[Any]


class Maker(OptionMaker):
    """Without a `strategy` it only watches, and needs no `api_url`."""

    _heartbeat_every = 5.0
    _silence_limit = 20.0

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
    ) -> None:
        if strategy is not None and api_url is None:
            raise UsageError("quoting on Coincall needs api_url")
        self._needed = CHANNELS[:3] if strategy else ()
        topics = [*subscribe, *self._needed]
        super().__init__(url, topics, strategy, limits, live, quote_lifetime, snapshot, rng)
        self.account = self._credentials = credentials
        self._api_url = (api_url or "").rstrip("/")
        self._bucket = TokenBucket(CREATES_PER_SECOND, 2 * CREATES_PER_SECOND)
        self._paused_until = -math.inf
        self._turned_away: str | None = None
        self._cancel_as_form = False
        self._refusals: float = 0
        self._newest_trade: str | None = None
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
            self._scheduler.spawn(self._read_clock())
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
                case 28:
                    self._on_rfq(_record(body, model.Rfq), pushed=True)
                # 20 is also the code of an older channel, whose body has no quoteId.
                case 130 | 20 | 30 if isinstance(body, dict) and "quoteId" in body:
                    self._on_quote(_record(body, model.Quote), pushed=True)
                case 22:
                    self._emit(model.TradePushed(trade := _record(body, model.Trade)))
                    self._on_trade(trade)
                case 23:
                    self._emit(model.PublicTradePushed(_record(body, model.PublicTrade)))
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
            self._rfq_ended(rfq.request_id)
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
        report = Report(quote.quote_id, quote.request_id, status, terms, reason=quote.state.lower())
        self._note(report, ours)

    def _on_trade(self, trade: model.Trade) -> None:
        if trade.role.upper() != "TAKER":  # blockTradeId is not always the quote's id
            ids, terms = (trade.quote_id, trade.request_id), _terms(trade.legs)
            self._note(Report(*ids, Status.FILLED, terms, at_ms=trade.create_time))

    # REST.

    def _own_obstacle(self) -> str | None:
        return self._turned_away or super()._own_obstacle()

    def _turn_away(self, why: str | None, seconds: float = 0.0) -> None:
        self._turned_away = why
        self._on_change()
        if why:
            self._scheduler.after("try again", seconds, lambda: self._turn_away(None))

    def _take_request_slot(self) -> bool:
        return self._bucket.take(self.now.monotonic)

    def _load_instrument(self, name: str) -> Flow[None]:
        base = name.partition("USD-")[0]
        if not (base.isascii() and base.isalnum()):
            raise ReadFailed(f"{name} is not an option")
        for row in (yield from self._read(f"/open/option/getInstruments/{base}", {}, list[Any])):
            try:
                listing = convert(row, model.Listing)
            except DecodeError as error:
                self._ignore("malformed", error)
                continue
            if listing.tick_size > 0:
                instrument = Instrument(listing.tick_size, listing.is_active, listing.min_qty)
                self._instruments[listing.symbol_name] = instrument
        if name not in self._instruments:
            raise ReadFailed(f"the venue does not list {name}")

    def _create(self, offer: Offer) -> Flow[None]:
        quote, rfq = offer.quote, offer.rfq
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
        reply = yield from self._call("POST", f"{_BLOCK_TRADE}quote/create/v1", params)
        if reply.code == 0:
            self._on_quote(_record(reply.data, model.Quote), quote)
        elif reply.code is not None and not quote.quote_id:
            self._book.reject(quote.id, self._quote_text(reply))
            if reply.code == codes.QUOTE_EXISTS:
                yield from self._read_quotes({"requestId": rfq.request_id})
            elif reply.code in (codes.TRY_AGAIN, codes.TOO_FREQUENT, *codes.BAD_TIMESTAMP):
                self._retry_rfq_soon(rfq.request_id)

    def _cancel(self, quote: Resting) -> Flow[None]:
        path, params = f"{_BLOCK_TRADE}quote/cancel/v1", {"quoteId": quote.quote_id}
        for as_form in (self._cancel_as_form, not self._cancel_as_form):
            reply = yield from self._call("POST", path, params, as_form=as_form)
            if reply.code == 0:
                self._cancel_as_form = as_form
                return self._desk.cancelled(quote.quote_id)
            if reply.code not in codes.MAYBE_WRONG_ENCODING or quote.id not in self._desk.resting:
                return None
        yield from self._cancel_all()
        return None

    def _cancel_all(self) -> Flow[bool]:
        path = f"{_BLOCK_TRADE}quote/cancel-all/v1"
        return (yield from self._call("POST", path, {}, as_form=True)).code == 0

    def _read_quotes_of(self, request_id: str) -> Flow[None]:
        if self.now.monotonic < self._paused_until:
            raise ReadFailed("not now: a resync needs the requests more")
        yield from self._read_quotes({"requestId": request_id})

    def _read_quotes(self, params: dict[str, Any]) -> Flow[None]:
        rows = yield from self._read(f"{_BLOCK_TRADE}list-quote/v1", params, list[Any])
        self._each(rows, lambda row: self._on_quote(_record(row, model.Quote)))

    def _read_trades(self) -> Flow[None]:
        """Page back to the newest trade of the last whole read."""
        params: dict[str, Any] = {"pageSize": 40}
        ids: list[str] = []

        def take(row: Any) -> None:
            ids.append((trade := _record(row, model.Trade)).block_trade_id)
            self._on_trade(trade)

        for _ in range(MAX_TRADE_PAGES):
            page = yield from self._read(
                f"{_BLOCK_TRADE}trade-detail/private/v1", params, _TradePage
            )
            self._each(page.rows, take)
            if not (page.has_next and page.rows) or self._newest_trade in ids:
                self._newest_trade = ids[0] if ids else None
                return
            params["fromId"] = ids[-1]
        raise ReadFailed("the list of trades does not end")

    def _read_clock(self) -> Flow[None]:
        asked_at = self.now.monotonic
        clock = yield from self._call("GET", "/time", {})
        if isinstance(clock.data, dict):
            self._note_reported_time(clock.data.get("serverTime"), asked_at)

    def _resync(self) -> Flow[set[str]]:
        yield from self._read_clock()
        yield from self._read_quotes({"state": "OPEN"})
        yield from self._read_trades()
        params = {"role": "MAKER", "state": "OPEN"}
        listing = yield from self._read(f"{_BLOCK_TRADE}rfqList/v1", params, _RfqList)
        listed = set()

        def take(row: Any) -> None:
            listed.add((rfq := _record(row, model.Rfq)).request_id)
            self._on_rfq(rfq)

        self._each(listing.rfq_list, take, must_be_whole=False)
        return listed

    def _read(self, path: str, params: dict[str, Any], kind: type[T]) -> Flow[T]:
        for _ in range(TRIES_AFTER_429):  # where it stands, so that paging keeps its progress
            if (wait := self._paused_until - self.now.monotonic) > LONGEST_WAIT_IN_A_READ:
                raise ReadFailed(f"{path}: the venue asked us to wait {wait:.0f} s")
            if wait > 0:
                yield from self._scheduler.sleep(wait)
            reply = yield from self._call("GET", path, params)
            if reply.code != codes.TOO_FREQUENT:
                break
        if reply.code != 0:
            raise ReadFailed(f"{path}: {reply}")
        try:
            return convert(reply.data, kind)
        except DecodeError as error:
            raise ReadFailed(f"{path}: {error}") from None

    def _call(
        self, method: str, path: str, params: dict[str, Any], *, as_form: bool = False
    ) -> Flow[_Reply]:
        request = signed_request(
            self._credentials, method, path, params, self.venue_time_ms, as_form=as_form
        )
        url = self._api_url + request.target
        http = yield from self._scheduler.http(method, url, request.headers, request.body)
        try:
            reply = convert(load(http.body), _Reply)
        except DecodeError:
            reply = _Reply(None, f"{describe_reply(http)}, with no readable reply")
        if http.status == 429:
            reply = _Reply(codes.TOO_FREQUENT, describe_reply(http))
        elif http.status >= 500 or reply.code in codes.OUTCOME_UNKNOWN:
            reply = _Reply(None, f"{http.problem}: {reply}")
        if method == "POST" and (reply.code is None or (reply.code and "cancel" in path)):
            self._emit(
                VenueError(str(reply.code or http.status), self._quote_text(f"{path}: {reply}"))
            )
        turned_away = reply.code is None and 300 <= http.status < 500  # by a gateway
        if reply.code == codes.TOO_FREQUENT or turned_away or http.retry_after:
            default = WAIT_IF_TURNED_AWAY if turned_away else RETRY_AFTER
            wait = retry_after_seconds(http.retry_after, self.venue_time_ms, default)
            self._bucket.pause(self.now.monotonic, wait)
            if turned_away and "create" in path:
                self._turn_away(self._quote_text(f"Coincall refuses our quotes: {reply}"), wait)
            else:
                self._paused_until = self.now.monotonic + wait
        elif reply.code in codes.BAD_TIMESTAMP and path != "/time":
            yield from self._read_clock()
        elif reply.code in codes.FATAL:
            self._give_up(f"Coincall says {self._quote_text(reply)}: {codes.FATAL[reply.code]}")
        return reply


def channel_named(name: str) -> str:
    for channel in CHANNELS:
        if channel.lower() == str(name).strip().lower():
            return channel
    raise UsageError(f"cannot subscribe to {name!r}; use {', '.join(CHANNELS)}")


def _record(body: object, kind: type[T]) -> T:
    return convert(model.with_text_ids(body), kind)


def _terms(legs: tuple[model.Leg, ...]) -> tuple[Term, ...]:
    """Empty unless every leg is readable, in which case the desk keeps the terms it has."""
    pairs = [(model.option_leg(leg), leg.price) for leg in legs]
    terms = tuple(Term(leg, price) for leg, price in pairs if leg and price is not None)
    return terms if len(terms) == len(legs) else ()
