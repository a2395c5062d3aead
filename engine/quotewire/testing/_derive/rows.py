"""Derive's records on the wire, with every field that the official client requires."""

from decimal import Decimal
from typing import Any

from quotewire.testing._derive import signatures
from quotewire.testing._derive.rules import BASE_FEE, FEE_CAP, FEE_RATE
from quotewire.testing._options.accounts import Expiry, Held
from quotewire.testing._options.market import Listing, Valuation
from quotewire.testing._options.records import SimQuote, SimRfq
from quotewire.testing._options.venue import TICK

SUBACCOUNTS = (1001, 2002)  # every wallet has these
STRANGER, RIVAL = ("0x" + "99" * 20, 9009), ("0x" + "88" * 20, 8008)
FAR_FUTURE = 4_102_444_800

Row = dict[str, Any]


def _zeros(names: str) -> Row:
    """For what the simulator does not work out, such as margin."""
    return dict.fromkeys(names.split(), "0")


_NO_STATS = _zeros("c h l oi p pr v") | {"n": 0}
_NO_BOOK, _NO_GREEKS = _zeros("A B a b minp"), _zeros("ai bi g r t")


def page(name: str, rows: list[Row], params: Row) -> Row:
    size, number = params.get("page_size", 20), params.get("page", 1)
    pagination = {"count": len(rows), "num_pages": -(-len(rows) // size)}
    return {name: rows[(number - 1) * size : number * size], "pagination": pagination}


def instrument(listing: Listing, is_active: bool) -> Row:
    row = _zeros("fifo_min_allocation pro_rata_amount_step pro_rata_fraction") | {
        "instrument_name": listing.name,
        "instrument_type": kind_of(listing),
        "is_active": is_active,
        "base_currency": listing.base,
        "quote_currency": "USDC",
        "base_asset_address": signatures.ASSET,
        "base_asset_sub_id": str(signatures.sub_id(listing.name)),
        "tick_size": str(TICK),
        "amount_step": "0.01",
        "minimum_amount": "0.1",
        "maximum_amount": "1000000",
        "base_fee": str(BASE_FEE),
        "maker_fee_rate": str(FEE_RATE),
        "taker_fee_rate": str(FEE_RATE),
        "risk_universe_id": 1,
        "scheduled_activation": 0,
        "scheduled_deactivation": (listing.expiry_ms or 1000 * FAR_FUTURE) // 1000,
    }
    if listing.expiry_ms is None:
        return row
    details = {"expiry": listing.expiry_ms // 1000, "index": f"{listing.base}-USD"}
    details |= {"option_type": listing.kind, "strike": str(listing.strike)}
    return row | {"mark_price_fee_rate_cap": str(FEE_CAP), "option_details": details}


def kind_of(listing: Listing) -> str:
    return "option" if listing.kind else "perp"


def ticker(value: Valuation, mark: Decimal, now_ms: int) -> Row:
    index = f"{value.index:.4f}"
    pricing = _NO_GREEKS | {
        "m": str(mark),
        "i": f"{value.volatility:.6f}",
        "f": f"{value.forward:.4f}",
        "df": f"{value.discount:.8f}",
        "d": f"{value.delta:.5f}",
        "v": f"{value.vega:.5f}",
    }
    row = _NO_BOOK | {"t": now_ms, "M": str(mark), "I": index, "maxp": index, "stats": _NO_STATS}
    return row | {"option_pricing": pricing if value.volatility else None}


def position(listing: Listing, held: Held, value: Valuation) -> Row:
    unrealised = str(held.quantity * (value.mark - held.average_price))
    return _zeros(
        "cumulative_funding gamma initial_margin maintenance_margin net_settlements theta "
        "open_orders_margin pending_funding realized_pnl realized_pnl_excl_fees total_fees"
    ) | {
        "instrument_name": listing.name,
        "instrument_type": kind_of(listing),
        "amount": str(held.quantity),
        "amount_step": "0.01",
        **dict.fromkeys(("average_price", "average_price_excl_fees"), str(held.average_price)),
        **dict.fromkeys(("unrealized_pnl", "unrealized_pnl_excl_fees"), unrealised),
        "mark_price": str(value.mark),
        "mark_value": str(held.quantity * value.mark),
        "index_price": f"{value.index:.4f}",
        "delta": f"{value.delta:.5f}",
        "vega": f"{value.vega:.5f}",
        "creation_timestamp": 0,
    }


def settlement(expiry: Expiry, subaccount: int) -> Row:
    return {
        "instrument_name": expiry.listing.name,
        "expiry": (expiry.listing.expiry_ms or 0) // 1000,
        "amount": str(expiry.quantity),
        "settlement_price": str(expiry.price),
        "settlement_value": str(expiry.value),
        "option_settlement_pnl": None,
        "subaccount_id": subaccount,
    }


def account(wallet: str, cancels_on_disconnect: bool, per_second: int) -> Row:
    kinds = ("matching", "non_matching", "option", "perp")
    return {f"websocket_{kind}_tps": per_second for kind in kinds} | {
        "wallet": wallet,
        "subaccount_ids": list(SUBACCOUNTS),
        "fallback_subaccount_id": SUBACCOUNTS[0],
        "cancel_on_disconnect": cancels_on_disconnect,
        "is_rfq_maker": True,
        "fee_info": _zeros("base_fee_discount rfq_maker_discount rfq_taker_discount"),
        "per_endpoint_tps": {},
        "whitelisted_recipients": [],
    }


def session_key(signer: str) -> Row:
    return {
        "public_session_key": signatures.checksummed(signer),
        "subaccount_ids": list(SUBACCOUNTS),
        "label": "",
        "registered_sec": 0,
        "expiry_sec": FAR_FUTURE,
        "ip_whitelist": [],
        "offchain_scopes": ["account_info"],
        "protocol_scopes": ["admin"],
    }


def subaccount(number: int, positions: list[Row]) -> Row:
    return _zeros(
        "collaterals_initial_margin collaterals_maintenance_margin collaterals_value "
        "initial_margin maintenance_margin open_orders_margin positions_initial_margin "
        "positions_maintenance_margin positions_value projected_margin_change subaccount_value"
    ) | {
        "subaccount_id": number,
        "positions": positions,
        **{key: [] for key in ("collaterals", "open_orders", "vault_deposit_holds")},
        "currency": ["BTC", "ETH"],
        "failed_to_fetch": False,
        "is_under_liquidation": False,
        "label": "",
        "manager_id": 1,
        "margin_type": "SM",
        "risk_universe_id": 1,
    }


def public_rfq(rfq: SimRfq) -> Row:
    wallet, number = rfq.owner or STRANGER
    return {
        "rfq_id": rfq.id,
        "wallet": wallet,
        "subaccount_id": number,
        "status": rfq.status,
        "cancel_reason": "user_request" if rfq.status == "cancelled" else "",
        "valid_until": rfq.expires_ms,
        "filled_pct": "1" if rfq.status == "filled" else "0",
        "partial_fill_step": "1",
        "creation_timestamp": rfq.created_ms,
        "last_update_timestamp": rfq.created_ms,
        "legs": [{"instrument_name": n, "direction": s, "amount": str(q)} for n, s, q in rfq.legs],
    }


def own_rfq(rfq: SimRfq) -> Row:
    return public_rfq(rfq) | {"label": rfq.params.get("label", "")}


def _quote(quote: SimQuote) -> Row:
    pairs = zip(public_rfq(quote.rfq)["legs"], quote.prices, strict=True)
    legs = [leg | {"price": str(price)} for leg, price in pairs]
    if "legs_hash" not in quote.params:
        quote.params["legs_hash"] = "0x" + signatures.legs_hash(legs, quote.side).hex()
    return {
        "quote_id": quote.id,
        "rfq_id": quote.rfq.id,
        "subaccount_id": (quote.owner or RIVAL)[1],
        "direction": quote.side,
        "legs": legs,
        "legs_hash": quote.params["legs_hash"],
        "fill_pct": "1",
        "liquidity_role": "maker",
        "status": quote.status,
        "cancel_reason": quote.reason,
        "creation_timestamp": quote.created_ms,
        "last_update_timestamp": quote.created_ms if quote.status == "open" else quote.ended_ms,
    }


def public_quote(quote: SimQuote) -> Row:
    return _quote(quote) | {"wallet": (quote.owner or RIVAL)[0]}


def own_quote(quote: SimQuote, signed: Row | None = None) -> Row:
    """`signed` is the taker's request, for the taker's view."""
    signed = quote.params if signed is None else signed
    return _quote(quote) | {
        "fee": str(quote.fee if quote.status == "filled" else 0),
        "extra_fee": "0",
        "is_transfer": False,
        "label": signed.get("label", ""),
        "mmp": signed.get("mmp", False),
        "max_fee": signed.get("max_fee", "1000"),
        "nonce": signed.get("nonce", "0"),
        "signature_expiry_sec": signed.get("signature_expiry_sec", FAR_FUTURE),
    }


def pushed_quote(quote: SimQuote) -> Row:
    return own_quote(quote) | {key: quote.params.get(key, "0x") for key in ("signer", "signature")}


def evaluation(direction: str, best: SimQuote | None, cost: Decimal, fee: Decimal) -> Row:
    row = _zeros(
        "estimated_realized_pnl estimated_realized_pnl_excl_fees filled_pct "
        "post_initial_margin pre_initial_margin"
    ) | {
        "direction": direction,
        "is_valid": True,
        "estimated_fee": str(fee),
        "suggested_max_fee": str(2 * fee),
        "estimated_total_cost": str(cost),
    }
    return row if best is None else row | {"best_quote": public_quote(best)}  # v3 omits the key
