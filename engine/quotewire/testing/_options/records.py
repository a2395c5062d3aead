"""An RFQ and a quote, as a simulator keeps them."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any


@dataclass
class SimRfq:
    id: str
    legs: list[tuple[str, str, Decimal]]  # instrument, side in lower case, quantity
    created_ms: int
    expires_ms: int
    owner: Any = None  # None for a simulated taker
    status: str = "open"
    params: dict[str, Any] = field(default_factory=dict)


@dataclass
class SimQuote:
    id: str
    rfq: SimRfq
    owner: Any  # None for a rival
    side: str
    prices: list[Decimal]
    created_ms: int
    status: str = "open"
    reason: str = ""
    params: dict[str, Any] = field(default_factory=dict)
    ended_ms: int = 0
    fee: Decimal = Decimal(0)  # the maker's, once it has traded

    @property
    def trades(self) -> list[tuple[str, Decimal, Decimal]]:
        """Each instrument, the maker's signed quantity, and the price."""
        pairs = zip(self.rfq.legs, self.prices, strict=True)
        return [(name, q if side == self.side else -q, p) for (name, side, q), p in pairs]

    @property
    def cost(self) -> Decimal:
        return package_cost(self.rfq, self.prices)

    @property
    def gross_premium(self) -> Decimal:
        pairs = zip(self.rfq.legs, self.prices, strict=True)
        return sum((quantity * price for (_, _, quantity), price in pairs), Decimal(0))


def package_cost(rfq: SimRfq, prices: list[Decimal]) -> Decimal:
    pairs = zip(rfq.legs, prices, strict=True)
    return sum((q * p * (1 if side == "buy" else -1) for (_, side, q), p in pairs), Decimal(0))
