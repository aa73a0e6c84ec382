"""The response at frequencies in mpmath, without eigenvectors: the equation of motion as a dense linear system."""

import itertools

import mpmath
import numpy as np

from tests.across.table import twins


def response(H, perturbations, frequencies, field=None, overlap=None, **filling):
    """field(P) is the part of the Fock matrix that is linear in the density."""
    w = H**0 if overlap is None else twins.inverse_root(overlap)
    h = w * twins.hermitian_part(H) * w
    p, f = {(): twins.Filled(h, **filling).density}, {}

    def induced(x):
        return 0 * x if field is None else w * field(w * x * w) * w

    for order in range(1, len(frequencies) + 1):
        for s in itertools.combinations(range(len(frequencies)), order):
            omega, direct = sum(frequencies[j] for j in s), w * perturbations[s[0]] * w * (order == 1)
            parts = [t for size in range(1, order) for t in itertools.combinations(s, size)]
            drive = sum((_commutator(f[t], p[tuple(j for j in s if j not in t)]) for t in parts), 0 * h)
            p[s] = twins.solve(
                lambda x, omega=omega: omega * x - _commutator(h, x) - _commutator(induced(x), p[()]),
                drive + _commutator(direct, p[()]),
            )
            f[s] = direct + induced(p[s])
    return w * p[s] * w


def _commutator(a, b):
    return a * b - b * a


def exact(x):
    return mpmath.matrix(np.asarray(x).tolist())


def rounded(x):
    return np.array(x.tolist(), complex)


def derivatives(function, order, digits=150):
    """Of a matrix-valued function of one real number at zero, up to this order, by differences."""
    with mpmath.workdps(digits):
        step = mpmath.mpf(10) ** -30
        values, found = [function(k * step) for k in range(order + 1)], []
        while values:
            found.append(rounded(values[0]))
            values = [(b - a) / step for a, b in itertools.pairwise(values)]
        return found
