"""Seeded draws. Each is a kind of matrix that people have, after up to three things that happen to such matrices."""

import numpy as np


def _between(rng, low, high, *shape):
    """Evenly spread over the powers of ten."""
    return 10 ** rng.uniform(low, high, shape)


def _levels(rng, n):
    return rng.choice([0, 0.25, 0.5, 1, 1, 1.5, 4], n) * rng.choice([1, 1, 1, -1], n) ** rng.integers(2)


def _orthogonal(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def _cascade(rng, n):
    return np.diag(_levels(rng, n)) + np.diag(_between(rng, -1, 2, n - 1), 1)


def _blocks(rng, n):
    group = np.sort(rng.integers(3, size=n))
    return (rng.standard_normal((n, n)) / 2 + np.diag(_levels(rng, n))) * (group[:, None] <= group)


def _drift(rng, n):
    up, down = _between(rng, -1, 1), _between(rng, -6, 0)
    return (up + down) * np.eye(n) - up * np.eye(n, k=1) - down * np.eye(n, k=-1)


def _weak_feedback(rng, n):
    return rng.choice([0, 0.5, 2]) * np.eye(n) + np.eye(n, k=1) + _between(rng, -30, 0) * np.eye(n, k=1 - n)


def _arrow(rng, n):
    a = np.diag(_between(rng, -3, 1, n))
    a[0, 1:], a[1:, 0] = rng.standard_normal((2, n - 1)) * _between(rng, -4, 0)
    return a


def _filter(rng, n):
    poles = _between(rng, -1, 0.5, n) * _between(rng, -2, 2)
    return np.eye(n, k=1) - np.outer(np.eye(n)[-1], np.poly(poles)[:0:-1])


def _oscillators(rng, n):
    springs = np.diag(_between(rng, -1, 1.5, n - 1) * (np.arange(n - 1) % 2 == 0), 1)
    return (springs != 0) - springs.T**2 + np.diag(_between(rng, -3, 0, n))


def _graph(rng, n):
    weights = np.triu(rng.random((n, n)) < 0.5, 1) * _between(rng, -3, 1, n, n)
    return np.diag((weights + weights.T).sum(0)) - weights - weights.T + rng.choice([0, 1e-3, 1]) * np.eye(n)


def _clusters(rng, n):
    q = _orthogonal(rng, n)
    return q * (_levels(rng, n) + _between(rng, -12, -2) * rng.standard_normal(n)) @ q.T


def _decaying(rng, n):
    basis = _orthogonal(rng, n) @ (np.eye(n) + rng.random() * np.eye(n, k=1))
    return basis * _between(rng, -9, 0, n) @ np.linalg.inv(basis)


def _dense(rng, n):
    return rng.standard_normal((n, n)) / n**0.5 + rng.choice([0, 1, 2]) * np.eye(n)


KINDS = [_cascade, _blocks, _drift, _weak_feedback, _arrow, _filter, _oscillators, _graph, _clusters, _decaying, _dense]


def _some(rng, n, factor):
    """A column that is this factor in one or two places, and elsewhere one."""
    return np.where(np.isin(np.arange(n), rng.integers(n, size=2)), factor, 1)[:, None]


def _noise_for_zeros(rng, a, digits):
    return np.where(a == 0, rng.standard_normal(a.shape) * _between(rng, -digits - 2, -digits + 1) * abs(a).max(), a)


def _dust(rng, a, digits):
    return np.where(a == 0, _between(rng, -3 * digits, -digits, *a.shape), a)


def _small_rows(rng, a, digits):
    return a * _some(rng, len(a), _between(rng, -2.5 * digits, -1))


def _other_units(rng, a, digits):
    units = _some(rng, len(a), _between(rng, -digits / 2, digits / 2))
    return a * units / units.T


def _quiet_channels(rng, a, digits):
    gains = _some(rng, len(a), _between(rng, -digits / 2, 0))
    return a * gains * gains.T


def _wall(rng, a, digits):
    return a + np.diagflat(_some(rng, len(a), _between(rng, 1, digits / 2)) - 1)


def _shuffled(rng, a, _):
    order = rng.permutation(len(a))
    return a.T[np.ix_(order, order)]


def _rescaled(rng, a, digits):
    return a * _between(rng, -digits / 3, 1)


BLEMISHES = [_noise_for_zeros, _dust, _small_rows, _other_units, _quiet_channels, _wall, _shuffled, _rescaled]


def draw(rng, n, dtype):
    """A name, and a matrix in double precision whose blemishes suit the dtype."""
    steps = [rng.choice(KINDS), *rng.choice(BLEMISHES, rng.integers(4))]
    a = steps[0](rng, n)
    for blemish in steps[1:]:
        a = blemish(rng, a, np.finfo(dtype).precision)
    if np.dtype(dtype).kind == "c":
        a = a * np.exp(1j * rng.choice([0.1, 1]) * rng.standard_normal((n, n)))
    return " ".join(step.__name__[1:] for step in steps), a
