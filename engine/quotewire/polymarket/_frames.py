"""The quoter socket's frames."""

from typing import Any

import msgspec
from msgspec import Struct

from quotewire._core.json import MAX_DEPTH, dump, refuse_deep
from quotewire.polymarket._account import Account
from quotewire.polymarket._terms import Direction


class _Frame(Struct, tag_field="type", gc=False):
    pass


class Auth(_Frame, tag="auth"):
    success: bool
    error: Any = None


class Size(Struct, gc=False):
    unit: str
    value_e6: str


class Request(_Frame, tag="RFQ_REQUEST"):
    rfq_id: str
    leg_position_ids: tuple[str, ...]
    condition_id: str
    yes_position_id: str
    no_position_id: str
    direction: Direction
    side: str
    requested_size: Size
    submission_deadline: int
    requestor_public_id: str | None = None


class QuoteAck(_Frame, tag="ACK_RFQ_QUOTE"):
    rfq_id: str
    quote_id: str


class CancelAck(_Frame, tag="ACK_RFQ_QUOTE_CANCEL"):
    rfq_id: str = ""


class Look(_Frame, tag="RFQ_CONFIRMATION_REQUEST"):
    """Any with the two ids is answered, so the rest is checked later."""

    rfq_id: str
    quote_id: str
    maker_address: Any = None
    leg_position_ids: Any = None
    yes_position_id: Any = None
    no_position_id: Any = None
    direction: Any = None
    side: Any = None
    fill_size_e6: Any = None
    price_e6: Any = None
    confirm_by: Any = None


class LookAck(_Frame, tag="ACK_RFQ_CONFIRMATION_RESPONSE"):
    rfq_id: str
    quote_id: str
    decision: Any = None


class Execution(_Frame, tag="RFQ_EXECUTION_UPDATE"):
    rfq_id: str
    status: Any = None
    tx_hash: Any = None


class Trade(_Frame, tag="RFQ_TRADE"):
    rfq_id: str
    direction: Any = None
    price_e6: Any = None
    size_e6: Any = None


class Error(_Frame, tag="RFQ_ERROR"):
    code: Any = None
    error: Any = None
    request_type: Any = None
    rfq_id: Any = None


_decode = msgspec.json.Decoder(
    Request | QuoteAck | Auth | CancelAck | Look | LookAck | Execution | Trade | Error
).decode


def decode(text: str) -> Any:
    """Raises one of `UNREADABLE`."""
    if len(text) > 8 * MAX_DEPTH:  # shorter text cannot nest deeply enough to overflow the stack
        refuse_deep(text)
    return _decode(text)


def cancel(account: Account, rfq_id: str, quote_id: str) -> str:
    ids = {"rfq_id": rfq_id, "quote_id": quote_id}
    identity = {"signer_address": account.order_signer, "maker_address": account.wallet}
    return dump({"type": "RFQ_QUOTE_CANCEL", **ids, **identity})


def decision(rfq_id: str, quote_id: str, word: str) -> str:
    ids = {"rfq_id": rfq_id, "quote_id": quote_id}
    return dump({"type": "RFQ_CONFIRMATION_RESPONSE", **ids, "decision": word})
