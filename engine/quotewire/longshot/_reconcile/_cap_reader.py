"""Keeps the venue's caps up to date."""

import math
from functools import partial

from msgspec import Struct

from quotewire._core.api import Api, Rota
from quotewire._core.commitment import MAX_STORED
from quotewire._core.json import read
from quotewire._core.scheduler import Flow
from quotewire.longshot._caps import Caps
from quotewire.longshot._reconcile._listing import Amount
from quotewire.longshot._reconcile._outcomes import read_market

READ_EVERY = 25.0
LOOKUP_SECONDS = 2.0


class _Override(Struct):
    market_type: str
    max_profit_micros: Amount


class _ProfitCaps(Struct):
    default_max_profit_micros: Amount = MAX_STORED
    overrides: list[_Override] | None = None


class _PayoutCaps(Struct):
    max_price_market_payout: Amount = MAX_STORED
    max_mention_market_payout: Amount = MAX_STORED
    max_price_strike_payout: Amount = MAX_STORED  # early v2's names for the same
    max_binary_event_payout: Amount = MAX_STORED


class CapReader:
    def __init__(self, api: Api, caps: Caps) -> None:
        self._api = api
        self._caps = caps
        self._rota = Rota[int](api, LOOKUP_SECONDS)
        self._read_at = -math.inf

    def update(self) -> Flow[None]:
        if self._api.monotonic - self._read_at >= READ_EVERY:
            yield from self._read_caps()
            self._read_at = self._api.monotonic
        for market_id in self._rota.turns(self._caps.uncategorised):
            market = yield from read_market(self._api, market_id)
            del self._caps.uncategorised[market_id]
            if market and market.market_type:
                self._caps.set_category(market_id, market.market_type.lower())

    def _read_caps(self) -> Flow[None]:
        get = self._api.get_if_offered
        if self._api.version == 2 and (
            profit := (yield from get("/v1/mm/profit_caps", partial(read, kind=_ProfitCaps)))
        ):
            rows = profit.overrides or ()
            overrides = {cap.market_type.lower(): cap.max_profit_micros for cap in rows}
            self._caps.set_liabilities(profit.default_max_profit_micros, overrides)
        elif payout := (yield from get("/v1/mm/max_payouts", partial(read, kind=_PayoutCaps))):
            self._caps.set_payouts(
                min(payout.max_price_market_payout, payout.max_price_strike_payout),
                min(payout.max_mention_market_payout, payout.max_binary_event_payout),
            )
