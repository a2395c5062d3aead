"""From a strategy's prices to the terms of a quote, and from terms to what they risk."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal, localcontext
from functools import lru_cache

from msgspec import Struct, structs

from quotewire._core.clock import DAY_MS
from quotewire._core.commitment import MAX_STORED, Commitment
from quotewire._core.errors import UsageError
from quotewire._core.money import EXACT, is_sane, plain, to_micros
from quotewire.options._model import OptionLeg, OptionRfq, Price, Side

EXPIRY_HOUR_UTC = 8
PERPETUAL = "-PERP"


class Instrument(Struct, frozen=True):
    tick: Decimal
    active: bool
    min_quantity: Decimal = Decimal(0)
    signing_words: bytes = b""
    fee_rate: float = 0.0003  # of the index
    fee_cap: float = 0.125  # of an option's mark
    base_fee: float = 0.0


class Contract(Struct, frozen=True):
    """What an instrument's name says. One that is no option has no expiry."""

    name: str
    underlying: str
    expiry_ms: int | None = None
    strike: float = 0.0
    is_call: bool = False

    @classmethod
    def of(cls, leg: OptionLeg, underlying: str) -> "Contract":
        if not (leg.expiry_ms and leg.strike and is_sane(leg.strike)):
            return cls(leg.instrument, underlying)
        return cls(leg.instrument, underlying, leg.expiry_ms, float(leg.strike), bool(leg.is_call))

    @property
    def is_perpetual(self) -> bool:
        return self.name.endswith(PERPETUAL)

    @property
    def is_known(self) -> bool:
        return self.expiry_ms is not None or self.is_perpetual

    def has_expired(self, now_ms: int) -> bool:
        return self.expiry_ms is not None and self.expiry_ms <= now_ms


class Trade(Struct, frozen=True, gc=False):
    """`quantity` is negative if we sell."""

    instrument: str
    quantity: Decimal
    price: Decimal


class Term(Struct, frozen=True):
    """One leg of a quote. The leg's side is ours."""

    leg: OptionLeg
    price: Decimal


def expiry_ms(year: int, month: int, day: int) -> int | None:
    try:
        return int(datetime(year, month, day, EXPIRY_HOUR_UTC, tzinfo=UTC).timestamp()) * 1000
    except ValueError:
        return None


def last_expiry_ms(now_ms: int) -> int:
    """The latest moment, up to then, at which options expire."""
    return now_ms - (now_ms - EXPIRY_HOUR_UTC * 3_600_000) % DAY_MS


def check_prices(rfq: OptionRfq, prices: Sequence[object]) -> list[Price]:
    if len(prices) != len(rfq.legs):
        raise UsageError(f"{len(rfq.legs)} legs need as many prices, not {len(prices)}")
    checked = []
    for leg, price in zip(rfq.legs, prices, strict=True):
        if not isinstance(price, Price):
            raise UsageError(f"{leg.instrument}: expected a Price, not a {type(price).__name__}")
        for value in (price.bid, price.offer):
            if value is not None and not (is_sane(value) and value > 0):
                raise UsageError(f"{leg.instrument}: {value!r} is not a positive, finite Decimal")
        if price.bid is not None and price.offer is not None and price.bid > price.offer:
            raise UsageError(f"{leg.instrument}: the bid is above the offer")
        checked.append(Price(price.bid, price.offer))
    return checked


def terms_for(
    rfq: OptionRfq, side: Side, prices: list[Price], instruments: dict[str, Instrument]
) -> tuple[Term, ...] | None:
    """Our terms to buy or sell the package, rounded in our favour. None if a price is lacking."""
    terms = []
    for leg, price in zip(rfq.legs, prices, strict=True):
        ours = leg.side if side is Side.BUY else leg.side.opposite
        wanted = price.bid if ours is Side.BUY else price.offer
        if wanted is None:
            return None
        tick = instruments[leg.instrument].tick
        rounding = ROUND_FLOOR if ours is Side.BUY else ROUND_CEILING
        ticks = EXACT.divide(wanted, tick).to_integral_value(rounding)
        if not ticks:
            raise UsageError(f"{leg.instrument}: the bid is below one tick, {plain(tick)}")
        terms.append(Term(structs.replace(leg, side=ours), EXACT.multiply(ticks, tick)))
    return tuple(terms)


def shape_of(terms: Sequence[Term]) -> frozenset[str]:
    """Tells the bid for an RFQ from the offer, without the RFQ."""
    return frozenset(f"{term.leg.side} {term.leg.instrument}" for term in terms)


def commitment_of(
    key: str, request_id: str, quote_id: str, terms: Sequence[Term], at_ms: int
) -> Commitment:
    with localcontext(EXACT):
        premiums = [(term.leg.side, abs(term.price * term.leg.quantity)) for term in terms]
        options = (t for t in terms if not t.leg.instrument.endswith(PERPETUAL))
        gross = sum((abs(term.price * term.leg.quantity) for term in options), Decimal(0))
        net = sum((p if side is Side.SELL else -p for side, p in premiums), Decimal(0))
        size = sum((abs(term.leg.quantity) for term in terms), Decimal(0))
    expiries = [term.leg.expiry_ms for term in terms]
    return Commitment(
        id=key,
        request_id=request_id,
        quote_id=quote_id,
        at_ms=at_ms,
        liability_micros=min(to_micros(gross), MAX_STORED),
        size=size,
        price=net,
        legs=tuple(
            f"{t.leg.side} {t.leg.instrument} {plain(t.leg.quantity)} @ {plain(t.price)}"
            for t in terms
        ),
        assets=tuple(dict.fromkeys(term.leg.underlying for term in terms if term.leg.underlying)),
        ends_at_ms=max(filter(None, expiries)) if expiries and all(expiries) else None,
    )


def terms_of(item: Commitment, contract_named: Callable[[str], Contract]) -> tuple[Term, ...]:
    terms = []
    for trade in trades_of(item):
        contract, side = (
            contract_named(trade.instrument),
            Side.BUY if trade.quantity > 0 else Side.SELL,
        )
        leg = OptionLeg(
            contract.name, side, abs(trade.quantity), contract.underlying, contract.expiry_ms
        )
        terms.append(Term(leg, trade.price))
    return tuple(terms)


def stored_shape(quote: Commitment) -> frozenset[str]:
    """`shape_of` the terms that `commitment_of` was given."""
    return frozenset(leg.rsplit(" ", 3)[0] for leg in quote.legs)


def trades_of(item: Commitment) -> tuple[Trade, ...]:
    """The terms that `commitment_of` was given, less any that a venue's text has garbled."""
    return _trades_in(item.legs)


@lru_cache(4096)
def _trades_in(legs: tuple[str, ...]) -> tuple[Trade, ...]:
    trades = []
    for leg in legs:
        with suppress(ValueError, ArithmeticError):
            shape, size, _, price = leg.rsplit(" ", 3)
            side, name = shape.split(" ", 1)
            quantity = Decimal(size).copy_abs()
            if is_sane(quantity) and quantity and is_sane(Decimal(price)):
                signed = quantity if side == Side.BUY else quantity.copy_negate()
                trades.append(Trade(name, signed, Decimal(price)))
    return tuple(trades)
