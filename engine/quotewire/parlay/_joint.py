"""The chance that several price moves all land in their ranges."""

import math
from math import inf

from msgspec import Struct

from quotewire.parlay._lattice import all_between
from quotewire.parlay._normal import PAIR_ERROR, all_three_below, below, both_below


class Move(Struct, gc=False):
    """One asset's log return from `start` to `end` (ms from now), in standard deviations.

    It must fall between `low` and `high`, after multiplying by `sign`. `high` is finite.
    """

    asset: int
    start: int
    end: int
    sign: int
    low: float
    high: float


class UnknownCorrelation(Exception):
    pass


def joint_probability(moves: list[Move], by_asset: list[list[float | None]]) -> tuple[float, float]:
    """The probability and a bound on its error. Independent groups are priced apart."""
    count = len(moves)
    matrix = [[0.0] * count for _ in range(count)]
    group_of = list(range(count))
    for i, a in enumerate(moves):
        for j in range(i):
            b = moves[j]
            overlap = (a.end if a.end < b.end else b.end) - (
                a.start if a.start > b.start else b.start
            )
            if overlap <= 0:
                continue
            rho = by_asset[a.asset][b.asset]
            if rho is None:
                raise UnknownCorrelation
            if rho:
                share = overlap / math.sqrt((a.end - a.start) * (b.end - b.start))
                matrix[i][j] = matrix[j][i] = rho * share * a.sign * b.sign
                if (joining := group_of[i]) != (joined := group_of[j]):
                    group_of = [joined if group == joining else group for group in group_of]

    groups: dict[int, list[int]] = {}
    for index, group in enumerate(group_of):
        groups.setdefault(group, []).append(index)
    lows, highs = [move.low for move in moves], [move.high for move in moves]
    probability, upper = 1.0, 1.0
    for members in groups.values():
        chance, error = _group_probability(members, lows, highs, matrix)
        chance = max(chance, 0.0)
        probability *= chance
        upper *= chance + error
    return probability, upper - probability


def _group_probability(
    members: list[int], lows: list[float], highs: list[float], matrix: list[list[float]]
) -> tuple[float, float]:
    if len(members) > 3:
        rows = [[matrix[i][j] for j in members] for i in members]
        return all_between([lows[i] for i in members], [highs[i] for i in members], rows)
    for i in members:
        if lows[i] > -inf:  # a range is the difference of two one-sided problems
            opened, cut = lows.copy(), highs.copy()
            opened[i], cut[i] = -inf, lows[i]
            whole, whole_error = _group_probability(members, opened, highs, matrix)
            excess, excess_error = _group_probability(members, opened, cut, matrix)
            return whole - excess, whole_error + excess_error
    if len(members) == 3:
        i, j, k = members
        return all_three_below(
            highs[i], highs[j], highs[k], matrix[i][j], matrix[i][k], matrix[j][k]
        )
    if len(members) == 2:
        i, j = members
        return both_below(highs[i], highs[j], matrix[i][j]), PAIR_ERROR
    return below(highs[members[0]]), 0.0
