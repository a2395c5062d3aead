"""What a strategy class may know. Nothing here is worked out until it is asked for."""

import logging
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from quotewire import Commitment, Maker, Now, Portfolio, UsageError
from quotewire_runtime._base.log import logger_for
from quotewire_runtime._strategy.params import Params

SAME_INPUT_FOR = 0.002


class Context:
    """The bot makes one for each venue. Under your own driver, make it from your engine."""

    def __init__(
        self,
        maker: Maker,
        params: Mapping[str, Any] | None = None,
        *,
        venue: str = "",
        clock: Callable[[], Now] | None = None,
        offline: bool = False,
        prices: Any = None,
        reprice: Callable[[str | None], object] | None = None,
        withdraw: Callable[[str], object] | None = None,
    ) -> None:
        self._params = Params()
        self._params.venue = venue
        self._params.become(params)
        self.venue = venue
        self.offline = offline  # the clock is virtual, as in `replay`, `check` or `backtest`
        self.log: logging.Logger = logger_for(f"quotewire.strategy.{venue}".rstrip("."))
        self._maker = maker
        self._prices, self._reprice, self._withdraw = prices, reprice, withdraw
        self._clock = clock or (lambda: maker.now)

    @cached_property
    def params(self) -> dict[str, Any]:
        """The table `[VENUE.params]`, which `quotewire reload` keeps up to date."""
        return self._params

    @property
    def liability_micros(self) -> int:
        """Everything that counts against the total limit: open fills, and quotes that may fill."""
        return self._maker.liability_micros

    @property
    def fills(self) -> tuple[Commitment, ...]:
        """The open ones, with those from before a restart."""
        return self._maker.fills

    @property
    def portfolio(self) -> Portfolio | None:
        """At an option venue: positions, greeks and profit, once the venue has been read."""
        return self._maker.portfolio

    def market(self, instrument: str) -> Any:
        """The `quotewire.options.Market` of an instrument that is held or asked for, or None."""
        return self._maker.market(instrument)

    def reprice(self, request_id: str | None = None) -> None:
        """Have `price` called again for one open option RFQ, or for all of them."""
        if self._reprice is None:
            raise UsageError("give this Context a `reprice` that calls the engine's own")
        self._reprice(request_id)

    def withdraw(self, request_id: str) -> None:
        """Ask the venue to cancel our quote on a combo. One that was chosen may still trade."""
        if self._withdraw is None:
            raise UsageError("give this Context a `withdraw` that calls the engine's own")
        self._withdraw(request_id)

    @property
    def prices(self) -> Any:
        """The `quotewire.parlay.Prices` that the bot's feed fills, live and in a backtest."""
        if self._prices is None:
            raise UsageError("context.prices needs `price_feed = true` in the venue's section")
        return self._prices

    @property
    def now_ms(self) -> int:
        """The venue's time. In a quick `price` it is the RFQ's arrival, so it replays exactly."""
        now, latest = self._clock(), self._maker.now
        is_same_input = latest.wall_ms and now.monotonic - latest.monotonic < SAME_INPUT_FOR
        return self._maker.venue_time_at(latest if is_same_input else now)

    def room_for(self, rfq: Any) -> int:
        """The most liability, in micros, that the limits leave for a quote on this RFQ."""
        return self._maker.room_for(rfq)
