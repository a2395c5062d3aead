"""P(Z1 < h1, ..., Zn < hn) for up to three correlated standard normals, with an error bound.

Plackett's identity turns the probability into a smooth integral over the correlation, which a
few Gauss-Legendre nodes handle. The bounds are measured ones; the tests hold them against SciPy.
"""

import math
from math import pi

from numpy.polynomial.legendre import leggauss

_TWO_PI = 2 * pi
_ROOT_HALF = math.sqrt(0.5)
_DENSITY_AT_ZERO = 1 / math.sqrt(_TWO_PI)
_NEAR_MEDIAN = 0.005  # a window that has yet to open, up to about an hour long


def _nodes(count: int, *, crowded: bool = False) -> list[tuple[float, float]]:
    """Points and weights on (0, 1). Crowded ones gather near 1, where the integrands bend."""
    points = [(float(x + 1) / 2, float(w) / 2) for x, w in zip(*leggauss(count), strict=True)]
    return [(1 - u * u, 2 * u * w) for u, w in points] if crowded else points


_PAIR_NODES, _CLOSE_PAIR_NODES = _nodes(6), _nodes(9)
_TIGHT_PAIR_NODES = _nodes(22, crowded=True)
# The nearer the correlation matrix is to singular, the more nodes it takes.
_TRIPLE_RULES = (
    (0.08, _nodes(5, crowded=True), 1e-5),
    (0.005, _nodes(9, crowded=True), 1e-5),
    (-1.0, _nodes(24, crowded=True), 2e-5),
)
PAIR_ERROR = 5e-6


def below(h: float) -> float:
    return 0.5 * math.erfc(-h * _ROOT_HALF)


def both_below(h: float, k: float, rho: float) -> float:
    if rho < -0.98:
        return below(h) - both_below(h, -k, -rho)
    angle = math.asin(min(rho, 1.0))
    half_squares, product, total = (h * h + k * k) / 2, h * k, 0.0
    if rho <= 0.98:
        for t, weight in _PAIR_NODES if abs(rho) <= 0.93 else _CLOSE_PAIR_NODES:
            s = math.sin(angle * t)
            total += weight * math.exp((s * product - half_squares) / (1 - s * s))
        return below(h) * below(k) + total * angle / _TWO_PI
    # Come down from perfect correlation, where the answer is known.
    span, gap = pi / 2 - angle, (h - k) * (h - k) / 2
    for t, weight in _TIGHT_PAIR_NODES if span > 1e-7 else ():
        rest = span * (1 - t)
        s = math.sin(rest)
        total += weight * math.exp(-gap / (s * s) - product / (1 + math.cos(rest)))
    return below(min(h, k)) - total * span / _TWO_PI


def all_three_below(
    h1: float, h2: float, h3: float, r12: float, r13: float, r23: float
) -> tuple[float, float]:
    # Leave the strongest correlation to the two-variable rule, and integrate over the others.
    if abs(r12) > abs(r23) and abs(r12) >= abs(r13):
        h1, h3, r12, r23 = h3, h1, r23, r12
    elif abs(r13) > abs(r23):
        h1, h2, r13, r23 = h2, h1, r23, r13
    spare = 1 - r23 * r23
    shrink = r12 * r12 + r13 * r13 - 2 * r12 * r13 * r23
    determinant = spare - shrink
    if determinant > 0.05 and max(abs(h1), abs(h2), abs(h3)) < _NEAR_MEDIAN:
        return _near_the_medians(h1, h2, h3, r12, r13, r23)
    if spare < 1e-9:  # the last two are one variable
        if r23 > 0:
            return both_below(h1, min(h2, h3), r12), PAIR_ERROR
        return max(both_below(h1, h2, r12) - both_below(h1, -h3, r12), 0.0), 2 * PAIR_ERROR

    for least, nodes, error in _TRIPLE_RULES:  # noqa: B007 (both are used below)
        if determinant >= least:
            break
    squares12, squares13 = (h1 * h1 + h2 * h2) / 2, (h1 * h1 + h3 * h3) / 2
    h12, h13, total = h1 * h2, h1 * h3, 0.0
    for t, weight in nodes:
        a, b = t * r12, t * r13
        spare_a, spare_b = 1 - a * a, 1 - b * b
        scale = math.sqrt(2 * max(spare - t * t * shrink, 1e-18))
        root_a, root_b, cross = math.sqrt(spare_a), math.sqrt(spare_b), r23 - a * b
        third = (h1 * (b - a * r23) + h2 * cross - h3 * spare_a) / (scale * root_a)
        second = (h1 * (a - b * r23) + h3 * cross - h2 * spare_b) / (scale * root_b)
        total += weight * (
            r12 * math.exp((a * h12 - squares12) / spare_a) * math.erfc(third) / root_a
            + r13 * math.exp((b * h13 - squares13) / spare_b) * math.erfc(second) / root_b
        )
    return below(h1) * both_below(h2, h3, r23) + total / (2 * _TWO_PI), error


def _near_the_medians(
    h1: float, h2: float, h3: float, r12: float, r13: float, r23: float
) -> tuple[float, float]:
    """The arcsine formula, which is exact at zero, and its slope in each threshold."""
    total = 1 / 8 + (math.asin(r12) + math.asin(r13) + math.asin(r23)) / (2 * _TWO_PI)
    for h, a, b, c in ((h1, r12, r13, r23), (h2, r12, r23, r13), (h3, r13, r23, r12)):
        partial = (c - a * b) / math.sqrt((1 - a * a) * (1 - b * b))
        total += h * _DENSITY_AT_ZERO * (1 / 4 + math.asin(partial) / _TWO_PI)
    return total, PAIR_ERROR + h1 * h1 + h2 * h2 + h3 * h3
