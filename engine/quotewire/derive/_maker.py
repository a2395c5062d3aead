"""The Derive maker: signed quotes over JSON-RPC."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from random import Random
from typing import Any

from msgspec import Struct, structs

from quotewire._core.commitment import Commitment, Snapshot
from quotewire._core.json import convert
from quotewire._core.money import EXACT
from quotewire._core.scheduler import Flow
from quotewire.derive import _model as model
from quotewire.derive import _recovery as codes
from quotewire.derive._connection import DEFAULT_BUDGET, CallFailed, Connection, wire_leg
from quotewire.derive._signing import SignedLeg, quote_data, scaled
from quotewire.events import VenueError
from quotewire.options._desk import Report, Resting, Status
from quotewire.options._keeper import ReadFailed
from quotewire.options._maker import DEFAULT_LIFETIME, Offer, OptionMaker
from quotewire.options._model import OptionLimits, OptionRfq, Side, Strategy
from quotewire.options._terms import Term
from quotewire.signing import Signer

DEFAULT_MAX_FEE = Decimal(10)
RESERVED_REQUESTS = 5  # of each window, for cancels and reads
MAX_PAGES = 200
FILLS_OVERLAP_MS = 2 * 3_600_000  # longer than a signature lasts, as the filter may be on creation

_STATUS = {"filled": Status.FILLED, "cancelled": Status.CLOSED, "expired": Status.CLOSED}


class _Replaced(Struct):
    cancelled_quote: model.Quote | None = None
    quote: model.Quote | None = None
    create_quote_error: model.RpcError | None = None


class _Cancelled(Struct):
    cancelled_ids: list[str]


class _Pagination(Struct):
    num_pages: int


class _Page(Struct):
    pagination: _Pagination
    quotes: list[Any] | None = None
    rfqs: list[Any] | None = None


class Maker(Connection, OptionMaker):
    """Without a `strategy` it only watches: best quotes, and whatever else the account may see."""

    _can_replace = True

    def __init__(
        self,
        url: str,
        signer: Signer,
        account: model.Account,
        strategy: Strategy | None = None,
        *,
        limits: OptionLimits = OptionLimits(),  # noqa: B008 (immutable)
        live: bool = True,
        subscribe: Iterable[str] | None = None,
        quote_lifetime: float = DEFAULT_LIFETIME,
        max_fee: Decimal = DEFAULT_MAX_FEE,
        requests_per_window: int = DEFAULT_BUDGET,
        snapshot: Snapshot | None = None,
        rng: Random | None = None,
    ) -> None:
        self._watch_all = subscribe is None and strategy is None
        topics = ["best.quotes"] if self._watch_all else list(subscribe or ())
        topics += ["rfqs", "quotes"] if strategy else []
        OptionMaker.__init__(
            self, url, topics, strategy, limits, live, quote_lifetime, snapshot, rng
        )
        self._set_up(signer, account, requests_per_window)
        self.account = account
        scaled(max_fee)
        self._max_fee = max_fee
        self._fills_since_ms = 0
        self._frozen = False
        self._cancelled_by_the_drop: set[str] = set()

    @property
    def pool_depth(self) -> int:
        return self._signer.pool_depth

    @property
    def resting_quotes(self) -> tuple[Commitment, ...]:
        quotes = super().resting_quotes
        return tuple(quote for quote in quotes if quote.id not in self._cancelled_by_the_drop)

    def _on_lost(self) -> None:
        if self._synced and not self._stopping:  # so cancel-on-disconnect was confirmed
            self._cancelled_by_the_drop = set(self._book.quotes)
        super()._on_lost()

    def _on_ready(self) -> None:
        super()._on_ready()
        if self._watch_all:  # one by one: only approved makers may see RFQs
            for topic in ("quotes", "rfqs"):
                self._scheduler.spawn(self._subscribe([topic], required=False))

    def _own_obstacle(self) -> str | None:
        return "market-maker protection is frozen" if self._frozen else super()._own_obstacle()

    def _freeze(self, frozen: bool) -> None:
        self._frozen = frozen
        self._on_change()
        if frozen:  # its length is the account's setting, so try again now and then
            self._scheduler.after("thaw", 30, lambda: self._freeze(False))

    def _on_rfq(self, rfq: model.Rfq) -> None:
        legs = tuple(filter(None, map(model.option_leg, rfq.legs)))
        ours = rfq.subaccount_id == self._account.subaccount_id
        if ours or rfq.status in _STATUS:
            self._rfq_ended(rfq.rfq_id)
        elif rfq.filled_pct:
            self._rfq_unreadable(
                rfq.rfq_id, "partly filled, and the rules for that are unpublished"
            )
        elif rfq.status != "open" or len(legs) < len(rfq.legs) or rfq.valid_until is None:
            self._rfq_unreadable(rfq.rfq_id, "an unknown status or direction, or no expiry")
        else:
            self._rfq_opened(OptionRfq("derive", rfq.rfq_id, legs, rfq.valid_until))

    def _on_quote(self, quote: model.Quote, ours: Resting | None = None) -> None:
        if quote.liquidity_role == "taker":
            return
        status, share = _STATUS.get(quote.status, Status.OPEN), Decimal(1)
        # We quote whole RFQs, so a share on a quote that has ended can only be what traded.
        if status is Status.CLOSED and quote.fill_pct is not None and 0 < quote.fill_pct < 1:
            status, share = Status.FILLED, quote.fill_pct
        terms = []
        for leg in quote.legs:
            if (written := model.option_leg(leg)) and leg.price is not None:
                side = written.side if quote.direction == Side.BUY else written.side.opposite
                size = EXACT.multiply(written.quantity, share)
                terms.append(Term(structs.replace(written, side=side, quantity=size), leg.price))
        report = Report(
            quote.quote_id,
            quote.rfq_id,
            status,
            tuple(terms) if len(terms) == len(quote.legs) else (),
            None if quote.nonce is None else str(quote.nonce),
            quote.cancel_reason or quote.status,
            quote.last_update_timestamp,
        )
        self._note(report, ours)

    def _take_request_slot(self) -> bool:
        return self._spare_requests() > RESERVED_REQUESTS

    def _check_terms(self, rfq: OptionRfq, terms: tuple[Term, ...]) -> None:
        self._signature_expiry(rfq.expires_at_ms)
        for term in terms:
            scaled(term.price)
            scaled(term.leg.quantity)

    def _load_instrument(self, name: str) -> Flow[None]:
        if self._spare_requests() <= RESERVED_REQUESTS:
            raise ReadFailed("the request budget is spent")
        try:
            self._instruments[name] = yield from self._read_instrument(name)
        except CallFailed as failure:
            raise ReadFailed(failure) from None

    def _create(self, offer: Offer) -> Flow[None]:
        quote, rfq, old = offer.quote, offer.rfq, offer.old
        pairs = sorted(zip(rfq.legs, offer.terms, strict=True), key=lambda pair: pair[0].instrument)
        signed_legs = [
            SignedLeg(
                self._instruments[leg.instrument].signing_words,
                term.price,
                leg.quantity,
                term.leg.side is Side.BUY,
            )
            for leg, term in pairs
        ]
        data = quote_data(signed_legs, self._max_fee)
        params = {
            "rfq_id": rfq.request_id,
            "direction": offer.side.value,
            "legs": [wire_leg(leg, term.price) for leg, term in pairs],
            **self._signed(data, int(quote.id), rfq.expires_at_ms, self._max_fee),
        }
        try:
            if old is None:
                created = yield from self._call("private/send_quote", params, model.Quote)
                self._on_quote(created, quote)
            else:
                yield from self._replace(quote, old, params)
        except CallFailed as failure:
            if not failure.outcome_unknown:
                self._on_refusal(quote, rfq, failure, replacing=old is not None)

    def _replace(self, quote: Resting, old: Resting, params: dict[str, Any]) -> Flow[None]:
        method = "private/replace_quote"
        reply = yield from self._call(
            method, params | {"quote_id_to_cancel": old.quote_id}, _Replaced
        )
        if reply.cancelled_quote is not None:
            self._on_quote(reply.cancelled_quote)
        if reply.quote is not None:
            self._on_quote(reply.quote, quote)
        elif reply.create_quote_error is not None:  # the old quote is gone, and no new one stands
            self._on_error(reply.create_quote_error, method)
            raise CallFailed(method, reply.create_quote_error)

    def _on_refusal(
        self, quote: Resting, rfq: OptionRfq, failure: CallFailed, *, replacing: bool
    ) -> None:
        self._book.reject(quote.id, self._quote_text(failure))
        if failure.code in codes.REFRESH_INSTRUMENTS:
            for leg in rfq.legs:
                self._instruments.pop(leg.instrument, None)
        if failure.code == codes.MMP_FROZEN:
            self._freeze(True)
        elif failure.code in codes.TRY_AGAIN or (replacing and failure.code in codes.QUOTE_IS_GONE):
            self._retry_rfq_soon(rfq.request_id)
        elif failure.code in codes.RFQ_IS_OVER:
            self._rfq_ended(rfq.request_id)

    def _cancel(self, quote: Resting) -> Flow[None]:
        with suppress(CallFailed):  # "not found" may mean filled, so the caller reads it back
            params = {"quote_id": quote.quote_id}
            self._on_quote(
                (yield from self._call("private/cancel_quote", params, model.Quote, urgent=True))
            )

    def _cancel_all(self) -> Flow[bool]:
        try:
            reply = yield from self._call(
                "private/cancel_batch_quotes", {}, _Cancelled, urgent=True
            )
        except CallFailed as failure:
            self._emit(VenueError(str(failure.code or ""), self._quote_text(failure)))
            return False
        for quote_id in reply.cancelled_ids:
            self._desk.cancelled(quote_id)
        return True

    def _read_quotes_of(self, request_id: str) -> Flow[None]:
        if self._spare_requests() <= RESERVED_REQUESTS or not self._synced:
            raise ReadFailed("not now: a resync comes first")
        yield from self._read_quotes({"rfq_id": request_id})

    def _read_quotes(self, params: dict[str, Any]) -> Flow[None]:
        return self._read_pages(
            "private/get_quotes", params, lambda row: self._on_quote(convert(row, model.Quote))
        )

    def _read_pages(
        self, method: str, params: dict[str, Any], take: Callable[[Any], None]
    ) -> Flow[None]:
        of_quotes = method.endswith("quotes")
        for number in range(1, MAX_PAGES):
            try:
                page = yield from self._call(
                    method, params | {"page": number, "page_size": 100}, _Page
                )
            except CallFailed as failure:
                raise ReadFailed(failure) from None
            rows = page.quotes if of_quotes else page.rfqs
            if rows is None:
                raise ReadFailed(f"{method}: the reply has no list")
            self._each(rows, take, must_be_whole=of_quotes)
            if number >= page.pagination.num_pages:
                return
        raise ReadFailed(f"{method}: the list does not end")

    def _resync(self) -> Flow[set[str]]:
        if self._clock_read_on != self._connection:
            yield from self._read_clock()
        if self.live and not self._synced:
            params = {"enabled": True, "wallet": self._account.wallet}
            try:
                yield from self._call("private/set_cancel_on_disconnect", params, object)
            except CallFailed as failure:
                raise ReadFailed(failure) from None
        started_ms = self._certain_time_ms()
        yield from self._read_quotes({"status": "open"})
        yield from self._read_quotes({"status": "filled", "from_timestamp": self._fills_since_ms})
        self._fills_since_ms = max(started_ms - FILLS_OVERLAP_MS, 0)
        self._cancelled_by_the_drop.clear()
        listed = set()

        def take(row: Any) -> None:
            listed.add((rfq := convert(row, model.Rfq)).rfq_id)
            self._on_rfq(rfq)

        yield from self._read_pages("private/poll_rfqs", {"status": "open"}, take)
        return listed
