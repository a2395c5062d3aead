"""Coincall's records. States and sides stay text, so that a new value loses no message."""

import re
from decimal import Decimal
from functools import lru_cache
from typing import Any, TypeVar

from msgspec import structs

from quotewire._core.actions import Event
from quotewire._core.json import Checked, convert
from quotewire.options._model import OptionLeg, Side
from quotewire.options._terms import Contract, expiry_ms

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_BASE = re.compile(r"([A-Z0-9]{1,16})USD(-|$)")
_OPTION = re.compile(
    rf"([A-Z0-9]+)USD-([0-9]{{1,2}})({'|'.join(_MONTHS)})([0-9]{{2}})-([0-9]+(?:\.[0-9]+)?)-([CP])"
)


T = TypeVar("T")


class Record(Checked, frozen=True, rename="camel", kw_only=True):
    pass


class Leg(Record, frozen=True, kw_only=True):
    instrument_name: str
    quantity: Decimal
    side: str = ""
    trade_side: str = ""  # what older pushes call `side`
    price: Decimal | None = None
    base_token: str | None = None
    quote_token: str | None = None
    index_price: Decimal | None = None
    mark_price: Decimal | None = None
    iv: Decimal | None = None
    fee: Decimal | None = None
    profit: Decimal | None = None
    order_id: str | None = None
    trade_id: str | None = None
    create_time: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        structs.force_setattr(self, "side", (self.side or self.trade_side).upper())


class Rfq(Record, frozen=True, kw_only=True):
    request_id: str
    state: str
    legs: tuple[Leg, ...] = ()
    create_time: int | None = None
    update_time: int | None = None
    expiry_time: int | None = None


class Quote(Record, frozen=True, kw_only=True):
    quote_id: str
    request_id: str
    state: str = "OPEN"  # the reply to a create has none
    legs: tuple[Leg, ...] = ()
    user_id: str | None = None
    create_time: int | None = None
    update_time: int | None = None
    expiry_time: int | None = None


class PublicTrade(Record, frozen=True, kw_only=True):
    request_id: str
    legs: tuple[Leg, ...]
    create_time: int | None = None
    description: str | None = None
    strategy_name: str | None = None
    strategy_price: Decimal | None = None
    strategy_quantity: Decimal | None = None
    trade_side: str | None = None


class Trade(PublicTrade, frozen=True, kw_only=True):
    block_trade_id: str
    quote_id: str
    role: str = ""
    user_id: str | None = None


class Listing(Record, frozen=True, kw_only=True):
    symbol_name: str
    tick_size: Decimal
    min_qty: Decimal = Decimal(0)
    is_active: bool = True


class RfqPushed(Event, frozen=True):
    rfq: Rfq


class QuotePushed(Event, frozen=True):
    quote: Quote


class TradePushed(Event, frozen=True):
    trade: Trade


class PublicTradePushed(Event, frozen=True):
    trade: PublicTrade


def _with_text_ids(record: Any) -> Any:
    """Ids come as text or as 19-digit integers, in a record and in its legs."""

    def one(fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        return {k: str(v) if k.endswith("Id") and type(v) is int else v for k, v in fields.items()}

    record = one(record)
    if isinstance(record, dict) and isinstance(record.get("legs"), list):
        record["legs"] = [one(leg) for leg in record["legs"]]
    return record


def record(body: object, kind: type[T]) -> T:
    return convert(_with_text_ids(body), kind)


def option_leg(leg: Leg) -> OptionLeg | None:
    """None if we do not know the leg's side."""
    if leg.side not in ("BUY", "SELL"):
        return None
    name, side = leg.instrument_name, Side(leg.side.lower())
    if not (match := _OPTION.fullmatch(name)):
        return OptionLeg(name, side, leg.quantity)
    base, day, month, year, strike, kind = match.groups()
    expiry = expiry_ms(2000 + int(year), _MONTHS.index(month) + 1, int(day))
    return OptionLeg(name, side, leg.quantity, base, expiry, Decimal(strike), kind == "C")


@lru_cache(8192)
def contract_named(name: str) -> Contract:
    leg = option_leg(Leg(instrument_name=name, quantity=Decimal(1), side="BUY"))
    base = _BASE.match(name)
    return Contract.of(leg or OptionLeg(name, Side.BUY, Decimal(1)), base[1] if base else "")
