"""High-precision references that share no code and no method with the package."""

import functools
import itertools
import math

import mpmath
import numpy as np

_to_mp = np.vectorize(lambda z: mpmath.mpc(complex(z)), otypes=[object])


def series(f, path, top, digits=None):
    """Taylor coefficients, up to multi-index `top`, of f(A(x)), from those of A(x).

    A is nudged, far below double precision, so that its eigenvalues differ. The coefficients then follow
    from [A(x), f(A(x))] = 0 and from f on the perturbed eigenvalues, by way of divided differences whose
    cancellation the working precision absorbs.
    """
    origin = (0,) * len(top)
    a = np.asarray(path[origin])
    n, order = len(a), sum(top)
    hermitian = np.array_equal(a, a.conj().T)
    nudge_digits = 30
    with mpmath.workdps(digits or 40 + nudge_digits * (order + 2) + 10 * order):
        noise = np.random.default_rng(7).standard_normal((n, n))
        size = mpmath.mpf(float(np.abs(a[a != 0]).min(initial=1.0))) * mpmath.mpf(10) ** -nudge_digits
        nudged = mpmath.matrix((_to_mp(a) + _to_mp(noise + noise.T if hermitian else noise) * size).tolist())
        values, vectors = mpmath.eighe(nudged) if hermitian else mpmath.eig(nudged)
        v, v_inverse = (np.array(m.tolist(), dtype=object) for m in (vectors, mpmath.inverse(vectors)))
        blocks = {i: v_inverse @ _to_mp(m) @ v for i, m in path.items() if any(i)}

        @functools.cache
        def divided(nodes):
            if nodes[0] == nodes[-1]:
                return _scaled_derivative(f, values[nodes[0]], len(nodes) - 1)
            return (divided(nodes[1:]) - divided(nodes[:-1])) / (values[nodes[-1]] - values[nodes[0]])

        # Sums over paths, keyed by the multi-set of eigenvalues visited and the last of them.
        result = {i: np.zeros((n, n), dtype=object) for i in itertools.product(*(range(d + 1) for d in top))}
        for start in range(n):
            paths = {(origin, (start,), start): 1}
            while paths:
                longer = {}
                for (index, nodes, last), weight in paths.items():
                    result[index][start, last] += weight * divided(nodes)
                    for step, block in blocks.items():
                        if (reached := tuple(np.add(index, step).tolist())) in result:
                            for j in range(n):
                                key = reached, tuple(sorted((*nodes, j))), j
                                longer[key] = longer.get(key, 0) + weight * block[last, j]
                paths = longer
        return {i: (v @ m @ v_inverse).astype(complex) for i, m in result.items()}


def _scaled_derivative(f, x, k):
    return f(x) if k == 0 else mpmath.diff(f, x, k) / math.factorial(k)


def frechet(f, a, *directions, digits=None):
    """The value, and the Fréchet derivatives along the first one, two, ... directions."""
    k = len(directions)
    path = {(0,) * k: a} | {tuple(int(i == j) for j in range(k)): e for i, e in enumerate(directions)}
    terms = series(f, path, (1,) * k, digits)
    return [terms[(1,) * order + (0,) * (k - order)] for order in range(k + 1)]


def taylor(f, coefficients, order):
    terms = series(f, {(j,): c for j, c in enumerate(coefficients)}, (order,))
    return [terms[(j,)] for j in range(order + 1)]


SCALAR = {
    "expm": mpmath.exp,
    "cosm": mpmath.cos,
    "sinm": mpmath.sin,
    "tanm": mpmath.tan,
    "coshm": mpmath.cosh,
    "sinhm": mpmath.sinh,
    "tanhm": mpmath.tanh,
    "sqrtm": mpmath.sqrt,
    "invsqrtm": lambda z: 1 / mpmath.sqrt(z),
    "logm": mpmath.log,
    "signm": lambda z: mpmath.sign(mpmath.re(z)),
}
