"""The venue's own caps on one quote, which depend on the categories of its legs."""

from quotewire._core.commitment import MAX_STORED
from quotewire.longshot._model import MAX_U64, MarketKind, Rfq

PRICE_CATEGORY = "crypto"
MAX_REMEMBERED_MARKETS = 10_000


class Caps:
    """Late v2 caps the liability. v1 and early v2 cap the payout."""

    def __init__(self) -> None:
        self.sure_payout, self.sure_liability = MAX_U64, MAX_STORED  # within any RFQ's caps
        self.uncategorised: dict[int, None] = {}  # event markets that are worth looking up
        self._price_payout = self._event_payout = MAX_U64
        self._default = self._lowest_event = MAX_STORED
        self._overrides: dict[str, int] = {}
        self._categories: dict[int, str] = {}

    def set_payouts(self, price: int, event: int) -> None:
        self._price_payout, self._event_payout, self.sure_payout = price, event, min(price, event)

    def set_liabilities(self, default: int, overrides: dict[str, int]) -> None:
        self._default, self._overrides = default, overrides
        events = (cap for name, cap in overrides.items() if name != PRICE_CATEGORY)
        self._lowest_event = min([default, *events])
        self.sure_liability = min([default, *overrides.values()])

    def set_category(self, market_id: int, category: str) -> None:
        if len(self._categories) >= MAX_REMEMBERED_MARKETS:
            self._categories.clear()
        self._categories[market_id] = category

    def of(self, rfq: Rfq) -> tuple[int, int]:
        """The most payout and the most liability."""
        payout, liability = MAX_U64, MAX_STORED
        for leg in rfq.legs:
            if leg.market_kind is MarketKind.PRICE:
                payout = min(payout, self._price_payout)
                liability = min(liability, self._overrides.get(PRICE_CATEGORY, self._default))
            else:
                payout = min(payout, self._event_payout)
                liability = min(liability, self._event_cap(leg.market_id))
        return payout, liability

    def _event_cap(self, market_id: int) -> int:
        """An RFQ does not show a category, so take the lowest until it has been looked up."""
        if (category := self._categories.get(market_id)) is not None:
            return self._overrides.get(category, self._default)
        if self._overrides and len(self.uncategorised) < MAX_REMEMBERED_MARKETS:
            self.uncategorised[market_id] = None
        return self._lowest_event
