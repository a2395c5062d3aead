"""Polymarket's side of the workload. It is built, and checked, with the simulator's own code."""

import json
from random import Random
from time import perf_counter
from typing import Any

from bench import workload
from quotewire.polymarket import Quote, Rfq
from quotewire.signing import Signer
from quotewire.testing import PolymarketVenue
from quotewire.testing._polymarket import chain
from quotewire.testing._polymarket.auctions import Auction

PRICE = 137_000
LOGGED_IN = '{"type":"auth","success":true}'
LIMITS = dict.fromkeys(("total", "per_quote", "per_market", "per_taker", "daily_loss"), 10**9)
CREDENTIALS = {
    "POLYMARKET_API_KEY": PolymarketVenue.KEY,
    "POLYMARKET_API_SECRET": PolymarketVenue.SECRET,
    "POLYMARKET_API_PASSPHRASE": PolymarketVenue.PASSPHRASE,
}
SECRETS = CREDENTIALS | {"POLYMARKET_PRIVATE_KEY": workload.KEY.hex()}
_MARKETS = [(1 << 248) | Random(number).getrandbits(240) << 8 for number in range(500)]
_ADDRESS = Signer(workload.KEY).address.lower()


def price(rfq: Rfq) -> Quote:
    return Quote(PRICE)


def choosy_price(rfq: Rfq) -> Quote | None:
    """Few enough that the ceiling on open quotes is never reached. Each is confirmed."""
    return Quote(PRICE) if rfq.request_id[-1] in "08" else None


def slow_price(rfq: Rfq) -> Quote:
    """About a millisecond, so that RFQs pile up."""
    until = perf_counter() + 0.001
    while perf_counter() < until:
        pass
    return Quote(PRICE)


def config_table(url: str, **settings: Any) -> dict[str, Any]:
    section = {"url": url, "strategy": "bench.combos:price", "limits": LIMITS}
    return {"polymarket": section | settings}


def request(rng: Random, deadline_ms: int | str, rfq_id: str = "") -> str:
    legs = tuple(market + rng.randrange(2) for market in rng.sample(_MARKETS, 3))
    auction = Auction(rfq_id or f"rfq_{rng.getrandbits(128):032x}", "", legs, "BUY", 0, 0, False)
    size = {"unit": "notional", "value_e6": str(rng.randint(1, 100) * 10**6)}
    frame = {"type": "RFQ_REQUEST", "requestor_public_id": f"req_{rng.randrange(180)}"}
    rest = {"requested_size": size, "submission_deadline": deadline_ms}
    return workload.compact(frame | auction.combo() | rest)


def refusal_of(quote: str) -> str:
    """It frees the quote at once, so that no turn starts with a fuller book than the last."""
    ids = {"rfq_id": json.loads(quote)["rfq_id"], "request_type": "RFQ_QUOTE"}
    return workload.compact({"type": "RFQ_ERROR", "code": "EXPIRED_RFQ", **ids})


def verify(rfq_text: str, quote_text: str) -> None:
    rfq, order = json.loads(rfq_text), json.loads(quote_text)["signed_order"]
    size = int(rfq["requested_size"]["value_e6"]) * 10**6 // PRICE
    expected = (_ADDRESS, rfq["no_position_id"], str(size))
    if (chain.key_behind_order(order), order["tokenId"], order["takerAmount"]) != expected:
        raise AssertionError("a quote is wrong")
