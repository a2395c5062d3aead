"""From a strategy's prices to the terms of a quote, and from terms to what they risk."""

from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal, localcontext

from msgspec import Struct, structs

from quotewire._core.commitment import MAX_STORED, Commitment
from quotewire._core.errors import UsageError
from quotewire._core.money import EXACT, is_sane, plain, to_micros
from quotewire.options._model import OptionLeg, OptionRfq, Price, Side

EXPIRY_HOUR_UTC = 8


class Instrument(Struct, frozen=True):
    tick: Decimal
    active: bool
    min_quantity: Decimal = Decimal(0)
    signing_words: bytes = b""


class Term(Struct, frozen=True):
    """One leg of a quote. The leg's side is ours."""

    leg: OptionLeg
    price: Decimal


def expiry_ms(year: int, month: int, day: int) -> int | None:
    try:
        return int(datetime(year, month, day, EXPIRY_HOUR_UTC, tzinfo=UTC).timestamp()) * 1000
    except ValueError:
        return None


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
        gross = sum((premium for _, premium in premiums), Decimal(0))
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


def stored_shape(quote: Commitment) -> frozenset[str]:
    """`shape_of` the terms that `commitment_of` was given."""
    return frozenset(leg.rsplit(" ", 3)[0] for leg in quote.legs)
