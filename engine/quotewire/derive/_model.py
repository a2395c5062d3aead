"""Derive's records. Statuses and directions stay text, so that a new value loses no message."""

import re
from decimal import Decimal
from functools import lru_cache
from typing import Any

from msgspec import Struct

from quotewire._core.actions import Event
from quotewire._core.errors import UsageError
from quotewire._core.json import Checked
from quotewire.derive._signing import CHAIN_IDS, address_word
from quotewire.options._model import OptionLeg, Side
from quotewire.options._terms import Contract, expiry_ms

_OPTION = re.compile(r"([A-Z0-9]+)-([0-9]{4})([0-9]{2})([0-9]{2})-([0-9]+(?:[._][0-9]+)?)-([CP])")


class Account(Struct, frozen=True):
    """`wallet` is the account's owner, even when a session key signs."""

    wallet: str
    subaccount_id: int
    environment: str

    def __post_init__(self) -> None:
        address_word(self.wallet)
        if type(self.subaccount_id) is not int or not 0 <= self.subaccount_id < 2**63:
            raise UsageError("subaccount_id must be a whole number, not negative")
        if self.environment not in CHAIN_IDS:
            raise UsageError(f"environment must be {' or '.join(CHAIN_IDS)}")


class Leg(Checked, frozen=True):
    instrument_name: str
    direction: str
    amount: Decimal
    price: Decimal | None = None


class Rfq(Checked, frozen=True):
    rfq_id: str
    status: str
    legs: tuple[Leg, ...] = ()
    valid_until: int | None = None
    subaccount_id: int | None = None
    wallet: str | None = None
    filled_pct: Decimal | None = None
    filled_direction: str | None = None
    partial_fill_step: Decimal | None = None
    total_cost: Decimal | None = None
    cancel_reason: str | None = None
    creation_timestamp: int | None = None
    last_update_timestamp: int | None = None


class Quote(Checked, frozen=True):
    quote_id: str
    rfq_id: str
    direction: str
    status: str
    legs: tuple[Leg, ...]
    legs_hash: str | None = None
    subaccount_id: int | None = None
    wallet: str | None = None
    fill_pct: Decimal | None = None
    liquidity_role: str | None = None
    cancel_reason: str | None = None
    creation_timestamp: int | None = None
    last_update_timestamp: int | None = None
    nonce: str | int | None = None
    fee: Decimal | None = None
    tx_hash: str | None = None
    tx_status: str | None = None


class Evaluation(Checked, frozen=True):
    """The best quote for one direction of an RFQ, and what taking it would do."""

    direction: str
    is_valid: bool
    best_quote: Quote | None = None
    invalid_reason: str | None = None
    estimated_fee: Decimal | None = None
    suggested_max_fee: Decimal | None = None
    estimated_total_cost: Decimal | None = None
    orderbook_total_cost: Decimal | None = None
    filled_pct: Decimal | None = None
    estimated_realized_pnl: Decimal | None = None
    estimated_realized_pnl_excl_fees: Decimal | None = None
    pre_initial_margin: Decimal | None = None
    post_initial_margin: Decimal | None = None
    post_liquidation_price: Decimal | None = None
    up_liquidation_price: Decimal | None = None
    down_liquidation_price: Decimal | None = None


class RpcError(Checked, frozen=True):
    """`code` is None when no reply came, so the request may or may not have taken effect."""

    code: int | None
    message: str = ""
    data: Any = None

    def __str__(self) -> str:
        detail = self.data if isinstance(self.data, str) and self.data != self.message else None
        return " ".join(str(part) for part in (self.code, self.message, detail) if part)


class Listing(Checked, frozen=True):
    base_asset_address: str
    base_asset_sub_id: str
    tick_size: Decimal
    is_active: bool = True
    minimum_amount: Decimal = Decimal(0)
    taker_fee_rate: Decimal | None = None
    mark_price_fee_rate_cap: Decimal | None = None
    base_fee: Decimal | None = None


class BestQuotePushed(Event, frozen=True):
    """`error` is about this one RFQ. Either field, or both, may be None."""

    rfq_id: str
    result: Evaluation | None = None
    error: RpcError | None = None


class RfqPushed(Event, frozen=True):
    rfq: Rfq


class QuotePushed(Event, frozen=True):
    quote: Quote


def option_leg(leg: Leg) -> OptionLeg | None:
    """None if we do not know the leg's direction."""
    if leg.direction not in tuple(Side):
        return None
    name, side = leg.instrument_name, Side(leg.direction)
    if not (match := _OPTION.fullmatch(name)):
        return OptionLeg(name, side, leg.amount, name.partition("-")[0][:16])
    base, year, month, day, strike, kind = match.groups()
    expiry = expiry_ms(int(year), int(month), int(day))
    return OptionLeg(
        name, side, leg.amount, base, expiry, Decimal(strike.replace("_", ".")), kind == "C"
    )


@lru_cache(8192)
def contract_named(name: str) -> Contract:
    leg = option_leg(Leg(name, Side.BUY, Decimal(1))) or OptionLeg(name, Side.BUY, Decimal(1))
    return Contract.of(leg, (leg.underlying or "") if "-" in name else "")
