"""The Derive maker: signed quotes over JSON-RPC."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from random import Random
from typing import Any

from msgspec import Struct, structs

from quotewire._core.commitment import Commitment, Snapshot
from quotewire._core.errors import UsageError
from quotewire._core.money import EXACT
from quotewire._core.scheduler import Flow
from quotewire.derive import _model as model
from quotewire.derive import _recovery as codes
from quotewire.derive import _terms as rules
from quotewire.derive._connection import DEFAULT_BUDGET, CallFailed, wire_leg
from quotewire.derive._protection import Brakes, Protection, Setting
from quotewire.derive._reads import Reads
from quotewire.derive._signing import SignedLeg, quote_data, scaled
from quotewire.events import Notice, VenueError
from quotewire.options._auctions import Auction
from quotewire.options._budget import Need
from quotewire.options._desk import Report, Resting, Status
from quotewire.options._gate import Offer
from quotewire.options._keeper import ReadFailed
from quotewire.options._maker import DEFAULT_LIFETIME, OptionMaker
from quotewire.options._model import Market, MarketData, OptionLimits, OptionRfq, Side, Strategy
from quotewire.options._terms import Contract, Term
from quotewire.signing import Signer

DEFAULT_MAX_FEE = Decimal(10)  # where there is no index to work one out from
FEE_DRIFT = Decimal("1.15")  # within the headroom that a cap is given
TICKER_MS = 100
CANCEL_HEARD_WITHIN = 2.0

_STATUS = {"filled": Status.FILLED, "cancelled": Status.CLOSED, "expired": Status.CLOSED}


class _Replaced(Struct):
    cancelled_quote: model.Quote | None = None
    quote: model.Quote | None = None
    create_quote_error: model.RpcError | None = None


class _Cancelled(Struct):
    cancelled_ids: list[str]


class Maker(Reads):
    """Without a `strategy` it only watches: best quotes, and whatever else the account may see.

    `mmp` is True to use the account's own market-maker protection, or the protection to set.
    """

    _can_replace = _cancels_by_underlying = True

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
        max_fee: Decimal | None = None,
        requests_per_window: int = DEFAULT_BUDGET,
        snapshot: Snapshot | None = None,
        rng: Random | None = None,
        market_data: MarketData = MarketData(),  # noqa: B008 (immutable)
        mmp: bool | Mapping[str, Protection] = False,
    ) -> None:
        self._watch_all = subscribe is None and strategy is None
        topics = ["best.quotes"] if self._watch_all else list(subscribe or ())
        topics += ["rfqs", "quotes"] if strategy else []
        OptionMaker.__init__(
            self, url, topics, strategy, limits, live, quote_lifetime, snapshot, rng, market_data
        )
        self._set_up(signer, account, requests_per_window)
        self.account = account
        if max_fee is not None:
            scaled(max_fee)
        self._max_fee = max_fee
        self._brakes = Brakes(mmp)
        self._cancelled_by_the_drop: set[str] = set()

    @property
    def pool_depth(self) -> int:
        return self._signer.pool_depth

    @property
    def resting_quotes(self) -> tuple[Commitment, ...]:
        quotes = super().resting_quotes
        return tuple(quote for quote in quotes if quote.id not in self._cancelled_by_the_drop)

    def _contract_named(self, name: str) -> Contract:
        return model.contract_named(name)

    def _on_lost(self) -> None:
        if self._synced and not self._stopping:  # so cancel-on-disconnect was confirmed
            self._cancelled_by_the_drop = set(self._book.quotes)
        self._wants_all_cancelled |= self.live and bool(self._desk.resting)  # it may be slow
        super()._on_lost()

    def _on_ready(self) -> None:
        super()._on_ready()
        if self._watch_all:  # one by one: only approved makers may see RFQs
            for topic in ("quotes", "rfqs"):
                self._scheduler.spawn(self._subscribe([topic], required=False))

    def _prepare(self) -> Flow[None]:
        if self._clock_read_on != self._connection or not self._clock.is_set:
            yield from self._read_clock()
        if self.live and not self._synced:
            params = {"enabled": True, "wallet": self._account.wallet}
            yield from self._read("private/set_cancel_on_disconnect", params, object)
        if self._brakes.is_on:
            yield from self._read_protection()

    # What the venue tells us.

    def _on_rfq(self, rfq: model.Rfq) -> None:
        legs = tuple(filter(None, map(model.option_leg, rfq.legs)))
        if rfq.status in _STATUS or rfq.subaccount_id == self._account.subaccount_id:
            self._rfq_ended(rfq.rfq_id, at_the_venue=rfq.status in _STATUS)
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
            quote.last_update_timestamp or quote.creation_timestamp,
            quote.fee,
        )
        known = self._desk.named(quote.quote_id)
        if quote.cancel_reason == "mmp_trigger" and known and known.underlying is not None:
            self._freeze(known.underlying)
        self._note(report, ours)

    def _on_ticker(self, name: str, data: Any) -> None:
        data = data if isinstance(data, dict) else {}
        ticker = found if isinstance(found := data.get("instrument_ticker"), dict) else {}
        pricing = found if isinstance(found := ticker.get("option_pricing"), dict) else {}
        self._on_market(
            name,
            ticker.get("t") or data.get("timestamp"),
            index=ticker.get("I"),
            forward=pricing.get("f"),
            mark=ticker.get("M"),
            volatility=pricing.get("i"),
            discount=pricing.get("df"),
        )

    def _ask_for_data(self, names: list[str], need: Need, *, wanted: bool) -> None:
        def ask() -> Flow[None]:
            params = {"channels": [f"ticker_slim.{name}.{TICKER_MS}" for name in names]}
            try:
                yield from self._call(
                    "subscribe" if wanted else "unsubscribe", params, object, need
                )
            except CallFailed as failure:
                if wanted and failure.code is not None:
                    self._emit(Notice("channel_refused", self._quote_text(failure)))
                if wanted and failure.code == codes.BAD_PARAMS and len(names) > 1:
                    for half in (names[::2], names[1::2]):  # one bad name fails the whole call
                        self._ask_for_data(half, Need.READ, wanted=True)

        self._scheduler.spawn(ask())

    def _load_instrument(self, name: str, need: Need) -> Flow[None]:
        try:
            self._instruments[name] = yield from self._read_instrument(name, need)
        except CallFailed as failure:
            raise ReadFailed(failure) from None

    # Market-maker protection.

    def _problem_with(self, underlying: str) -> str | None:
        frozen = self._brakes.problem(underlying, self.now.monotonic) if self.live else None
        return frozen or super()._problem_with(underlying)

    def _freeze(self, currency: str) -> None:
        def learn_its_end() -> Flow[None]:
            with suppress(ReadFailed):
                yield from self._read_protection()

        if self._brakes.freeze(currency, self.now.monotonic):
            self._emit(Notice("mmp_frozen", self._quote_text(self._problem_with(currency))))
            self._must_publish = True
            if self._brakes.is_on:
                self._scheduler.spawn(learn_its_end())

    def _read_protection(self) -> Flow[None]:
        settings = yield from self._read("private/get_mmp_config", {}, list[Setting])
        self._brakes.learn(settings, self.now.monotonic, self.venue_time_ms)
        for change in self._brakes.changes(settings) if self.live else ():
            yield from self._read("private/set_mmp_config", change, object)
            self._brakes.is_set_up(change["currency"])

    # Fees and price bands.

    def _box_fee(self, auction: Auction) -> float:
        sizes = [float(leg.quantity) for leg in auction.rfq.legs]
        return rules.box_fee([*map(model.contract_named, auction.names)], sizes, self.venue_time_ms)

    def _markets_of(self, auction: Auction) -> tuple[Market | None, ...]:
        markets = super()._markets_of(auction)
        if not (fee := self._box_fee(auction)):
            return markets
        each = fee / sum(float(leg.quantity) for leg in auction.rfq.legs)
        return tuple(one and structs.replace(one, fee=max(one.fee, each)) for one in markets)

    def _fee_cap(self, auction: Auction) -> Decimal:
        ticks = self._markets.last_good
        if self._max_fee is not None or not all(name in ticks for name in auction.names):
            return DEFAULT_MAX_FEE if self._max_fee is None else self._max_fee
        legs = [
            (float(leg.quantity), self._instruments[leg.instrument], ticks[leg.instrument])
            for leg in auction.rfq.legs
        ]
        return rules.fee_cap(legs, self._box_fee(auction))

    def _holds(self, quote: Resting) -> bool:
        return self._fee_cap(self._auctions.open[quote.request_id]) <= FEE_DRIFT * quote.fee_cap

    def _check_terms(self, auction: Auction, terms: tuple[Term, ...]) -> None:
        self._signature_expiry(auction.rfq.expires_at_ms)
        for term in terms:
            scaled(term.price)
            scaled(term.leg.quantity)
        ticks = self._markets.last_good
        if (self._needs_data or auction.is_banded) and all(n in ticks for n in auction.names):
            amounts = [float(t.leg.quantity) * (1 if t.leg.side is Side.BUY else -1) for t in terms]
            legs = zip(amounts, auction.names, strict=True)
            low, high = rules.price_band(
                [(amount, model.contract_named(n), ticks[n]) for amount, n in legs],
                self.venue_time_ms,
            )
            cost = sum(amount * float(t.price) for amount, t in zip(amounts, terms, strict=True))
            # Whether a price that is too good for us is refused too, only a refusal shows.
            if cost > high + 0.01 or (auction.is_banded and cost < low - 0.01):
                raise UsageError("the price is outside the venue's band")

    # Quoting.

    def _create(self, offer: Offer) -> Flow[None]:
        quote, rfq, old = offer.quote, offer.auction.rfq, offer.old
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
        max_fee = quote.fee_cap = self._fee_cap(offer.auction)
        params = {
            "rfq_id": rfq.request_id,
            "direction": offer.side.value,
            "legs": [wire_leg(leg, term.price) for leg, term in pairs],
            "label": _label(offer.auction.underlying),
            **({"mmp": True} if self._brakes.is_on else {}),
            **self._signed(
                quote_data(signed_legs, max_fee), int(quote.id), rfq.expires_at_ms, max_fee
            ),
        }
        try:
            if old is None:
                method = "private/send_quote"
                self._on_quote(
                    (yield from self._call(method, params, model.Quote, offer.need)), quote
                )
            else:
                yield from self._replace(offer, params | {"quote_id_to_cancel": old.quote_id})
        except CallFailed as failure:
            if not failure.outcome_unknown:
                self._on_refusal(offer, failure)

    def _replace(self, offer: Offer, params: dict[str, Any]) -> Flow[None]:
        method = "private/replace_quote"
        reply = yield from self._call(method, params, _Replaced, offer.need)
        if reply.cancelled_quote is not None:
            self._on_quote(reply.cancelled_quote)
        if reply.quote is not None:
            self._on_quote(reply.quote, offer.quote)
        elif reply.create_quote_error is not None:  # the old quote is gone, and no new one stands
            self._on_error(reply.create_quote_error, method)
            raise CallFailed(method, reply.create_quote_error)

    def _on_refusal(self, offer: Offer, failure: CallFailed) -> None:
        auction, code = offer.auction, failure.code
        old_is_gone = offer.old is not None and code in codes.QUOTE_IS_GONE
        may_pass = old_is_gone or code in (*codes.TRY_AGAIN, codes.MMP_FROZEN)
        self._back_off(auction, 0 if may_pass else self._lifetime)
        self._book.reject(offer.quote.id, self._quote_text(failure))
        auction.is_banded |= code == codes.OUTSIDE_BAND
        if code in codes.REFRESH_INSTRUMENTS:
            self._forget_listings(auction)
        elif code == codes.MMP_FROZEN:
            self._freeze(auction.underlying)
        elif code in codes.RFQ_IS_OVER and not old_is_gone:
            self._rfq_ended(auction.rfq.request_id)

    def _can_cancel(self) -> bool:
        return self._logged_in

    def _can_look_up(self) -> bool:
        return self._synced and super()._can_look_up()

    def _expect_a_word(self) -> None:
        """A cancel on a dead socket leaves the quote firm, so do not wait long to find out."""
        asked_at, connection = self.now.monotonic, self._connection

        def check() -> None:
            if connection == self._connection and self._heard_at <= asked_at:
                self._reconnect("a cancel went unanswered")

        self._scheduler.no_later_than("cancel heard", CANCEL_HEARD_WITHIN, check)

    def _cancel(self, quote: Resting, need: Need) -> Flow[None]:
        self._expect_a_word()
        try:
            params = {"quote_id": quote.quote_id}
            self._on_quote(
                (yield from self._call("private/cancel_quote", params, model.Quote, need))
            )
        except CallFailed as failure:
            if failure.code in codes.NOT_OPEN:
                self._is_down(quote)

    def _cancel_all(self, underlying: str | None) -> Flow[bool]:
        params = {} if underlying is None else {"label": _label(underlying)}
        self._expect_a_word()
        try:
            method = "private/cancel_batch_quotes"
            reply = yield from self._call(method, params, _Cancelled, Need.URGENT)
        except CallFailed as failure:
            self._emit(VenueError(str(failure.code or ""), self._quote_text(failure)))
            return False
        for quote_id in reply.cancelled_ids:
            self._desk.cancelled(quote_id)
        if underlying is None:
            self._cancelled_by_the_drop.clear()
        return True


def _label(underlying: str) -> str:
    return f"quotewire-{underlying}"
