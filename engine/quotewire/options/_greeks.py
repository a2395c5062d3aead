"""The risk of one contract, from the venue's forward and mark volatility."""

from collections.abc import Callable
from itertools import product

from msgspec import Struct

from quotewire.options._black import YEAR_MS, black, gamma_and_theta
from quotewire.options._markets import LEAST_VOLATILITY, Markets, Tick
from quotewire.options._model import OptionLimits
from quotewire.options._terms import Contract

SPOT_STEPS, VOLATILITY_STEPS = (-1, -2 / 3, -1 / 3, 0, 1 / 3, 2 / 3, 1), (-1, 0, 1)
DEFAULT_SHOCK = 15  # percent of spot, and points of volatility
# A contract's risk is worked out again after any of these changes.
FORWARD_CHANGE, VOLATILITY_CHANGE, TIME_CHANGE_MS = 1e-4, 5e-4, 10_000


class UnitRisk(Struct, frozen=True, gc=False):
    delta: float
    gamma: float
    vega: float
    theta: float
    shocks: tuple[float, ...]  # what it gains at each point of the grid


class UnitRisks:
    def __init__(
        self,
        markets: Markets,
        contract_named: Callable[[str], Contract],
        limits: OptionLimits,
        venue_ms: Callable[[], int],
    ) -> None:
        self._markets, self._contract_named, self._venue_ms = markets, contract_named, venue_ms
        self._known: dict[str, tuple[Tick, int, UnitRisk]] = {}
        spot, volatility = (
            float(DEFAULT_SHOCK if shock is None else shock) / 100
            for shock in (limits.shock_spot_percent, limits.shock_vol_points)
        )
        steps = () if limits.shock_loss is None else product(SPOT_STEPS, VOLATILITY_STEPS)
        self.grid = [(1 + up * spot, wider * volatility) for up, wider in steps]

    def of(self, name: str) -> UnitRisk | None:
        """By the latest believable data, however old."""
        if (tick := self._markets.last_good.get(name)) is None:
            return None
        now_ms = self._venue_ms()
        if known := self._known.get(name):
            then, then_ms, risk = known
            if (
                abs(tick.forward / then.forward - 1) < FORWARD_CHANGE
                and abs(tick.volatility - then.volatility) < VOLATILITY_CHANGE
                and abs(now_ms - then_ms) < TIME_CHANGE_MS
            ):
                return risk
        elif len(self._known) > 2 * len(self._markets.last_good):
            self._known.clear()
        risk = self._work_out(self._contract_named(name), tick, now_ms)
        self._known[name] = tick, now_ms, risk
        return risk

    def _work_out(self, contract: Contract, tick: Tick, now_ms: int) -> UnitRisk:
        forward, volatility, discount = tick.forward, tick.volatility, tick.discount
        if contract.expiry_ms is None:
            return UnitRisk(1.0, 0.0, 0.0, 0.0, tuple(forward * (up - 1) for up, _ in self.grid))
        years = (contract.expiry_ms - now_ms) / YEAR_MS
        is_call, strike = contract.is_call, contract.strike
        value, delta, vega = black(is_call, forward, strike, years, volatility)
        gamma, theta = gamma_and_theta(vega, forward, years, volatility)
        shocked = (
            black(is_call, forward * up, strike, years, max(volatility + wider, LEAST_VOLATILITY))
            for up, wider in self.grid
        )
        shocks = tuple(discount * (each[0] - value) for each in shocked)
        delta, gamma, vega, theta = (discount * greek for greek in (delta, gamma, vega, theta))
        return UnitRisk(delta, gamma, vega, theta, shocks)
