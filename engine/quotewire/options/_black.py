"""Black's model of 1976: a European option on a forward. Nothing here is discounted."""

import math

YEAR_MS = 365 * 86_400_000
_ROOT_HALF = math.sqrt(0.5)
_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)


def black(
    is_call: bool, forward: float, strike: float, years: float, volatility: float
) -> tuple[float, float, float]:
    """The value, its delta, and its vega for one point of volatility."""
    way = 1.0 if is_call else -1.0
    if not (years > 0 and volatility > 0):
        gain = way * (forward - strike)
        return (gain, way, 0.0) if gain > 0 else (0.0, 0.0, 0.0)
    root = math.sqrt(years)
    deviation = volatility * root
    d1 = math.log(forward / strike) / deviation + deviation / 2
    delta = way * math.erfc(-way * d1 * _ROOT_HALF) / 2
    exercise = way * math.erfc(-way * (d1 - deviation) * _ROOT_HALF) / 2
    vega = forward * _DENSITY_AT_ZERO * math.exp(-d1 * d1 / 2) * root / 100
    return forward * delta - strike * exercise, delta, vega


def gamma_and_theta(
    vega: float, forward: float, years: float, volatility: float
) -> tuple[float, float]:
    """The delta gained on a rise of 1%, and the value gained in a day. Both follow from vega."""
    if not vega:
        return 0.0, 0.0
    return vega / (forward * volatility * years), -50 * vega * volatility / years / 365
