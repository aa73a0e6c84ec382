"""Odd polynomials of degree five that take an interval to one, each the best on what the last one left.

The idea is that of Amsel, Persson, Musco and Gower, "The Polar Express" (2025). A polynomial (a, b, c) is ax + bx³ +
cx⁵.
"""

import functools

import numpy as np

# Each polynomial is fitted to an interval whose low end is at least this share of its high end. One fitted to a wider
# interval would map some large value near zero, and lose its digits. With this share, none falls below a fifth of the
# largest, and small ones still grow by 3.9.
_CUSHION = 0.05
# Each polynomial is fitted to this many times its interval's high end, to allow for products that round to bfloat16.
_ROOM = 1.01
# Nearer to one than this, Newton–Schulz's own step is as good, and needs no room.
_NEAR = 0.02
NEWTON_SCHULZ = np.array([15, -10, 3]) / 8
# The most of Remez's exchanges. They converge quadratically, in about five.
_EXCHANGES = 12


@functools.lru_cache
def steps(lowest: float, tolerance: float) -> np.ndarray:
    """The polynomials that bring all of [lowest, 1] to within the tolerance of one, and keep smaller values below."""
    polynomials: list[np.ndarray] = []
    low, high = lowest, 1.0
    while max(1 - low, high - 1) > tolerance or not polynomials:
        if (miss := max(1 - low, high - 1)) < _NEAR:
            polynomials.append(NEWTON_SCHULZ)
            # Its error is 2.5 times the cube, to first order.
            low, high = 1 - 2.6 * miss**3, 1 + 2.6 * miss**3
        else:
            start = max(low, _CUSHION * high)
            polynomials.append(polynomial := _best(start, _ROOM * high))
            low, high = _at(polynomial, low), 2 - _at(polynomial, start)
    return np.array(polynomials)


def gain(polynomials: np.ndarray) -> float:
    """The factor by which tiny values grow."""
    return float(np.prod(polynomials[:, 0]))


def _best(low: float, high: float) -> np.ndarray:
    """The polynomial nearest to one on this interval, by Remez's exchange.

    Its error has one size, and alternates in sign, at the two ends and the two turning points.
    """
    turns = low + (high - low) * np.array([0.25, 0.75])
    for _ in range(_EXCHANGES):
        x = np.array([low, *turns, high])
        polynomial = np.linalg.solve(np.column_stack([x, x**3, x**5, [1, -1, 1, -1]]), np.ones(4))[:3]
        turns = np.sqrt(np.sort(np.roots([5 * polynomial[2], 3 * polynomial[1], polynomial[0]])))
    return polynomial


def _at(polynomial: np.ndarray, x: float) -> float:
    return float(polynomial @ [x, x**3, x**5])
