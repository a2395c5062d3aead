"""Derive's rules for RFQs, quotes and trades."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from quotewire.testing._derive import rows, rules, signatures
from quotewire.testing._derive.rows import Row
from quotewire.testing._options.market import SPOT, Listing
from quotewire.testing._options.records import SimQuote, SimRfq
from quotewire.testing._options.venue import TICK, OptionVenue
from quotewire.testing._world.venue import Refusal

RIVAL_SPREAD = Decimal("0.04")
BAND = 0.015
MAX_LISTED = 1000
_OPTION_NAME = re.compile(r"(BTC|ETH)-(20[0-9]{6})-([1-9][0-9]{0,6})-([CP])")
_EPOCH, _DAY_MS = date(1970, 1, 1).toordinal(), 86_400_000
_KEPT = ("nonce", "label", "mmp", "max_fee", "signer", "signature", "signature_expiry_sec")

Owner = tuple[str, int]  # a wallet in lower case, and a subaccount


@dataclass
class Peer:
    heard_at: float
    wallet: str = ""
    signer: str = ""
    channels: dict[str, str] = field(default_factory=dict)  # as they are spelt, by lower case
    tickers: dict[str, str] = field(default_factory=dict)  # each such channel's instrument


class Book(OptionVenue):
    rfq_lifetime_ms = 1_800_000
    _discounts = True

    def __init__(
        self, environment: str, seed: int | None, rfqs_per_second: float, rival: bool
    ) -> None:
        super().__init__(seed, rfqs_per_second)
        self.counts: Counter[int] = Counter()  # of error codes
        self._environment, self._rival = environment, rival
        self._nonces: set[tuple[str, str]] = set()
        self._protections: dict[tuple[Owner, str], rules.Protection] = {}

    # Instruments.

    def _on_start(self) -> None:
        super()._on_start()
        for base in SPOT:
            self.listings[f"{base}-PERP"] = Listing(f"{base}-PERP", base)

    def _listed(self, name: str) -> Listing:
        """It lists a BTC or ETH option on request, so that a taker need not know its own."""
        if name not in self.listings and (parts := _OPTION_NAME.fullmatch(name)):
            with suppress(ValueError):  # no such date
                day = date.fromisoformat(parts[2]).toordinal() - _EPOCH
                days = day - self.now.wall_ms // _DAY_MS
                if days > 0 and len(self.listings) < MAX_LISTED:
                    self.list_option(parts[1], days, int(parts[3]), parts[4])
        if name not in self.listings and name not in self._marks:
            raise Refusal(12001, "Instrument not found")
        return self.listings.get(name) or Listing(name, name.partition("-")[0])

    def _name(self, base: str, expiry: datetime, strike: int, kind: str) -> str:
        return f"{base}-{expiry:%Y%m%d}-{strike}-{kind}"

    def _new_id(self) -> str:
        return self.new_uuid()

    def _legs_of(self, rfq: SimRfq) -> list[rules.Leg]:
        return [
            (self._listed(name), float(size if side == "buy" else -size), self.valuation(name))
            for name, side, size in rfq.legs
        ]

    def _fee(self, rfq: SimRfq, prices: list[Decimal]) -> Decimal:
        return rules.fee_for(self._legs_of(rfq), self.now.wall_ms)

    # Takers.

    def _open_rfq_of(self, params: Row, owner: Owner | None = None) -> SimRfq:
        rfq = self.rfqs.get(params["rfq_id"])
        if rfq is None or owner not in (None, rfq.owner):
            raise Refusal(11101, "RFQ not found")
        if rfq.status != "open":
            raise Refusal(11104, "Requested quote or RFQ is not open")
        return rfq

    def _legs_in(self, params: Row) -> list[tuple[str, str, Decimal]]:
        legs = [
            (self._listed(leg["instrument_name"]).name, leg["direction"], Decimal(leg["amount"]))
            for leg in params["legs"]
        ]
        if not legs or not all(side in ("buy", "sell") and 0 < q < 10**9 for _, side, q in legs):
            raise Refusal(-32602, "Invalid params")
        return legs

    def _send_rfq(self, owner: Owner, params: Row) -> Row:
        legs = self._legs_in(params)
        names = [name for name, _, _ in legs]
        if names != sorted(set(names)):
            raise Refusal(11100, "Leg instruments are not unique")
        if not all(map(self.is_active, names)):
            raise Refusal(12001, "Instrument not found")
        rfq = self.open_rfq(legs, owner)
        rfq.params = params
        for side in ("buy", "sell") if self._rival else ():
            edges = (1 + RIVAL_SPREAD * (-1 if way == side else 1) for _, way, _ in legs)
            pairs = zip(map(self.mark_of, names), edges, strict=True)
            self._add_quote(rfq, None, side, [mark * edge // TICK * TICK for mark, edge in pairs])
        return rows.own_rfq(rfq)

    def _evaluate(self, rfq: SimRfq, direction: str) -> Row:
        best = self._best_quote(rfq, direction)
        lowest = Decimal(rfq.params.get("min_total_cost") or "-inf")
        highest = Decimal(rfq.params.get("max_total_cost") or "inf")
        if best is not None and not lowest <= best.cost <= highest:
            best = None
        cost = self._fair_cost(rfq) if best is None else best.cost
        return rows.evaluation(direction, best, cost, self._fee(rfq, []) + rules.BASE_FEE)

    def _execute(self, peer: Peer, owner: Owner, params: Row) -> Row:
        rfq, quote = self._open_rfq_of(params, owner), self.quotes.get(params["quote_id"])
        if quote is None or quote.rfq is not rfq or quote.status != "open":
            raise Refusal(11104, "Requested quote or RFQ is not open")
        self._verify(peer, rfq, params, as_maker=False)
        prices = [Decimal(leg["price"]) for leg in params["legs"]]
        if prices != quote.prices or params["direction"] == quote.side:
            raise Refusal(11103, "Quote leg does not match RFQ leg")
        self._trade(quote)  # whatever the RFQ's cost limits say
        if quote.status != "filled":
            raise Refusal(11104, "Requested quote or RFQ is not open")
        self.accounts[owner].cash -= rules.BASE_FEE
        return rows.own_quote(quote, params) | {
            "direction": params["direction"],
            "liquidity_role": "taker",
            "subaccount_id": owner[1],
            "fee": str(quote.fee + rules.BASE_FEE),
            "rfq_filled_pct": "1",
        }

    def _verify(self, peer: Peer, rfq: SimRfq, params: Row, *, as_maker: bool) -> None:
        now_ms, nonce = self.now.wall_ms, params["nonce"]
        if self._legs_in(params) != rfq.legs:
            raise Refusal(11103, "Quote leg does not match RFQ leg")
        signer = signatures.signer_of(params, peer.wallet, self._environment, as_maker=as_maker)
        if not signer == params["signer"].lower() == peer.signer:
            raise Refusal(14014, "Signature invalid for message or transaction")
        if not isinstance(nonce, str) or abs(int(nonce) // 10**6 - now_ms) > 3_600_000:
            raise Refusal(11018, "Invalid nonce date")
        if (peer.wallet, nonce) in self._nonces:
            raise Refusal(11017, "Non unique nonce")
        earliest_ms = rfq.expires_ms + 60_000
        if not earliest_ms <= 1000 * params["signature_expiry_sec"] <= now_ms + _DAY_MS:
            raise Refusal(11011, "Invalid signature expiry")
        if Decimal(params["max_fee"]) < self._fee(rfq, []) + (0 if as_maker else rules.BASE_FEE):
            raise Refusal(11023, "Max fee order param is too low")
        self._nonces.add((peer.wallet, nonce))

    # Makers.

    def _send_quote(self, peer: Peer, owner: Owner, params: Row) -> Row:
        rfq = self._open_rfq_of(params)
        self._verify(peer, rfq, params, as_maker=True)
        prices = [Decimal(leg["price"]) for leg in params["legs"]]
        if any(price < 0 or price % TICK for price in prices):
            raise Refusal(11013, "Invalid limit price")
        protection = self._protection_of(owner, rfq) if params.get("mmp") else None
        if protection and self.now.wall_ms < protection.frozen_until_ms:
            raise Refusal(11015, "Trading disabled for market maker protection")
        self._check_band(rfq, params["direction"], prices)
        kept = {key: params[key] for key in _KEPT if key in params}
        return rows.own_quote(self._add_quote(rfq, owner, params["direction"], prices, **kept))

    def _check_band(self, rfq: SimRfq, side: str, prices: list[Decimal]) -> None:
        if self.habits.price_band == "none" or any(n not in self.listings for n, _, _ in rfq.legs):
            return
        way, legs, now_ms = 1 if side == "buy" else -1, self._legs_of(rfq), self.now.wall_ms
        cost = way * sum(leg[1] * float(price) for leg, price in zip(legs, prices, strict=True))
        values = [
            way
            * sum(n * self.market.value(leg, now_ms, self.habits, move).value for leg, n, _ in legs)
            for move in (1 - BAND, 1, 1 + BAND)
        ]
        if cost > max(values) or (self.habits.price_band == "both" and cost < min(values)):
            raise Refusal(11107, "Quote maker total cost too high")

    def _cancel(self, owner: Owner, quote_id: str) -> Row:
        quote = self.quotes.get(quote_id)
        if quote is None or quote.owner != owner or quote.status != "open":
            raise Refusal(11102, "Quote not found")
        self._end_quote(quote, "cancelled", "user_request")
        return rows.own_quote(quote)

    def _trade(self, quote: SimQuote) -> None:
        if Decimal(quote.params.get("max_fee", "inf")) < self._fee(quote.rfq, quote.prices):
            return self._end_quote(quote, "cancelled", "signed_max_fee_too_low")
        super()._trade(quote)
        if quote.params.get("mmp") and (protection := self._protection_of(quote.owner, quote.rfq)):
            amount = sum(abs(float(quantity)) for _, quantity, _ in quote.trades)
            delta = sum(
                float(quantity) * self.valuation(n).delta for n, quantity, _ in quote.trades
            )
            if protection.is_tripped_by(amount, delta, self.now.wall_ms):
                for other in self.open_quotes():
                    is_covered = self._protection_of(other.owner, other.rfq) is protection
                    if is_covered and other.params.get("mmp"):
                        self._end_quote(other, "cancelled", "mmp_trigger")
        return None

    def _protection_of(self, owner: Any, rfq: SimRfq) -> rules.Protection | None:
        return self._protections.get((owner, rfq.legs[0][0].partition("-")[0]))

    def _protect(self, owner: Owner, params: Row) -> Row:
        settings = {
            "subaccount_id": owner[1],
            "currency": str(params["currency"]),
            **{key: params[key] // 1000 * 1000 for key in ("mmp_interval", "mmp_frozen_time")},
            **{k: str(Decimal(params.get(k, 0))) for k in ("mmp_amount_limit", "mmp_delta_limit")},
        }
        self._protections[owner, params["currency"]] = rules.Protection(settings)
        return settings
